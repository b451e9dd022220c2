// Finds what was deleted at or below a path. It reads the catalog only, and changes nothing.
import { lastOf } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { display, joinPath, splitPath, type Bytes } from '../../base/text/names.js';
import { ROOT_INO, S_IFDIR } from '../inode.js';
import { byName, type Tenure } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { pathsOf, viewAt } from '../view.js';
import { isScratchName, replacementOf, wasDeleted } from './saves.js';

/** The deletions of one `rm -r` lie this close together at most. */
const SWEEP_GAP_US = 10e6;
const MOST_NAMES = 1_000_000;
const ROWS_PER_STEP = 256;
/** The filter is in the result, so that a long run of files cannot make one step long. */
const NAME_PAGES = [`type = ${S_IFDIR} FROM entries`, 'TRUE FROM old_entries'].map(
  (source) => `SELECT name, ${source} WHERE dir = ? AND name > ? ORDER BY name LIMIT ${ROWS_PER_STEP}`,
);

/** What a name of the directory `dir` stands for, or stood for last. */
interface Holder extends Tenure {
  readonly dir: number;
  readonly path: Bytes;
}

/** A name that is gone. It led to `ino` until the instant before `diedUs`. */
export interface Deleted extends Holder {
  /** What it goes back into: a directory of the present, or another that comes back. */
  readonly parent: number | Deleted;
}

export interface Finding {
  /** Each directory comes before what it held. */
  readonly deleted: readonly Deleted[];
  /** Files that a deleted tree had lost before it was removed. */
  readonly earlier: number;
  /** Files that are left out because an editor made or replaced them. */
  readonly scratch: number;
}

/** It pauses after each small step, so that the caller can let others run. */
export type Search<Result> = Generator<void, Result>;

interface Grave extends Deleted {
  readonly parent: number | Grave;
  /** When a name was last added beside it or above it, in a tree that is gone. No removal had begun by then. */
  readonly lastAddedUs: number;
  /** The deleted directory with which it may have gone. */
  top: Grave | undefined;
}

function isGone({ diedUs }: Tenure): boolean {
  return diedUs < FOREVER;
}

class Graveyard {
  readonly #horizonUs: number;

  constructor(private readonly tables: Tables) {
    this.#horizonUs = tables.counters.horizonUs;
  }

  /** `dirs` have had one path, the latest first: a tree may have been removed, and made again. */
  holder(dirs: readonly number[], name: Bytes, path: Bytes): Holder | undefined {
    for (const dir of dirs) {
      const [last] = this.tables.entries.tenures(dir, name, this.#horizonUs, FOREVER, 1);
      if (last) return { ...last, dir, path };
    }
    return undefined;
  }

  /** The directory itself, and those that were deleted from its name before. */
  directoriesAt(dirs: readonly number[], { name, ino }: Holder): number[] {
    const former = dirs.flatMap((dir) =>
      this.tables.entries
        .tenures(dir, name, this.#horizonUs, FOREVER)
        .filter((tenure) => tenure.type === S_IFDIR && isGone(tenure) && wasDeleted(this.tables, dir, tenure)),
    );
    return [...new Set([ino, ...former.map((tenure) => tenure.ino)])];
  }

  /** Each deleted name below a directory, parents first. */
  *below(start: number | Grave, startDirs: readonly number[], startPath: Bytes): Search<Grave[]> {
    const graves: Grave[] = [];
    const pending = [{ parent: start, dirs: startDirs, path: startPath }];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { parent, dirs, path } = next;
      const holders = yield* this.#holders(dirs, path);
      const above = typeof parent === 'number' ? undefined : parent;
      const lastAddedUs = holders.reduce(
        (latest, { name, bornUs }) => (isScratchName(name) ? latest : Math.max(latest, bornUs)),
        above ? Math.max(above.lastAddedUs, above.bornUs) : 0,
      );
      for (const [index, holder] of holders.entries()) {
        if (index % ROWS_PER_STEP === 0) yield;
        if (isGone(holder) && !wasDeleted(this.tables, holder.dir, holder)) continue;
        const grave = isGone(holder) ? graveOf(holder, parent, lastAddedUs) : undefined;
        if (grave && graves.push(grave) > MOST_NAMES) {
          throw new Failure(`More than ${MOST_NAMES} names were deleted there. Undelete its directories one by one.`);
        }
        if (holder.type !== S_IFDIR) continue;
        pending.push({ parent: grave ?? holder.ino, dirs: this.directoriesAt(dirs, holder), path: holder.path });
      }
    }
    return graves;
  }

  /** The last holder of each name that is gone, and the directories that are there. */
  *#holders(dirs: readonly number[], path: Bytes): Search<Holder[]> {
    const names = new Set<Bytes>();
    for (const dir of dirs) {
      for (const sql of NAME_PAGES) {
        for (let after = ''; ; yield) {
          const rows = this.tables.catalog.tuples<[name: Bytes, counts: number]>(sql, dir, after);
          for (const [name, counts] of rows) if (counts) names.add(name);
          if (rows.length < ROWS_PER_STEP) break;
          after = lastOf(rows)[0];
        }
      }
    }
    const holders: Holder[] = [];
    for (const name of names) {
      const holder = this.holder(dirs, name, joinPath(path, name));
      if (holder && holders.push(holder) % ROWS_PER_STEP === 0) yield;
    }
    return holders.sort(byName);
  }
}

function graveOf(holder: Holder, parent: number | Grave, lastAddedUs = 0): Grave {
  const top = typeof parent === 'number' ? undefined : (parent.top ?? parent);
  return { ...holder, parent, top, lastAddedUs: top ? lastAddedUs : 0 };
}

