import { describe, expect, it } from 'vitest';
import { FIRST_POSITION } from '../../devices/robot/format.js';
import { PRESET_NAMES, PRESETS } from '../../devices/robot/presets.js';
import { Robot } from '../../devices/robot/robot.js';
import { ejectSeconds, seekSeconds } from '../../devices/robot/time-model.js';
import { makeRobot } from '../support/robot.js';
import { appendBlock } from '../support/library-contract.js';

const MEGABYTE = [Buffer.alloc(1e6)];

describe('the time model', () => {
  const { lto9, exabyte } = PRESETS;

  it("meets LTO-9's published averages", () => {
    const places = Array.from({ length: 9973 }, (_, index) => FIRST_POSITION + (index * lto9.tapeBytes) / 9973);
    const mean = (cost: (place: number) => number) => places.reduce((sum, at) => sum + cost(at), 0) / places.length;
    expect(mean((place) => seekSeconds(lto9, FIRST_POSITION, place))).toBeCloseTo(45, 1);
    expect(mean((place) => ejectSeconds(lto9, place))).toBeCloseTo(55 + 30, 1);
  });

  it('charges a serpentine seek by distance along the tape', () => {
    const wrapBytes = lto9.tapeBytes / 280;
    expect(seekSeconds(lto9, FIRST_POSITION, 200.01 * wrapBytes)).toBeCloseTo(4.8);
    expect(seekSeconds(lto9, FIRST_POSITION, 0.9 * wrapBytes)).toBeCloseTo(76);
    expect(seekSeconds(lto9, 2e6, 6e6)).toBeCloseTo(0.01);
    expect(seekSeconds(lto9, 6e6, 2e6)).toBeCloseTo(8, 1);
  });

  it('charges a linear seek by bytes', () => {
    expect(seekSeconds(exabyte, 0, 362e6)).toBeCloseTo(26);
    expect(seekSeconds(exabyte, 5, 5)).toBe(0);
  });
});

describe("the robot's time", () => {
  it.each(PRESET_NAMES)('takes as long as estimated on %s', async (preset) => {
    const { robot, labels } = await makeRobot({ preset });
    const transfers: { label: string; position: number; lengthBytes: number }[] = [];
    for (const label of [...labels, labels[0]]) {
      transfers.unshift({ label, position: await appendBlock(robot, label, () => MEGABYTE), lengthBytes: 1e6 });
    }
    const expectedSeconds = robot.counters.simulatedSeconds + robot.estimateSeconds(transfers);
    for (const { label, position } of transfers) await robot.read(0, label, position);
    expect(robot.counters.simulatedSeconds).toBeCloseTo(expectedSeconds, 6);
  });

  it.each([0, 0.001, 1])('overlaps drives behind one arm at time scale %d', async (timeScale) => {
    const { robot, clock, labels } = await makeRobot({ drives: 2, timeScale });
    const startUs = clock.nowUs();
    const stream = async (drive: number, megabytes: number) => {
      for (let done = 0; done < megabytes; done++) await appendBlock(robot, labels[drive]!, () => MEGABYTE, drive);
    };
    await clock.run(Promise.all([stream(0, 8), stream(1, 4)]));
    expect(robot.counters.simulatedSeconds).toBeCloseTo(30 + 30 + 2);
    await clock.advance(1_000_000);
    await clock.run(Promise.all([stream(0, 8), stream(1, 4)]));
    expect(robot.counters.simulatedSeconds).toBeCloseTo(62 + 4);
    expect((clock.nowUs() - startUs) / 1e6).toBeCloseTo(1000 + 66 * timeScale);
  });

  it('keeps the drive rate when timers fire late and the wall clock steps back', async () => {
    const { clock, directory, labels } = await makeRobot({ preset: 'dms' });
    const lateClock = {
      nowUs: () => clock.nowUs(),
      monotonicUs: () => clock.monotonicUs(),
      breathe: () => clock.breathe(),
      after: (delayMs: number, action: () => void) => clock.after(delayMs + 5, action),
    };
    const robot = await Robot.open(directory, lateClock, { timeScale: 1 });
    await clock.run(robot.positions(0, labels[0]));
    const startUs = clock.nowUs();
    for (let done = 0; done < 32; done++) await clock.run(appendBlock(robot, labels[0], () => MEGABYTE));
    expect((clock.nowUs() - startUs) / 1e6).toBeCloseTo(1);

    const stepped = appendBlock(robot, labels[0], () => MEGABYTE);
    clock.stepBack(3_600_000);
    const steppedUs = clock.nowUs();
    await clock.run(stepped);
    expect(clock.nowUs() - steppedUs).toBeLessThan(50_000);
  });
});
