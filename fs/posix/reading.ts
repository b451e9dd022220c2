// Reads a range of a file from the slices that it maps to.
import { asError, Corruption } from '../../base/errors.js';
import type { Hsm, Reading } from '../../hsm/index.js';
import { endOf, windowOf } from '../extents.js';
import type { Inode } from '../inode.js';
import { requireInode } from '../tree.js';
import { extentsOf, type View } from '../view.js';

function* slicesOf(view: View, inode: Inode): Generator<number> {
  for (const { slice } of extentsOf(view, inode)) yield slice;
}

/** Fills as much of `into` as the file has. It returns a promise only if it must wait for the archive. */
export function readFile(
  hsm: Hsm,
  view: View,
  ino: number,
  offset: number,
  into: Buffer,
  signal?: () => AbortSignal,
  reading?: Reading,
): number | Promise<number> {
  const inode = requireInode(view, ino);
  const length = Math.max(0, Math.min(into.length, inode.size - offset));
  const waits: Promise<boolean>[] = [];
  const awaited: number[] = [];
  let filled = 0;
  try {
    for (const extent of extentsOf(view, inode, offset, offset + length)) {
      const from = extent.start - offset;
      if (from > filled) into.fill(0, filled, from);
      filled = endOf(extent) - offset;
      const done = hsm.data.read(extent.slice, extent.skip, into.subarray(from, filled), signal, reading);
      if (done === false) throw new Corruption(`The catalog has no slice ${extent.slice}. Run \`varve check\`.`);
      if (done === true) continue;
      waits.push(done);
      awaited.push(extent.slice);
    }
  } catch (error) {
    if (waits.length === 0) throw error;
    waits.push(Promise.reject(asError(error)));
  }
  if (length > filled) into.fill(0, filled, length);
  if (waits.length === 0) return length;
  const file = { name: `${ino} ${inode.bornUs}`, slices: () => slicesOf(view, inode) };
  const unwatch = hsm.data.restoreWith(awaited, file, signal);
  // Every piece is awaited even after one has failed, as each writes to `into`.
  return Promise.allSettled(waits).then((results) => {
    unwatch();
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    const whole = results.every((result) => result.status === 'fulfilled' && result.value);
    // A slice can only have been forgotten because the file changed, so reading again finds what replaced it.
    return whole ? length : readFile(hsm, view, ino, offset, into, signal, reading);
  });
}

/** How much of `length` bytes from `offset` can be read before the archive is needed. */
export function bytesAtHand(hsm: Hsm, view: View, ino: number, offset: number, length: number): number {
  for (const extent of extentsOf(view, requireInode(view, ino), offset, offset + length)) {
    const usable = Math.max(0, hsm.data.bytesAtHand(extent.slice) - extent.skip);
    if (usable < extent.length) return extent.start + usable - offset;
  }
  return length;
}

/** Looks at the start, the middle and the end of a file, so that its size does not matter. */
export function seemsCold(hsm: Hsm, view: View, { ino, size, dataBytes }: Inode): boolean {
  const isCold = (index: number): boolean => {
    const extent = view.window(ino, index).at(-1);
    return extent !== undefined && !hsm.data.get(extent.slice)?.disk;
  };
  const last = windowOf(size - 1);
  return dataBytes > 0 && (isCold(last) || (last > 0 && (isCold(0) || isCold(Math.floor(last / 2)))));
}

/** Has the disk start on a range that is about to be read. */
export function prefetchFile(hsm: Hsm, view: View, ino: number, start: number, end: number): void {
  for (const { slice, skip, length } of extentsOf(view, requireInode(view, ino), start, end)) {
    hsm.data.prefetch(slice, skip, length);
  }
}
