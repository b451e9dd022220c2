// What the `prune` op does to the catalog. It depends on nothing but its arguments and the catalog.
import type { Hsm } from '../../hsm/hsm.js';
import { isDirectory } from '../inode.js';
import type { Tables } from '../tables/tables.js';

/** SQL for a row that ended by the horizon and holds at none of the kept instants. It takes those two, as JSON. */
export const EXPIRED =
  'died <= ? AND NOT EXISTS (SELECT 1 FROM json_each(?) k WHERE k.value >= born AND k.value < died)';

/** A deleted inode's last name stays as long as the inode does: the directories above it decide who may see its past. */
const LAST_NAME = `EXISTS (SELECT 1 FROM inodes i WHERE i.ino = e.ino AND nlink = 0)
  AND NOT EXISTS (SELECT 1 FROM old_entries later WHERE later.ino = e.ino AND later.died > e.died)`;

function holdsOldNames({ catalog }: Tables, dir: number): boolean {
  return catalog.value('SELECT 1 FROM old_entries WHERE dir = ?', dir) !== undefined;
}

/** Forgets an inode's history before the horizon, but for the `kept` instants, and frees what only that needed. */
export function forgetHistory(hsm: Hsm, tables: Tables, start: number, kept: readonly number[], open: boolean): void {
  const { catalog, inodes, indexes } = tables;
  const pending = [start];
  for (const ino of pending) {
    indexes.pruning(ino, () => forgetUnreferenced(hsm, tables, pruneInode(tables, ino, kept, open && ino === start)));
    if (inodes.latest(ino)) continue;
    for (const dir of new Set(catalog.column('DELETE FROM old_entries WHERE ino = ? RETURNING dir', ino))) {
      if (inodes.latest(dir)?.nlink === 0 && !holdsOldNames(tables, dir)) pending.push(dir);
    }
  }
}

/** Returns the slices that it let go. */
function pruneInode(tables: Tables, ino: number, kept: readonly number[], open: boolean): number[] {
  const { catalog, inodes, windows } = tables;
  const { horizonUs } = tables.counters;
  const latest = inodes.latest(ino);
  if (!latest) return [];
  const gone = latest.nlink === 0 && latest.bornUs <= horizonUs && !open;
  const instants = kept.filter((timeUs) => timeUs < horizonUs && (inodes.at(ino, timeUs)?.nlink ?? 0) > 0);
  const expired = [horizonUs, JSON.stringify(instants)];

  const released: number[][] = [];
  for (let window = windows.next(ino, 0); window !== undefined; window = windows.next(ino, window + 1)) {
    released.push(windows.compact(ino, window, horizonUs, gone ? instants : [...instants, horizonUs]));
  }
  catalog.run(`DELETE FROM old_inodes WHERE ino = ? AND ${EXPIRED}`, ino, ...expired);
  if (isDirectory(latest)) {
    inodes.save();
    catalog.run(`DELETE FROM old_entries AS e WHERE dir = ? AND ${EXPIRED} AND NOT (${LAST_NAME})`, ino, ...expired);
  }
  catalog.run(`DELETE FROM xattrs WHERE ino = ? AND ${EXPIRED}`, ino, ...expired);
  // While a snapshot shows the file, its last version stays: it has the latest permissions.
  if (gone && instants.length === 0 && !(isDirectory(latest) && holdsOldNames(tables, ino))) {
    inodes.remove(ino);
    catalog.run('DELETE FROM xattrs WHERE ino = ?', ino);
    catalog.run('DELETE FROM pins WHERE ino = ?', ino);
  } else if (gone && latest.dataBytes > 0) inodes.put({ ...latest, dataBytes: 0 }, false);
  return released.flat();
}

export function forgetUnreferenced(hsm: Hsm, tables: Tables, slices: readonly number[]): void {
  for (const slice of slices) {
    if (tables.catalog.value('SELECT 1 FROM refs WHERE slice = ?', slice) === undefined) hsm.slices.forget(slice);
  }
}
