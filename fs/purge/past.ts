// Reads one inode's past as rows: its versions, its names and its maps.
import type { Bytes } from '../../base/text/names.js';
import { decodeExtents, type Extent } from '../extents.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';

/** The times in [fromUs, toUs). */
export type Span = readonly [fromUs: number, toUs: number];

export const ALWAYS: Span = [0, FOREVER];

/** A name that an inode has or had. */
export interface Naming {
  readonly dir: number;
  readonly name: Bytes;
  readonly ino: number;
  readonly type: number;
  readonly bornUs: number;
  readonly diedUs: number;
}

export function overlap([a, b]: Span, [c, d]: Span): Span | undefined {
  return Math.max(a, c) < Math.min(b, d) ? [Math.max(a, c), Math.min(b, d)] : undefined;
}

export function covers([a, b]: Span, [c, d]: Span): boolean {
  return a <= c && d <= b;
}

export function spanOf({ bornUs, diedUs }: Naming): Span {
  return [bornUs, diedUs];
}

/** Joins the spans that touch. They must ascend. */
export function joined(spans: Iterable<Span>): [number, number][] {
  const runs: [number, number][] = [];
  for (const [fromUs, toUs] of spans) {
    const last = runs.at(-1);
    if (last?.[1] === fromUs) last[1] = toUs;
    else runs.push([fromUs, toUs]);
  }
  return runs;
}

export const NAMING = 'dir, name, ino, type, born AS bornUs';

/** The names that an inode had at some time in a span, the last to end last. */
export function namingsOf({ catalog }: Tables, ino: number, [fromUs, toUs]: Span = ALWAYS): Naming[] {
  return catalog.rows<Naming>(
    `SELECT ${NAMING}, died AS diedUs FROM old_entries WHERE ino = ? AND died > ? AND born < ?
     UNION ALL SELECT ${NAMING}, ${FOREVER} FROM entries WHERE ino = ? AND born < ? ORDER BY diedUs, dir, name`,
    ...[ino, fromUs, toUs, ino, toUs],
  );
}

/** The versions that ended by a time, oldest first. */
export function pastVersions({ catalog }: Tables, ino: number, untilUs = FOREVER): Span[] {
  return catalog.tuples<Span>(
    'SELECT born, died FROM old_inodes WHERE ino = ? AND died <= ? ORDER BY died',
    ino,
    untilUs,
  );
}

/** Each row of a window's history. */
export function mapRows({ catalog }: Tables, ino: number, window: number): { timeUs: number; extents: Extent[] }[] {
  return catalog
    .tuples<[number, Buffer]>('SELECT time, extents FROM windows WHERE ino = ? AND win = ? ORDER BY time', ino, window)
    .map(([timeUs, bytes]) => ({ timeUs, extents: decodeExtents(bytes, window).filter(({ slice }) => slice !== 0) }));
}

/** All the time around some versions in which the inode has no other. */
export function gapAround({ catalog, inodes }: Tables, ino: number, [fromUs, toUs]: Span): Span {
  const before = catalog.value('SELECT max(died) FROM old_inodes WHERE ino = ? AND died <= ?', ino, fromUs);
  const after = catalog.value(
    'SELECT born FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1',
    ino,
    toUs,
  );
  return [before ?? 0, after ?? inodes.latest(ino)?.bornUs ?? FOREVER];
}
