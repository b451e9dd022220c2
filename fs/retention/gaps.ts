// Tells a file that did not exist at an instant from one whose version of that instant may have been forgotten.
import { joinPath } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import type { Inode } from '../inode.js';
import type { Link } from '../tables/entries.js';
import { directoryPath } from '../view.js';
import { retentionOf } from './retention.js';

/** For a name of the present that the tree of `timeUs` lacks: whether that proves nothing. */
export function mayBeForgotten(
  fs: FileSystem,
  { dir, name }: Link,
  { ino, createdUs }: Inode,
  timeUs: number,
): boolean {
  const { tables, timeline, present } = fs;
  const { purgedUs, thinnedUs } = tables.counters;
  if (Math.max(purgedUs, thinnedUs) <= timeUs) return false;
  if (createdUs <= timeUs && !tables.inodes.at(ino, timeUs)) return true;
  const retention = retentionOf(fs);
  const { rules } = retention;
  const retentionMs = rules.of(joinPath(directoryPath(present.view, dir) ?? '', name));
  if (!rules.shorterMs.includes(retentionMs) || timeline.snapshots().some((some) => some.timeUs === timeUs))
    return false;
  return retentionMs === 0 || timeUs < retention.reachUs(retentionMs);
}
