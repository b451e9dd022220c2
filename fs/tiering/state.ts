// Where a file's bytes are.
import type { Copy, Slice } from '../../hsm/index.js';
import { windowOf, type Extent } from '../extents.js';
import type { Inode } from '../inode.js';
import { extentsOf, type View } from '../view.js';

export const STATES = ['resident', 'archived', 'partial', 'released', 'lost'] as const;
export type State = (typeof STATES)[number];

/** The part of `hsm` that a state is worked out from; it can also be read from a catalog snapshot. */
export interface Locations {
  slice(id: number): Slice | undefined;
  goodCopies(segment: number): readonly Copy[];
}

export interface FileState {
  readonly state: State;
  /** Holes count as online, unless the file is released. */
  readonly onlineBytes: number;
  readonly unarchivedBytes: number;
  /** The fewest good copies that any of its bytes has in the archive. */
  readonly copies: number;
  readonly cartridges: readonly string[];
}

/**
 * A file without data, being empty or all holes, has nothing to archive and so counts as archived. Given a sample of
 * its extents, the state is that of the sample.
 */
export function stateOf(
  locations: Locations,
  view: View,
  inode: Inode,
  extents: Iterable<Extent> = extentsOf(view, inode),
): FileState {
  let [total, offline, unarchived, lost, copies] = [0, 0, 0, false, Infinity];
  const cartridges = new Set<string>();
  for (const { slice: id, length } of extents) {
    total += length;
    const slice = locations.slice(id);
    const good = slice?.segment === undefined ? [] : locations.goodCopies(slice.segment);
    const onDisk = slice?.disk?.damaged === 0;
    if (!onDisk) offline += length;
    if (good.length === 0) unarchived += length;
    lost ||= !onDisk && good.length === 0;
    copies = Math.min(copies, good.length);
    for (const { label } of good) cartridges.add(label);
  }
  const released = offline > 0 && offline === total;
  return {
    state: lost ? 'lost' : released ? 'released' : offline > 0 ? 'partial' : unarchived > 0 ? 'resident' : 'archived',
    onlineBytes: released ? 0 : inode.size - offline,
    unarchivedBytes: unarchived,
    copies: copies === Infinity ? 0 : copies,
    cartridges: [...cartridges].sort(),
  };
}

const WINDOWS_SAMPLED = 64;

/**
 * Whether reading all of it would need the archive. It is asked for each file of a listing, so a large file is judged
 * by windows spread evenly from its first to its last.
 */
export function isOffline(locations: Locations, view: View, inode: Inode): boolean {
  const last = inode.dataBytes === 0 ? -1 : windowOf(inode.size - 1);
  const count = Math.min(last + 1, WINDOWS_SAMPLED);
  return Array.from({ length: count }, (_, index) => Math.floor((index * last) / Math.max(1, count - 1))).some(
    (from) => {
      const map = view.window(inode.ino, view.nextWindow(inode.ino, from) ?? from);
      return map.some(({ slice }) => locations.slice(slice)?.disk?.damaged !== 0);
    },
  );
}