/**
 * Of the names below a deleted directory, those that went with it. Nothing marks the start of an `rm -r`, so it is
 * taken to reach back to the last pause, but always as far as some file, as after `rm dir/*` and a later `rmdir`.
 */
function sweptWith(top: Grave, below: readonly Grave[]): Grave[] {
  const swept: Grave[] = [];
  let [startUs, sure] = [top.diedUs, 0];
  for (const grave of below.toSorted((a, b) => b.diedUs - a.diedUs)) {
    if (grave.diedUs <= grave.lastAddedUs) continue;
    if (startUs - grave.diedUs > SWEEP_GAP_US && sure > 0) break;
    swept.push(grave);
    startUs = grave.diedUs;
    if (grave.type !== S_IFDIR && !isScratchName(grave.name)) sure = swept.length;
  }
  // An editor that was closed just before has deleted its own files.
  return swept.filter(({ name }, index) => index < sure || !isScratchName(name));
}

function allSwept(graves: readonly Grave[]): Set<Grave> {
  const trees = new Map<Grave, Grave[]>();
  for (const grave of graves) if (grave.top && !trees.get(grave.top)?.push(grave)) trees.set(grave.top, [grave]);
  return new Set([...trees].flatMap(([top, below]) => sweptWith(top, below)));
}

/** Without `sinceUs`, only what went with the directory above it. Directories come back for what they held. */
function* choose(tables: Tables, graves: readonly Grave[], sinceUs: number | undefined): Search<Finding> {
  const swept = allSwept(graves);
  const chosen = new Set<Deleted>();
  let [earlier, scratch] = [0, 0];
  for (const [index, grave] of graves.entries()) {
    if (index % ROWS_PER_STEP === 0) yield;
    if (sinceUs !== undefined && grave.diedUs <= sinceUs) continue;
    if ((isScratchName(grave.name) && !swept.has(grave)) || replacementOf(tables, grave) !== undefined) {
      scratch += Number(grave.type !== S_IFDIR);
    } else if (sinceUs === undefined && !swept.has(grave)) {
      earlier += Number(grave.type !== S_IFDIR);
    } else {
      for (let up: number | Grave = grave; typeof up !== 'number' && !chosen.has(up); up = up.parent) chosen.add(up);
    }
  }
  return { deleted: graves.filter((grave) => chosen.has(grave)), earlier, scratch };
}

/** Says why a name on the way to the path leads to nothing that can come back. */
function assertPassable(tables: Tables, holder: Holder, isLast: boolean): void {
  const shown = display(holder.path);
  if (isGone(holder) && !wasDeleted(tables, holder.dir, holder)) {
    const [to = ''] = pathsOf(viewAt(tables, holder.diedUs), holder.ino);
    throw new Failure(`${shown} was not deleted, but renamed to ${display(to)}. See \`varve log\`.`);
  }
  if (holder.type === S_IFDIR || (isLast && isGone(holder))) return;
  throw new Failure(
    isLast
      ? `${shown} exists, and undelete replaces nothing. For an earlier version, use \`varve restore --at\` with --to.`
      : `${shown} ${isGone(holder) ? 'was last a file, and' : 'is'} not a directory. Use \`varve restore --at\` with --to.`,
  );
}

/**
 * For a path that is gone: it, as it was last, and the missing directories above it. For a directory that exists: all
 * that was deleted below it. With `sinceUs`, what was deleted after that instant.
 */
export function* findDeleted(tables: Tables, path: Bytes, sinceUs?: number): Search<Finding> {
  const yard = new Graveyard(tables);
  const names = splitPath(path);
  const way: Grave[] = [];
  let [at, dirs, reached]: [number | Grave, number[], Bytes] = [ROOT_INO, [ROOT_INO], ''];
  for (const [index, name] of names.entries()) {
    const holder = yard.holder(dirs, name, (reached = joinPath(reached, name)));
    if (!holder) {
      throw new Failure(
        `The history that is kept knows of no deletion of ${display(path)}. See \`varve log --deleted\`, ` +
          'or `varve snapshot list` for what is older.',
      );
    }
    assertPassable(tables, holder, index === names.length - 1);
    dirs = holder.type === S_IFDIR ? yard.directoriesAt(dirs, holder) : [];
    at = isGone(holder) ? graveOf(holder, at) : holder.ino;
    if (typeof at !== 'number') way.push(at);
  }
  if (typeof at === 'number') return yield* choose(tables, yield* yard.below(at, dirs, reached), sinceUs ?? 0);
  if (at.diedUs <= (sinceUs ?? 0)) return { deleted: [], earlier: 0, scratch: 0 };
  at.top = undefined;
  const found = yield* choose(tables, yield* yard.below(at, dirs, reached), sinceUs);
  return { ...found, deleted: [...way, ...found.deleted] };
}

/** If a name lost what it held at exactly `timeUs`: that, with the instant at which its removal began as `diedUs`. */
export function lostAt(tables: Tables, dir: number, name: Bytes, timeUs: number): Tenure | undefined {
  const [tenure] = tables.entries.tenures(dir, name, timeUs - 1, timeUs, 1);
  if (tenure?.diedUs !== timeUs || timeUs <= tables.counters.horizonUs) return undefined;
  if (tenure.type !== S_IFDIR || !wasDeleted(tables, dir, tenure)) return tenure;
  const top = graveOf({ ...tenure, dir, path: '' }, dir);
  const search = new Graveyard(tables).below(top, [tenure.ino], '');
  let step = search.next();
  while (!step.done) step = search.next();
  return { ...tenure, diedUs: lastOf([top, ...sweptWith(top, step.value)]).diedUs };
}
