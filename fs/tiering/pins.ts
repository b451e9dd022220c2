// Pins, which keep a file's data in the cache.
import { footprint } from '../../hsm/index.js';
import type { Core } from '../core.js';
import type { FsOp } from '../ops.js';

export function isPinned({ tables }: Core, ino: number): boolean {
  return tables.catalog.value('SELECT 1 FROM pins WHERE ino = ?', ino) !== undefined;
}

/** What the pinned files that still have a name take in the cache. */
export function pinnedBytes({ tables }: Core): number {
  tables.inodes.save();
  const sizes = tables.catalog.column('SELECT data_bytes FROM pins CROSS JOIN inodes USING (ino) WHERE nlink > 0');
  return sizes.reduce((sum, size) => sum + footprint(size), 0);
}

export function setPinned(fs: Core, inos: readonly number[], pinned: boolean): void {
  const changed = inos.filter((ino) => isPinned(fs, ino) !== pinned);
  if (changed.length > 0) fs.hsm.journal.commit([['pin', changed, pinned ? 1 : 0] satisfies FsOp]);
}
