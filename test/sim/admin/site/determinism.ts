// Puts what the product takes from outside under the seed: random ids, and the threads that compress. It replaces
// functions of two modules for the whole process, so it must be imported before any part of the product.
import { createRequire, syncBuiltinESMExports } from 'node:module';
import { Random } from '../../random.js';

const require = createRequire(import.meta.url);
const crypto = require('node:crypto') as typeof import('node:crypto');
const zstd = require('@mongodb-js/zstd') as typeof import('@mongodb-js/zstd');
const { compress, decompress } = zstd;

let random = new Random(0);
let running: (() => Promise<void>)[] = [];
const unpacked = new Map<string, Buffer>();

function randomBytes(length: number): Buffer {
  return Buffer.alloc(length).map(() => random.below(256)) as Buffer;
}

function inTurn(work: Promise<Buffer>): Promise<Buffer> {
  const ended = work.catch(() => {});
  return new Promise((resolve) => running.push(() => ended.then(() => resolve(work))));
}

Object.assign(crypto, {
  randomBytes,
  randomInt: (bound: number) => random.below(bound),
  randomUUID: () => randomBytes(16).toString('hex'),
});
syncBuiltinESMExports();

Object.assign(zstd, {
  compress: (bytes: Buffer, level: number) => inTurn(compress(bytes, level)),
  // Each rebuild unpacks the same metadata again.
  async decompress(bytes: Buffer) {
    const key = bytes.toString('latin1');
    const plain = unpacked.get(key) ?? (await inTurn(decompress(bytes)));
    unpacked.set(key, plain);
    return Buffer.from(plain);
  },
});

// lru-cache sets the room of each cache aside with `Array.from({ length })`, which would take a fifth of a run.
const from = Array.from as (...given: unknown[]) => unknown[];
Array.from = function (this: unknown, ...given: [ArrayLike<unknown>, ...unknown[]]) {
  const [source] = given;
  const isBare = given.length === 1 && source.constructor === Object && Object.keys(source).join() === 'length';
  return isBare ? new Array<unknown>(source.length).fill(undefined) : from.apply(this, given);
} as typeof Array.from;

export function governBy(seed: number): void {
  random = new Random(~seed);
  running = [];
  unpacked.clear();
}

/** Hands over the result of the oldest call to zstd, whichever thread finished first. */
export function finishOutside(): Promise<void> | undefined {
  return running.shift()?.();
}
