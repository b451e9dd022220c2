// The bounds on the process that reads an untrusted archive. Small scripts stand in for one that has gone wrong.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Failure } from '../../base/errors.js';
import { readInChild, type Bounds } from '../../daemon/adopt/reader.js';
import { scratchOf } from '../../daemon/adopt/wire.js';
import { isRunning, scratch, until } from '../support/mount.js';

const MIB = 2 ** 20;
const IDLE = 'setInterval(() => {}, 1000)';

function run(script: string, bounds: Partial<Bounds>, signal = new AbortController().signal) {
  const store = scratch();
  const [main, pidFile] = [join(store, 'main.cjs'), join(store, 'pid')];
  writeFileSync(main, `const fs = require('fs'); fs.writeFileSync('../pid', String(process.pid)); ${script}`);
  const order = {
    store,
    adopter: '',
    pool: 'adopted',
    table: { library: '/none' },
    timeZone: 'UTC',
    allowMissing: false,
  };
  const all = { memoryBytes: 512 * MIB, scratchBytes: 8 * MIB, stallMs: 60_000, ...bounds };
  const failure = readInChild(order, all, signal, main)
    .next()
    .catch((error: unknown) => {
      expect(existsSync(scratchOf(store))).toBe(false);
      expect(existsSync(pidFile) && isRunning(Number(readFileSync(pidFile, 'utf8')) || -1)).toBe(false);
      expect(error).toBeInstanceOf(Failure);
      return (error as Failure).message;
    });
  return { failure, started: () => until(() => existsSync(pidFile)) };
}

test.each([
  ['spins', 'for (;;);', { stallMs: 300 }, 'made no progress'],
  ['hoards buffers', `globalThis.kept = Buffer.alloc(${96 * MIB}, 1); ${IDLE}`, { memoryBytes: 64 * MIB }, 'of memory'],
  ['hoards objects', 'for (const kept = []; ; ) kept.push({});', { memoryBytes: 48 * MIB }, 'of memory'],
  ['fills the disk', `fs.writeFileSync('x', Buffer.alloc(${9 * MIB})); ${IDLE}`, {}, 'needs more than 8'],
  ['announces a huge message', `fs.writeSync(3, Buffer.alloc(8, 0xff)); ${IDLE}`, {}, 'a piece has more than'],
  ['sends nonsense', `fs.writeSync(3, Buffer.from([1, 0, 0, 0, 7])); ${IDLE}`, {}, 'Malformed answer'],
  ['dies', 'throw new TypeError("oops")', {}, '(exit code 1). TypeError: oops'],
])('a reader that %s is ended, and leaves nothing', async (_, script, bounds, message) => {
  expect(await run(script, bounds).failure).toContain(message);
});

test('a cancel ends a reader that spins', async () => {
  const cancel = new AbortController();
  const { failure, started } = run('for (;;);', {}, cancel.signal);
  await started();
  cancel.abort(new Failure('Cancelled.'));
  expect(await failure).toBe('Cancelled.');
});
