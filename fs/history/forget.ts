// What the `prune` op does to the catalog. It depends on nothing but its arguments and the catalog.
import type { Hsm } from '../../hsm/hsm.js';
import type { Tables } from '../tables/tables.js';

/** SQL for a row that ended by the horizon and holds at none of the kept instants. It takes those two, as JSON. */
export const EXPIRED =
  'died <= ? AND NOT EXISTS (SELECT 1 FROM json_each(?) k WHERE k.value >= born AND k.value < died)';

/** Forgets an inode's history before the horizon, but for the `kept` instants. Returns the slices that it let go. */
export function pruneInode(tables: Tables, ino: number, kept: readonly number[], open: boolean): number[] {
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
  catalog.run(`DELETE FROM old_entries WHERE dir = ? AND ${EXPIRED}`, ino, ...expired);
  catalog.run(`DELETE FROM xattrs WHERE ino = ? AND ${EXPIRED}`, ino, ...expired);
  // While a snapshot shows the file, its last version stays: it has the latest permissions.
  if (gone && instants.length === 0) {
    inodes.remove(ino);
    catalog.run('DELETE FROM xattrs WHERE ino = ?', ino);
    catalog.run('DELETE FROM pins WHERE ino = ?', ino);
  }
  return released.flat();
}

export function forgetUnreferenced(hsm: Hsm, tables: Tables, slices: readonly number[]): void {
  for (const slice of slices) {
    if (tables.catalog.value('SELECT 1 FROM refs WHERE slice = ?', slice) === undefined) hsm.slices.forget(slice);
  }
}
