// What the ops of pruning do to the catalog. They depend on nothing but their arguments and the catalog.
import type { Hsm } from '../../hsm/index.js';
import { isDirectory, type Inode } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';

/** SQL for a row that ended by the horizon and holds at none of the kept instants. It takes those two, as JSON. */
export const EXPIRED =
  'died <= ? AND NOT EXISTS (SELECT 1 FROM json_each(?) k WHERE k.value >= born AND k.value < died)';

/** A deleted inode's last name stays as long as the inode does: the directories above it decide who may see its past. */
const LAST_NAME = `EXISTS (SELECT 1 FROM inodes i WHERE i.ino = e.ino AND nlink = 0)
  AND NOT EXISTS (SELECT 1 FROM old_entries later WHERE later.ino = e.ino AND later.died > e.died)`;

/** An inode to prune, and what protects its past. */
export interface Target {
  readonly ino: number;
  /** The instants before the horizon that must stay, ascending. */
  readonly kept: readonly number[];
  readonly open: boolean;
}

export interface Fate {
  readonly latest: Inode;
  /** It was deleted by the horizon, and nobody has it open. */
  readonly gone: boolean;
  /** The kept instants at which it existed. */
  readonly instants: readonly number[];
}

export function fateOf({ inodes }: Tables, { ino, kept, open }: Target, horizonUs: number): Fate | undefined {
  const latest = inodes.latest(ino);
  return (
    latest && {
      latest,
      gone: latest.nlink === 0 && latest.bornUs <= horizonUs && !open,
      instants: kept.filter((timeUs) => timeUs < horizonUs && (inodes.at(ino, timeUs)?.nlink ?? 0) > 0),
    }
  );
}

/** The instants whose maps stay when a window is pruned up to `throughUs`. What comes later builds on the last. */
export function keptMaps({ gone, instants }: Fate, throughUs: number, horizonUs: number): number[] {
  const earlier = instants.filter((timeUs) => timeUs <= throughUs);
  return gone && throughUs >= horizonUs ? earlier : [...earlier, throughUs];
}

function holdsOldNames({ catalog }: Tables, dir: number): boolean {
  return catalog.value('SELECT 1 FROM old_entries WHERE dir = ?', dir) !== undefined;
}

/** Forgets an inode's history before the horizon, but for the kept instants, and frees what only that needed. */
export function forgetHistory(hsm: Hsm, tables: Tables, target: Target): void {
  const pending = [target];
  for (const each of pending) {
    const { horizonUs } = tables.counters;
    forgetMaps(hsm, tables, each, tables.windows.all(each.ino), horizonUs);
    for (const ino of forgetRows(tables, each, 0, horizonUs)) pending.push({ ino, kept: target.kept, open: false });
  }
}

/** The first part of `forgetHistory`, for some windows and up to some time. `Windows.compact` explains `later`. */
export function forgetMaps(
  hsm: Hsm,
  tables: Tables,
  target: Target,
  windows: Iterable<number>,
  throughUs: number,
  later?: readonly number[],
): void {
  const { horizonUs } = tables.counters;
  const fate = fateOf(tables, target, horizonUs);
  if (!fate) return;
  const kept = keptMaps(fate, throughUs, horizonUs);
  for (const window of windows) {
    forgetUnreferenced(hsm, tables, tables.windows.compact(target.ino, window, throughUs, kept, later));
  }
}

/**
 * The second part of `forgetHistory`, for the versions, names and attributes that ended in (afterUs, throughUs]. At the
 * horizon an inode that is gone follows them. Returns the deleted directories that stayed only for its sake.
 */
export function forgetRows(tables: Tables, target: Target, afterUs: number, throughUs: number): number[] {
  const { catalog, inodes, indexes } = tables;
  const { ino } = target;
  const { horizonUs } = tables.counters;
  const fate = fateOf(tables, target, horizonUs);
  if (!fate) return [];
  const { latest, gone, instants } = fate;
  const span = [ino, afterUs, throughUs, JSON.stringify(instants)];
  catalog.run(`DELETE FROM old_inodes WHERE ino = ? AND died > ? AND ${EXPIRED}`, ...span);
  if (isDirectory(latest)) {
    catalog.run(
      `DELETE FROM old_entries AS e WHERE dir = ? AND died > ? AND ${EXPIRED} AND NOT (${LAST_NAME})`,
      ...span,
    );
  }
  indexes.pruning(ino, afterUs, throughUs, () =>
    catalog.run(`DELETE FROM xattrs WHERE ino = ? AND died > ? AND ${EXPIRED}`, ...span),
  );
  if (!gone || throughUs < horizonUs) return [];
  // While a snapshot shows the file, its last version stays: it has the latest permissions.
  if (instants.length === 0 && !(isDirectory(latest) && holdsOldNames(tables, ino))) return removeInode(tables, ino);
  if (latest.dataBytes > 0) inodes.put({ ...latest, dataBytes: 0 }, latest);
  return [];
}

export function removeInode(tables: Tables, ino: number): number[] {
  const { catalog, inodes, indexes } = tables;
  inodes.remove(ino);
  indexes.pruning(ino, 0, FOREVER, () => catalog.run('DELETE FROM xattrs WHERE ino = ?', ino));
  catalog.run('DELETE FROM pins WHERE ino = ?', ino);
  const dirs = new Set(catalog.column('DELETE FROM old_entries WHERE ino = ? RETURNING dir', ino));
  return [...dirs].filter((dir) => inodes.latest(dir)?.nlink === 0 && !holdsOldNames(tables, dir));
}

export function forgetUnreferenced(hsm: Hsm, tables: Tables, slices: readonly number[]): void {
  for (const slice of slices) {
    if (tables.catalog.value('SELECT 1 FROM refs WHERE slice = ?', slice) === undefined) hsm.data.forget(slice);
  }
}
