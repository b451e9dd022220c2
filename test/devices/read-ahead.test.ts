import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { closeSync, mkdtempSync, openSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { RealDirectory } from '../../devices/disk/directory.js';
import { ReadAhead } from '../../devices/disk/read-ahead.js';

const MIB = 2 ** 20;

/** On a disk, which the usual temporary directory need not be. */
function coldFile(bytes: Buffer) {
  const home = mkdtempSync('/var/tmp/varve-');
  const path = join(home, 'f');
  writeFileSync(path, bytes, { flush: true });
  execFileSync('dd', [`if=${path}`, 'iflag=nocache', 'count=0', 'status=none']);
  const fd = openSync(path, 'r');
  const ahead = new ReadAhead(fd);
  onTestFinished(() => {
    ahead.close();
    closeSync(fd);
    rmSync(home, { recursive: true });
  });
  return { home, path, ahead };
}

test('a cold range is given out in parts, at any alignment, and then forgotten', () => {
  const bytes = randomBytes(2 * MIB + 77);
  const { ahead } = coldFile(bytes);
  const start = MIB + 77;
  expect(ahead.start(start, MIB)).toBe(true);
  const into = Buffer.alloc(MIB / 2);
  expect(ahead.take(into, 0)).toBe(false);
  for (const at of [start, start + MIB / 2]) {
    expect(ahead.take(into, at)).toBe(true);
    expect(into.equals(bytes.subarray(at, at + MIB / 2))).toBe(true);
  }
  expect(ahead.take(into, start)).toBe(false);
});

test('what is past the end of a file is not made up', () => {
  const { path, ahead } = coldFile(randomBytes(MIB));
  truncateSync(path, 0.75 * MIB);
  expect(ahead.start(0, MIB)).toBe(true);
  expect(ahead.take(Buffer.alloc(MIB), 0)).toBe(false);
});

test('two files read the same bytes, however much more is hinted at than there are buffers', () => {
  const files = [0, 1].map(() => {
    const bytes = randomBytes(8 * MIB);
    return { bytes, file: new RealDirectory(coldFile(bytes).home).open('f') };
  });
  const starts = Array.from({ length: 31 }, (_, index) => (index * MIB) / 4 + index);
  for (const start of starts) for (const { file } of files) file.prefetch(start, MIB / 4);
  const into = Buffer.alloc(MIB / 4);
  for (const { bytes, file } of files) {
    for (const start of starts.slice(3).reverse()) {
      expect(file.readNow(into, start)).toBe(into.length);
      expect(into.equals(bytes.subarray(start, start + into.length))).toBe(true);
    }
    file.close();
  }
});
