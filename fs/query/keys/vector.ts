// The attribute type for vectors. Its key is a sketch, a byte for each number, which bounds a distance from below.
import { UsageError } from '../../../base/errors.js';
import type { Catalog } from '../../../devices/catalog/catalog.js';
import { sql, type Sql } from '../sql.js';
import type { KeyKind, KeyOwner, KeyStore } from './kind.js';
import { parseNumber } from './number.js';
import { sortedKeys } from './sorted.js';

export type Vector = readonly number[];

const MOST_NUMBERS = 2048;
/** So that no sum of squares overflows. */
const LARGEST_NUMBER = 1e100;
const LEVELS = 255;
/** Offsets in a key. The first two are big-endian, so that keys are sorted by length and then come in order of inode. */
const KEY = { length: 0, ino: 2, lowest: 8, step: 16, error: 24, levels: 32 };
/** Far more than rounding can take from a distance, or underflow. */
const MARGIN = { share: 1e-9, least: 1e-150 };
/** The squares of tiny gaps would underflow. A power of two changes no digit. */
const TINY_SCALE = 2 ** 600;

export function parseVector(text: string): Vector {
  const parts = text
    .trim()
    .replace(/^[[(](.*)[\])]$/s, '$1')
    .split(',', MOST_NUMBERS + 1);
  if (parts.length > MOST_NUMBERS) throw new UsageError(`A vector has at most ${MOST_NUMBERS} numbers.`);
  const vector = parts.map(parseNumber);
  if (vector.some((number) => Math.abs(number) > LARGEST_NUMBER)) {
    throw new UsageError(`No number of a vector may be beyond ${LARGEST_NUMBER}.`);
  }
  return vector;
}

/** Euclidean, between vectors of one length. */
export function distanceBetween(a: Vector, b: Vector, scale = 1): number {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += (((a[at] ?? 0) - (b[at] ?? 0)) * scale) ** 2;
  const distance = Math.sqrt(sum) / scale;
  return distance < MARGIN.least && scale === 1 ? distanceBetween(a, b, TINY_SCALE) : distance;
}

/** From `vector` to the point that a key's levels stand for. */
function distanceToSketch(vector: Vector, key: Buffer): number {
  const [lowest, step] = [key.readDoubleLE(KEY.lowest), key.readDoubleLE(KEY.step)];
  let sum = 0;
  for (let at = 0; at < vector.length; at++) {
    const gap = (vector[at] ?? 0) - (lowest + step * (key[KEY.levels + at] ?? 0));
    sum += gap * gap;
  }
  return Math.sqrt(sum);
}

/** No vector with this key is nearer, by the triangle inequality. */
export function leastDistance(vector: Vector, key: Buffer): number {
  const errorAtMost = key.readDoubleLE(KEY.error) * (1 + MARGIN.share) + MARGIN.least;
  return distanceToSketch(vector, key) * (1 - MARGIN.share) - errorAtMost;
}

function keyOf(vector: Vector, { ino }: KeyOwner): Buffer {
  const key = Buffer.alloc(KEY.levels + vector.length);
  const lowest = Math.min(...vector);
  const step = (Math.max(...vector) - lowest) / LEVELS;
  key.writeUInt16BE(vector.length, KEY.length);
  key.writeUIntBE(ino, KEY.ino, KEY.lowest - KEY.ino);
  key.writeDoubleLE(lowest, KEY.lowest);
  key.writeDoubleLE(step, KEY.step);
  for (const [at, number] of vector.entries()) key[KEY.levels + at] = step && Math.round((number - lowest) / step);
  key.writeDoubleLE(distanceToSketch(vector, key), KEY.error);
  return key;
}

export function inoOf(key: Buffer): number {
  return key.readUIntBE(KEY.ino, KEY.lowest - KEY.ino);
}

function firstKeyOf(length: number): Buffer {
  return Buffer.of(length >> 8, length);
}

/** A query for some columns of the versions that have this many numbers. */
export function versionsOfLength(index: number, length: number, columns: 'ino, born' | 'key' = 'ino, born'): Sql {
  const text = `SELECT ${columns} FROM sorted_keys WHERE idx = ? AND key >= ? AND key < ?`;
  return sql(text, index, firstKeyOf(length), firstKeyOf(length + 1));
}

/** Each length that some version has, ascending. */
export function lengthsIn(catalog: Catalog, index: number): number[] {
  const text = 'SELECT min(key) FROM sorted_keys WHERE idx = ? AND key >= ?';
  const lengths: number[] = [];
  for (let key; (key = catalog.value<Buffer>(text, index, firstKeyOf((lengths.at(-1) ?? 0) + 1)));) {
    lengths.push(key.readUInt16BE(KEY.length));
  }
  return lengths;
}

const sketches: KeyStore<Vector> = {
  ...sortedKeys,
  add: (catalog, owner, vectors) =>
    sortedKeys.add(
      catalog,
      owner,
      vectors.map((vector) => keyOf(vector, owner)),
    ),
  remove: (catalog, owner, vectors) =>
    sortedKeys.remove(
      catalog,
      owner,
      vectors.map((vector) => keyOf(vector, owner)),
    ),
};

export const vectorKind: KeyKind<Vector, Vector> = {
  name: 'vector',
  operators: [],
  store: sketches,
  lengths: { of: (vector) => vector.length, inIndex: lengthsIn, versions: versionsOfLength },
  parse: parseVector,
  keys: (vector) => [vector],
  predicate() {
    throw new UsageError('A vector cannot be compared. Search by it with --similar-to.');
  },
};
