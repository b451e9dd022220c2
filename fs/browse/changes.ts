// When things changed at or below a path, at a cost that does not grow with the store's whole history.
import { itemAt, lastOf } from '../../base/assert.js';
import type { Bytes } from '../../base/text/names.js';
import { Witness } from '../access/log.js';
import { describeChange, type Change, type NoteRow } from '../history/change-log.js';
import { S_IFDIR } from '../inode.js';
import { CHANGE_KINDS, type ChangeKind } from '../ops.js';
import { FOREVER } from '../tables/schema.js';
import type { Sight } from './sight.js';
import { holdingsOf } from './versions.js';

/** The times in (afterUs, untilUs]. */
export type Span = readonly [afterUs: number, untilUs: number];

export interface Tally extends Record<ChangeKind, number> {
  /** False if there may be more. */
  complete: boolean;
}

const PAGE = 256;
/** A tree whose past takes more rows and statements than this is looked for in the log of all changes. */
const MOST_GATHERED = 50_000;
const MOST_COUNTED = 1000;
/** How many notes of one span are looked at before the next span has its turn. */
const TURN = 16;

/** The log has no index by path, but the tables of a small tree say at which instants to look. */
async function instantsBelow(sight: Sight, path: Bytes): Promise<Float64Array | undefined> {
  const { catalog } = sight.fs.tables;
  const instants = new Set<number>();
  const types = new Map<number, number>();
  let spent = 0;
  const note = (ino: number, type: number, bornUs: number, diedUs: number): void => {
    // Each inode will cost two statements, which a large directory should not be read to its end to find out.
    if (!types.has(ino)) spent += 2;
    types.set(ino, type);
    instants.add(bornUs).add(diedUs);
  };
  /** The first columns of each row are its key, from which the next page goes on. */
  const read = async <Row extends (number | Bytes)[]>(
    sql: string,
    ino: number,
    start: (number | Bytes)[],
    use: (row: Row) => unknown,
  ): Promise<void> => {
    for (let key = start; spent <= MOST_GATHERED; await sight.pause()) {
      const rows = catalog.tuples<Row>(`${sql} LIMIT ${PAGE}`, ino, ...key);
      rows.forEach(use);
      spent += rows.length;
      if (rows.length < PAGE) return;
      key = lastOf(rows).slice(0, start.length);
    }
  };
  type Name = [name: Bytes, diedUs: number, ino: number, type: number, bornUs: number];
  const noteName = ([, diedUs, ino, type, bornUs]: Name): void => note(ino, type, bornUs, diedUs);

  for await (const { ino, type, fromUs, toUs } of holdingsOf(sight, path, FOREVER - 1)) {
    note(ino, type, fromUs, toUs);
    if (++spent > MOST_GATHERED) return undefined;
  }
  for (const [ino, type] of types) {
    if (type === S_IFDIR) {
      const present = `SELECT name, ${FOREVER}, ino, type, born FROM entries WHERE dir = ? AND name > ? ORDER BY name`;
      await read(present, ino, [''], noteName);
      const past = `SELECT name, died, ino, type, born FROM old_entries WHERE dir = ? AND (name, died) > (?, ?)
        ORDER BY name, died`;
      await read(past, ino, ['', 0], noteName);
    } else {
      const closed = 'SELECT version, time FROM changes WHERE ino = ? AND version > ? AND version > 0 ORDER BY version';
      await read<[number, number]>(closed, ino, [0], ([, timeUs]) => instants.add(timeUs));
    }
    const altered = `SELECT died, EXISTS (SELECT 1 FROM changes c WHERE c.time = o.died AND c.ino = o.ino)
      FROM old_inodes o WHERE ino = ? AND died > ? ORDER BY died`;
    await read<[number, number]>(altered, ino, [0], ([timeUs, isNoted]) => isNoted && instants.add(timeUs));
    if (spent > MOST_GATHERED) return undefined;
    await sight.pause();
  }
  return Float64Array.from(instants).sort();
}

