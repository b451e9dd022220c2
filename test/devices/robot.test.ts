import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { Robot } from '../../devices/robot/robot.js';
import { appendText, CONTRACT_CARTRIDGE_BYTES, describeLibraryContract, textsOn } from '../support/library-contract.js';
import { makeRobot } from '../support/robot.js';

function temporaryDirectory(): RealDirectory {
  const path = mkdtempSync(join(tmpdir(), 'varve-robot-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return new RealDirectory(path);
}

for (const [name, makeDirectory] of [
  ['a robot on disk', temporaryDirectory],
  ['a robot in memory', () => new MemoryDirectory()],
] as const) {
  describeLibraryContract(name, async () => {
    const directory = makeDirectory();
    await Robot.create(directory, { preset: 'lto9', tapes: 3, tapeBytes: CONTRACT_CARTRIDGE_BYTES, pool: 'main' });
    return () => Robot.open(directory, systemClock, { timeScale: 0 });
  });
}

describe('creating', () => {
  it("takes the preset's defaults, and tolerates only a lock file", async () => {
    const directory = new MemoryDirectory();
    directory.create('lock').close();
    await expect(Robot.open(directory, systemClock, { timeScale: 0 })).rejects.toThrow('not a tape library');
    await expect(Robot.create(directory, { preset: 'lto9', pool: 'main', tapes: 0 })).rejects.toThrow('whole number');
    await Robot.create(directory, { preset: 'lto9', pool: 'main' });
    const robot = await Robot.open(directory, systemClock, { timeScale: 0 });
    expect(robot.drives()).toHaveLength(2);
    expect(robot.cartridges().at(-1)).toMatchObject({ label: expect.stringMatching(/^[A-Z]{2}0016$/) });
    await expect(Robot.create(directory, { preset: 'lto9', pool: 'main' })).rejects.toThrow('not empty');
  });

  it('adds cartridges under labels that were never used', async () => {
    const { robot, directory, labels } = await makeRobot({ tapeBytes: 5000 });
    directory.remove(`${labels[3]}.tape`);
    const added = await Promise.all([robot.add({ count: 1, pool: 'vault' }), robot.add({ count: 1, pool: 'vault' })]);
    expect(added.flat().map((label) => label.slice(2))).toEqual(['0005', '0006']);
    expect(robot.cartridges().at(-1)).toMatchObject({ pool: 'vault', capacityBytes: 5000, usedBytes: 0 });
  });
});

describe('operating', () => {
  it('holds work on a loaded cartridge while paused, until resumed or closed', async () => {
    const { robot, clock, labels } = await makeRobot();
    const position = await appendText(robot, labels[0], 'one');
    robot.pause();
    const held = robot.read(0, labels[0], position);
    await clock.advance(60_000);
    expect(robot.counters.blocksRead).toBe(0);
    robot.resume();
    expect(String(await held)).toBe('one');
    robot.pause();
    await Promise.all([expect(robot.read(0, labels[0], position)).rejects.toThrow('closed'), robot.close()]);
  });

  it('remembers an export, and fails its readers even while paused', async () => {
    const { robot, clock, directory, labels } = await makeRobot();
    const [label] = labels;
    const position = await appendText(robot, label, 'one');
    robot.pause();
    const held = robot.read(0, label, position);
    robot.export(label);
    await expect(held).rejects.toThrow(`varve library import ${label}`);
    await expect(robot.read(0, label, position)).rejects.toMatchObject({ fault: 'offline' });
    const again = await Robot.open(directory, clock, { timeScale: 0 });
    expect(again.cartridges()[0]!.place).toBe('exported');
    again.import(label);
    expect(await textsOn(again, label)).toEqual(['one']);
    expect(() => again.export('NONE')).toThrow('no cartridge NONE');
  });

  it('never erases write-once media', async () => {
    const { robot, labels } = await makeRobot({ preset: 'sony-worm' });
    await expect(robot.erase(0, labels[0])).rejects.toMatchObject({ fault: 'refused' });
  });

  it('fails as injected, until cleared', async () => {
    const { robot, labels } = await makeRobot({ drives: 2 });
    const [label, lost, short] = labels;
    const [bad, good] = [await appendText(robot, label, 'one'), await appendText(robot, label, 'two')];
    robot.inject({ kind: 'bad-block', label, position: bad });
    robot.inject({ kind: 'lost-cartridge', label: lost });
    robot.inject({ kind: 'early-end', label: short, atBytes: 10 });
    robot.inject({ kind: 'dead-drive', drive: 1 });
    await expect(robot.read(0, label, bad)).rejects.toMatchObject({ fault: 'bad-block' });
    expect(String(await robot.read(0, label, good))).toBe('two');
    await expect(robot.positions(0, lost)).rejects.toMatchObject({ fault: 'offline' });
    await expect(appendText(robot, short, 'one')).rejects.toMatchObject({ fault: 'end-of-tape' });
    await expect(robot.read(1, label, good)).rejects.toMatchObject({ fault: 'dead-drive' });
    expect(robot.cartridges().map(({ place }) => place)).toEqual(['slot', 'missing', 'drive', 'slot']);
    robot.inject({ kind: 'clear' });
    expect(String(await robot.read(1, label, bad))).toBe('one');
  });
});
