import { crc32c } from '@node-rs/crc32';
import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import type { Directory } from '../../devices/disk/directory.js';
import { NewerFormat } from '../../base/errors.js';
import { decodeHeader, FIRST_POSITION, FRAME_BYTES, FRAMING_BYTES } from '../../devices/robot/format.js';
import { Robot } from '../../devices/robot/robot.js';
import { appendBlock, appendText, textsOn } from '../support/library-contract.js';
import { contentsOf, makeRobot, replaceFile } from '../support/robot.js';

const TEXTS = ['first', 'the second', '', 'and a fourth'];

async function written(texts = TEXTS) {
  const { robot, clock, directory, labels } = await makeRobot({ tapes: 2 });
  const [label, other] = labels;
  const name = `${label}.tape`;
  const positions: number[] = [];
  for (const text of texts) positions.push(await appendText(robot, label, text));
  const reopen = (bytes?: Buffer) => {
    if (bytes) replaceFile(directory, name, bytes);
    return Robot.open(directory, clock, { timeScale: 0 });
  };
  return { robot, directory, label, other, name, positions, image: contentsOf(directory, name), reopen };
}

function resealed(header: Buffer): Buffer {
  header.writeUInt32LE(crc32c(header.subarray(0, 508)), 508);
  return header;
}

describe('damage', () => {
  it('loses only what was cut off, wherever the cut, and reuses no position', async () => {
    const { label, positions, image, reopen } = await written();
    for (let length = FIRST_POSITION; length < image.length; length++) {
      const robot = await reopen(image.subarray(0, length));
      expect(await appendText(robot, label, 'new')).toBe(image.length);
      const whole = TEXTS.filter((text, index) => positions[index]! + FRAMING_BYTES + text.length <= length);
      expect(await textsOn(robot, label)).toEqual([...whole, 'new']);
    }
  });

  it('appends after a block that a crash tore', async () => {
    const { robot, directory, name, label, image, reopen } = await written();
    await appendText(robot, label, 'x'.repeat(100));
    const torn = contentsOf(directory, name).subarray(image.length, -1);
    for (let length = 1; length <= torn.length; length += 7) {
      const after = await reopen(Buffer.concat([image, torn.subarray(0, length)]));
      await appendText(after, label, 'new');
      expect(await textsOn(after, label)).toEqual([...TEXTS, 'new']);
    }
  });

  it('keeps each block whose framing is intact, whatever else is flipped', async () => {
    const { label, positions, image, reopen } = await written();
    const offsets = fc.uniqueArray(fc.integer({ min: 512, max: image.length - 1 }), { maxLength: 8 });
    const property = fc.asyncProperty(offsets, fc.integer({ min: 1, max: 255 }), async (flipped, mask) => {
      const bytes = Buffer.from(image);
      for (const offset of flipped) bytes[offset]! ^= mask;
      const hit = (frame: number) => flipped.some((offset) => offset >= frame && offset < frame + FRAME_BYTES);
      const intact = positions.filter((at, index) => !hit(at) && !hit(at + FRAME_BYTES + TEXTS[index]!.length));
      const robot = await reopen(bytes);
      await appendText(robot, label, 'new');
      expect(await robot.positions(0, label)).toEqual([...intact, image.length]);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('decodes any header, sealed or not, without an accident', async () => {
    const { image } = await written();
    const property = fc.property(fc.integer({ min: 12, max: 200 }), fc.uint8Array(), (offset, noise) => {
      const header = Buffer.from(image.subarray(0, 512));
      header.set(noise, offset);
      expect(decodeHeader(header, 'it') === undefined).toBe(!header.equals(image.subarray(0, 512)));
      expect(() => decodeHeader(resealed(header), 'it')).not.toThrow();
    });
    fc.assert(property, { seed: 2, numRuns: 1000 });
  });

  it('does not take an image of the cartridge, stored on it, for framing', async () => {
    const { robot, directory, name, label, positions, image, reopen } = await written();
    const holder = await appendBlock(robot, label, () => [image, Buffer.alloc(2_500_000), image]);
    const last = await appendText(robot, label, 'last');
    const bytes = contentsOf(directory, name);
    bytes[holder]! ^= 1;
    expect(await (await reopen(bytes)).positions(0, label)).toEqual([...positions, last]);
  });
});

describe('the files', () => {
  const ruins: Record<string, (directory: Directory, name: string, image: Buffer, foreign: Buffer) => void> = {
    deleted: (directory, name) => directory.remove(name),
    emptied: (directory, name) => replaceFile(directory, name, Buffer.alloc(0)),
    replaced: (directory, name, _, foreign) => replaceFile(directory, name, foreign),
    ruined: (directory, name, image) => replaceFile(directory, name, Buffer.from(image).fill(9, 8, 9)),
  };

  it.each(Object.keys(ruins))('never writes a cartridge that was %s, and takes it back', async (ruin) => {
    const { robot, directory, name, label, other, image, reopen } = await written();
    ruins[ruin]!(directory, name, image, contentsOf(directory, `${other}.tape`));
    const sizeBytes = directory.sizeOf(name);
    for (const each of [robot, await reopen()]) {
      await expect(appendText(each, label, 'new')).rejects.toMatchObject({ fault: 'offline' });
      await expect(each.erase(0, label)).rejects.toMatchObject({ fault: 'offline' });
      expect(each.cartridges()[0]!.place).toBe('missing');
    }
    expect(directory.sizeOf(name)).toBe(sizeBytes);
    replaceFile(directory, name, image);
    await robot.refresh();
    expect(await textsOn(robot, label)).toEqual(TEXTS);
  });

  it('does not acknowledge a block whose file vanished under it', async () => {
    const { robot, directory, name, label } = await written();
    const append = appendBlock(robot, label, () => (directory.remove(name), [Buffer.of(1)]));
    await expect(append).rejects.toMatchObject({ fault: 'offline' });
  });

  it('needs no library.json, and finds a cartridge that is dropped in', async () => {
    const { directory, name, label, image, reopen } = await written();
    directory.remove('library.json');
    directory.remove(name);
    const robot = await reopen();
    expect([robot.preset, robot.cartridges().length]).toEqual(['stacker', 1]);
    replaceFile(directory, name, image);
    await robot.refresh();
    expect(await textsOn(robot, label)).toEqual(TEXTS);
  });

  it('refuses a newer cartridge or library.json', async () => {
    const { directory, image, reopen } = await written();
    await expect(reopen(resealed(Buffer.from(image).fill(2, 8, 9)))).rejects.toThrow(NewerFormat);
    replaceFile(directory, 'library.json', Buffer.from('{"version":3}'));
    await expect(reopen(image)).rejects.toThrow(NewerFormat);
  });

  it('opens and appends without scanning', async () => {
    const { directory, label, reopen } = await written(Array(200).fill('text'));
    const file = directory.open('library.json');
    const reads = vi.spyOn(Object.getPrototypeOf(file) as typeof file, 'readNow');
    await appendText(await reopen(), label, 'new');
    expect(reads.mock.calls.length).toBeLessThan(30);
    reads.mockRestore();
  });
});