/** How many of the ascending numbers are at most `limit`. */
function rank(numbers: Float64Array, limit: number): number {
  let [low, high] = [0, numbers.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (itemAt(numbers, middle) <= limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class Chronicle {
  readonly #witness: Witness | undefined;

  private constructor(
    private readonly sight: Sight,
    private readonly path: Bytes,
    private readonly instants: Float64Array | undefined,
  ) {
    const user = sight.access?.user;
    this.#witness = user && new Witness(sight.fs.tables, { user, pause: () => sight.pause() }, path);
  }

  static async of(sight: Sight, path: Bytes): Promise<Chronicle> {
    return new Chronicle(sight, path, path === '' ? undefined : await instantsBelow(sight, path));
  }

  /** The first changes from one end of a span, each with the time of its record. `complete` is false if time ran out. */
  async list(
    span: Span,
    backwards: boolean,
    limit: number,
    patienceMs: number,
  ): Promise<{ changes: Change[]; complete: boolean }> {
    const changes: Change[] = [];
    const deadlineMs = performance.now() + patienceMs;
    for (const row of this.#notes(span, backwards)) {
      await this.sight.pause();
      if (performance.now() > deadlineMs) return { changes, complete: false };
      const change = row && (await this.#describe(row));
      if (change && changes.push({ ...change, timeUs: row[0] }) === limit) break;
    }
    return { changes, complete: true };
  }

  /** The spans take turns, so that each has been looked into when time runs out. */
  async count(spans: readonly Span[], patienceMs: number): Promise<Tally[]> {
    const deadlineMs = performance.now() + patienceMs;
    const counters = spans.map((span) => ({
      notes: this.#notes(span, false),
      total: 0,
      tally: { created: 0, changed: 0, renamed: 0, deleted: 0, complete: false },
    }));
    let open = counters;
    do {
      for (const counter of open) {
        const { notes, tally } = counter;
        for (let turn = 0; turn < TURN && counter.total < MOST_COUNTED && !tally.complete; turn++) {
          const { done = false, value: row } = notes.next();
          const kind = row && (await this.#kindOf(row));
          if (kind) [tally[kind], counter.total] = [tally[kind] + 1, counter.total + 1];
          tally.complete = done;
          await this.sight.pause();
        }
      }
      open = open.filter(({ tally, total }) => !tally.complete && total < MOST_COUNTED);
    } while (open.length > 0 && performance.now() < deadlineMs);
    return counters.map(({ tally }) => tally);
  }

  async #kindOf(row: NoteRow): Promise<ChangeKind | undefined> {
    return this.path === '' && !this.#witness ? itemAt(CHANGE_KINDS, row[2]) : (await this.#describe(row))?.kind;
  }

  async #describe(row: NoteRow): Promise<Change | undefined> {
    const { tables } = this.sight.fs;
    const [time, ino, kind, dir, name, from_dir, from_name, version, uid] = row;
    // A prune may have passed since the row was read.
    if (time <= tables.counters.horizonUs) return undefined;
    if (!this.#witness) return describeChange(tables, row, this.path);
    return this.#witness.describe({ time, ino, kind, dir, name, from_dir, from_name, version, uid });
  }

  /** A superset of the notes that concern the path. It yields nothing in particular for a look that found none. */
  *#notes([afterUs, untilUs]: Span, backwards: boolean): Generator<NoteRow | undefined, undefined> {
    const { instants } = this;
    const startUs = Math.max(afterUs, this.sight.fs.tables.counters.horizonUs);
    if (!instants) return void (yield* this.#logged([startUs, untilUs], backwards));
    const within = instants.subarray(rank(instants, startUs), rank(instants, untilUs));
    for (const timeUs of backwards ? within.toReversed() : within) {
      yield* this.#logged([timeUs - 1, timeUs], backwards);
      yield undefined;
    }
  }

  *#logged([afterUs, untilUs]: Span, backwards: boolean): Generator<NoteRow, undefined> {
    const key = ['time', 'ino', 'kind', 'dir', 'name'];
    const sql = `SELECT * FROM changes WHERE (${key.join()}) ${backwards ? '<' : '>'} (?, ?, ?, ?, ?)
      AND time ${backwards ? '>' : '<='} ? ORDER BY ${key.map((column) => (backwards ? `${column} DESC` : column)).join()}
      LIMIT ${PAGE}`;
    for (let from: (number | Bytes)[] = [(backwards ? untilUs : afterUs) + 1, 0, 0, 0, '']; ;) {
      const rows = this.sight.fs.tables.catalog.tuples<NoteRow>(sql, ...from, backwards ? afterUs : untilUs);
      yield* rows;
      if (rows.length < PAGE) return;
      from = lastOf(rows).slice(0, key.length);
    }
  }
}
