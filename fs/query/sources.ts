// Ways to find candidates: inodes among which all matches must be. Each goes in steps short enough for the mount.
import { ROOT_INO, S_IFDIR } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import { fromText, splitPath, toText, type Bytes } from '../../base/text/names.js';
import { composed, steadyRuns } from '../../base/text/spellings.js';
import { entriesOf, resolvePath, type View } from '../view.js';
import type { Instant } from './instant.js';
import { sql, type Sql } from './sql.js';

export interface Step {
  readonly inos: readonly number[];
  /** Roughly in microseconds. */
  readonly cost: number;
}

/** An inode may come more than once. */
export type Source = (instant: Instant) => Generator<Step, void>;

const ROWS_PER_STEP = 512;
const SCAN = { firstRows: 512, mostRows: 16_384, costPerRow: 0.1 };

function* inSteps(inos: Iterable<readonly [number]>): Generator<Step, void> {
  let step: number[] = [];
  for (const [ino] of inos) {
    if (step.push(ino) < ROWS_PER_STEP) continue;
    yield { inos: step, cost: step.length };
    step = [];
  }
  yield { inos: step, cost: step.length };
}

export function union(sources: readonly Source[]): Source {
  return function* (instant) {
    for (const source of sources) yield* source(instant);
  };
}

export function listed(inos: Iterable<number>): Source {
  function* rows(): Generator<[number]> {
    for (const ino of inos) yield [ino];
  }
  return () => inSteps(rows());
}

/** For a query that an index answers, so that no row takes long to reach. */
export function lookup({ text, params }: Sql): Source {
  // The statement starts with the first step: a source that never got one could not end it.
  return function* ({ tables }) {
    yield* inSteps(tables.catalog.iterate<[number]>(text, ...params));
  };
}

/** Goes through a table in order of inode. In the past a step covers its history too, so each inode has one step. */
export function scan(table: 'inodes' | 'entries' | 'xattrs', filter: Sql): Source {
  return function* ({ tables: { catalog, counters }, timeUs }) {
    const names = timeUs === FOREVER || table === 'xattrs' ? [table] : [table, `old_${table}`];
    for (let from = 0, rows = SCAN.firstRows; from < counters.nextIno; rows = Math.min(2 * rows, SCAN.mostRows)) {
      const range = [from, (from += rows)];
      const inos = names.flatMap((name) =>
        catalog.column(
          `SELECT ino FROM ${name} WHERE ino >= ? AND ino < ? AND (${filter.text})`,
          ...range,
          ...filter.params,
        ),
      );
      yield { inos, cost: rows * SCAN.costPerRow };
    }
  };
}

/** The names made of these literal runs with anything between them. */
export function named(parts: readonly string[]): Source {
  const glob = parts.map((part) => fromText(part).replace(/[*?[]/g, '[$&]')).join('*');
  return scan('entries', sql('name GLOB ?', glob));
}

function* downFrom(view: View, start: number, deep: boolean): Generator<[number]> {
  yield [start];
  const pending = deep ? [start] : [];
  for (let dir = pending.pop(); dir !== undefined; dir = pending.pop()) {
    for (const { ino, type } of entriesOf(view, dir)) {
      if (type === S_IFDIR) pending.push(ino);
      yield [ino];
    }
  }
}

/** What a path stands for, and with `deep` all that lies below it. */
export function atPath(path: Bytes, deep: boolean): Source {
  return function* ({ view }) {
    const start = resolvePath(view, path);
    yield* inSteps(start ? downFrom(view, start.ino, deep) : []);
  };
}

/** The inodes that a path leads to, however Unicode spells its names. A directory can hold several such spellings. */
export function* resolveSpellings(view: View, path: string): Generator<Step, number[]> {
  let reached = [ROOT_INO];
  for (const name of splitPath(composed(path))) {
    const dirs = reached;
    if (steadyRuns(name).length === 1) {
      reached = dirs.flatMap((dir) => view.lookup(dir, fromText(name))?.ino ?? []);
      continue;
    }
    reached = [];
    let seen = 0;
    for (const dir of dirs) {
      for (const entry of entriesOf(view, dir)) {
        if (composed(toText(entry.name)) === name) reached.push(entry.ino);
        if (++seen % ROWS_PER_STEP === 0) yield { inos: [], cost: ROWS_PER_STEP };
      }
    }
  }
  return reached;
}

/** As `atPath`, for each spelling of the path. */
export function atSpelling(path: string, deep: boolean): Source {
  return function* ({ view }) {
    for (const start of yield* resolveSpellings(view, path)) yield* inSteps(downFrom(view, start, deep));
  };
}

const SLICE_USERS = 'CROSS JOIN refs ON refs.slice = slices.id';
const SEGMENTS_PER_STEP = 2048;

/** Files with some bytes in the cache. */
export const onDisk: Source = lookup(sql('SELECT ino FROM cached CROSS JOIN refs USING (slice)'));

export function onCartridge(label: string): Source {
  return lookup(sql(`SELECT ino FROM copies CROSS JOIN slices USING (segment) ${SLICE_USERS} WHERE label = ?`, label));
}

/** Files with some bytes that have fewer good copies in the archive than this. */
export function shortOfCopies(copies: number): Source {
  return function* (instant) {
    const { catalog } = instant.tables;
    const { libraries } = instant.fs.hsm;
    yield* lookup(sql(`SELECT ino FROM slices ${SLICE_USERS} WHERE segment IS NULL`))(instant);
    const missing = JSON.stringify(libraries.labelsInUse().filter((label) => libraries.isMissing(label)));
    const last = catalog.value('SELECT max(id) FROM segments') ?? 0;
    for (let from = 0; from <= last; from += SEGMENTS_PER_STEP) {
      const short = catalog.column(
        `SELECT id FROM segments WHERE id >= ? AND id < ? AND NOT metadata AND ? > (
           SELECT count(*) FROM copies
           WHERE segment = segments.id AND good AND label NOT IN (SELECT value FROM json_each(?)))`,
        ...[from, from + SEGMENTS_PER_STEP, copies, missing],
      );
      yield { inos: [], cost: Math.min(SEGMENTS_PER_STEP, last - from) };
      const users = `SELECT ino FROM json_each(?) short CROSS JOIN slices ON segment = short.value ${SLICE_USERS}`;
      if (short.length > 0) yield* lookup(sql(users, JSON.stringify(short)))(instant);
    }
  };
}
