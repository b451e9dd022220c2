import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { BulkReader } from '../../devices/disk/bulk-reader.js';
import { RealDirectory } from '../../devices/disk/directory.js';

const MIB = 2 ** 20;
const NOISE = randomBytes(12 * MIB);
const RUNS = { seed: 7, numRuns: 15 };
const lengths = fc.oneof(fc.nat(5000), fc.integer({ min: MIB / 4, max: 3 * MIB }), fc.constantFrom(65_536, 4 * MIB));

function homeIn(top: string) {
  const home = mkdtempSync(join(top, 'varve-'));
  onTestFinished(() => rmSync(home, { recursive: true }));
  return home;
}

function writeCold(path: string, bytes: Buffer) {
  writeFileSync(path, bytes, { flush: true });
  execFileSync('dd', [`if=${path}`, 'iflag=nocache', 'count=0', 'status=none']);
}

// A disk takes direct I/O, and memory takes it in part or not at all.
describe.each(['/var/tmp', '/dev/shm'])('in %s', (top) => {
  test('blocks of any size and alignment are appended and read back whole', async () => {
    const directory = new RealDirectory(homeIn(top));
    const blocks = fc.array(fc.array(lengths, { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 3 });
    const check = async (shapes: number[][]) => {
      directory.remove('f');
      const file = directory.create('f');
      const written = shapes.map((parts, block) =>
        parts.map((length, part) => NOISE.subarray(block + 7 * part).subarray(0, length)),
      );
      let end = 0;
      for (const parts of written) {
        await file.writeOut!(parts, end);
        const block = Buffer.concat(parts);
        const into = Buffer.alloc(block.length + 9);
        expect(await file.readOnce!(into, end)).toBe(block.length);
        expect(into.subarray(0, block.length).equals(block)).toBe(true);
        end += block.length;
      }
      await file.sync();
      file.close();
      expect(readFileSync(join(directory.path, 'f')).equals(Buffer.concat(written.flat()))).toBe(true);
    };
    await fc.assert(fc.asyncProperty(blocks, check), RUNS);
  });

  test('ranges in any order are read as they are, and one past the end is refused', () => {
    const path = join(homeIn(top), 'f');
    const steps = fc.array(
      fc.tuple(fc.oneof(fc.nat(300), fc.integer({ min: -MIB, max: MIB })), fc.integer({ min: 1, max: MIB })),
      { minLength: 5 },
    );
    const check = (moves: [gap: number, length: number][]) => {
      const bytes = NOISE.subarray(0, 5 * MIB + 77);
      writeCold(path, bytes);
      let end = 0;
      const ranges = moves.map(([gap, length]) => ({
        offset: (end = Math.max(0, end + gap) + length) - length,
        length,
      }));
      const reader = new BulkReader(path);
      for (const [index, { offset, length }] of ranges.entries()) {
        const into = Buffer.alloc(length);
        const whole = offset + length <= bytes.length;
        expect(reader.read(into, offset, () => ranges.slice(index + 1))).toBe(whole);
        expect(into.equals(bytes.subarray(offset, offset + length))).toBe(whole);
      }
      reader.close();
    };
    fc.assert(fc.property(steps, check), RUNS);
  });
});
