// Finds what a prune has to look at, a bounded number of rows at a time. It changes nothing.
import { decodeExtents, ENCODED_BYTES } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { EXPIRED } from './forget.js';

/** SQL for what it costs to go through a row of `windows`. */
const MAP_WEIGHT = `1 + length(extents) / ${ENCODED_BYTES}`;
/** What the statements for one inode cost, in rows. */
const INODE_WEIGHT = 4;
/** Few, because one row may be a whole map. */
const PAGE_ROWS = 16;

/** Inodes with history to forget, a few at a time. Every change of names, data or attributes retires an inode row. */
export function* candidates({ tables, timeline }: FileSystem, horizonUs: number, rows: number): Generator<number[]> {
  const { catalog } = tables;
  for (let afterUs = 0; afterUs < horizonUs;) {
    const step = 'SELECT died FROM old_inodes WHERE died > ? ORDER BY died LIMIT 1 OFFSET ?';
    const untilUs = Math.min(horizonUs, catalog.value(step, afterUs, rows) ?? Infinity);
    const sql = `SELECT DISTINCT ino FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND ${EXPIRED}`;
    yield catalog.column(sql, afterUs, untilUs, JSON.stringify(timeline.kept(horizonUs)));
    afterUs = untilUs;
  }
  // Those that were still open when their history went.
  const unlinked = 'SELECT ino FROM inodes i INDEXED BY unlinked_inodes WHERE nlink = 0 AND ino > ?';
  for (let after = 0; after < FOREVER;) {
    const until = catalog.value(`${unlinked} ORDER BY ino LIMIT 1 OFFSET ?`, after, rows) ?? FOREVER;
    yield catalog.column(
      `${unlinked} AND ino <= ? AND born <= ?
       AND (data_bytes > 0 OR NOT EXISTS (SELECT 1 FROM old_inodes WHERE ino = i.ino))
       AND NOT EXISTS (SELECT 1 FROM old_entries WHERE dir = i.ino) ORDER BY ino`,
      ...[after, until, horizonUs],
    );
    after = until;
  }
}

/** What it costs to prune an inode at once, in rows. It stops counting somewhere above `most`. */
export function weightOf({ catalog, counters }: Tables, ino: number, instants: number, most: number): number {
  const ended = [ino, counters.horizonUs, most + 1];
  const rows = catalog.value(
    `SELECT (SELECT count(*) FROM (SELECT 1 FROM old_inodes WHERE ino = ? AND died <= ? LIMIT ?))
       + (SELECT count(*) FROM (SELECT 1 FROM old_entries WHERE dir = ? AND died <= ? LIMIT ?))`,
    ...[...ended, ...ended],
  );
  let weight = INODE_WEIGHT + instants + (rows ?? 0);
  // One map can be large, so few are read at a time.
  const sql = `SELECT win, time, ${MAP_WEIGHT} FROM windows WHERE ino = ? AND (win, time) > (?, ?)
    ORDER BY win, time LIMIT ${PAGE_ROWS}`;
  for (let [window, afterUs, more] = [-1, -1, true]; more && weight <= most;) {
    const page = catalog.tuples<[number, number, number]>(sql, ino, window, afterUs);
    for (const [win, timeUs, mapWeight] of page) {
      weight += mapWeight + (win === window ? 0 : instants);
      [window, afterUs] = [win, timeUs];
    }
    more = page.length === PAGE_ROWS;
  }
  return weight;
}

export interface MapRows {
  /** The time of the last of them. */
  readonly throughUs: number;
  readonly weight: number;
  readonly rows: readonly (readonly [timeUs: number, slices: readonly number[]])[];
}

/** A window's history, read from its start in steps. */
export class WindowReader {
  /** For each slice in the rows that were read, the time of the last row that names it. */
  readonly lastUs = new Map<number, number>();
  #readUs = -1;

  constructor(
    private readonly tables: Tables,
    private readonly ino: number,
    private readonly window: number,
    private readonly stepRows: number,
  ) {}

  /** Reads on, and returns what that cost. Once it is 0, `lastUs` is whole until the window next changes. */
  advance(): number {
    const { rows, throughUs, weight } = this.step(this.#readUs, FOREVER);
    for (const [timeUs, slices] of rows) for (const slice of slices) this.lastUs.set(slice, timeUs);
    this.#readUs = throughUs;
    return weight;
  }

  /** The first rows in (afterUs, untilUs], as many as weigh `stepRows`. */
  step(afterUs: number, untilUs: number, stepRows = this.stepRows): MapRows {
    const sql = `SELECT time, extents FROM windows WHERE ino = ? AND win = ? AND time > ? AND time <= ?
      ORDER BY time LIMIT ${PAGE_ROWS}`;
    const rows: [number, number[]][] = [];
    let [throughUs, weight] = [afterUs, 0];
    for (let more = true; more && weight < stepRows;) {
      const page = this.tables.catalog.tuples<[number, Buffer]>(sql, this.ino, this.window, throughUs, untilUs);
      for (const [timeUs, bytes] of page) {
        if (weight >= stepRows) break;
        const extents = decodeExtents(bytes, this.window);
        rows.push([timeUs, extents.map(({ slice }) => slice).filter((slice) => slice !== 0)]);
        [throughUs, weight] = [timeUs, weight + 1 + extents.length];
      }
      more = page.length === PAGE_ROWS;
    }
    return { rows, throughUs, weight };
  }
}
