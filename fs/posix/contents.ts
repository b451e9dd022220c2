// Changes to a file's bytes, and the search for its holes.
import { firstOf, lastOf } from '../../base/assert.js';
import { Errno } from '../../base/errors.js';
import { byWindow, endOf, lengthOf, shift, windowOf, within, type Extent } from '../extents.js';
import { timespecOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, type TreeOp } from '../ops.js';
import { requireInode, type Editor } from '../tree.js';
import { extentsOf, type View } from '../view.js';

export function checkSize(size: number): void {
  if (size > LIMITS.fileBytes) throw new Errno('EFBIG');
}

/** The changes that turn [start, end) into a hole, one for each window with data there, and the bytes that go. */
export function punch(view: View, inode: Inode, start: number, end: number): { holes: Extent[]; bytes: number } {
  const data = [...extentsOf(view, inode, start, end)];
  const holes = [...byWindow(data).values()].map((some) => {
    const from = firstOf(some).start;
    return { start: from, length: endOf(lastOf(some)) - from, slice: 0, skip: 0 };
  });
  return { holes, bytes: lengthOf(data) };
}

function rewritten(inode: Inode, size: number, dataChange: number, wallUs: number): TreeOp {
  const now = timespecOf(wallUs);
  return inodeOp({ ...inode, size, dataBytes: inode.dataBytes + dataChange, mtime: now, ctime: now });
}

/** Bytes for one place in a file, within one window. */
export interface Piece {
  readonly start: number;
  readonly bytes: Buffer;
}

/** Makes one change of pieces that do not overlap. Each becomes a slice. */
export function writeSlices(editor: Editor, ino: number, pieces: readonly Piece[], uid: number, timeUs: number): void {
  const inode = requireInode(editor.view, ino);
  let { size } = inode;
  let added = 0;
  for (const { start, bytes } of pieces) {
    const end = start + bytes.length;
    added += bytes.length;
    if (start < inode.size) added -= lengthOf(within(editor.view.window(ino, windowOf(start)), start, end));
    size = Math.max(size, end);
  }
  const opsFor = (first: number): TreeOp[] => [
    ['map', ino, pieces.map(({ start, bytes }, index) => [start, bytes.length, first + index, 0])],
    rewritten(inode, size, added, editor.wallUs(timeUs)),
  ];
  editor.store(
    pieces.map(({ bytes }) => bytes),
    opsFor,
    uid,
    timeUs,
  );
}

export interface Allocation {
  readonly start: number;
  readonly length: number;
  readonly keepSize: boolean;
  readonly zero: boolean;
  /** Sets room aside for the range. Without it, `zero` gives up any that was. */
  readonly reserve?: boolean;
}

/** The change to the file itself: without `zero` this only extends it. */
export function allocate(
  editor: Editor,
  ino: number,
  { start, length, keepSize, zero }: Allocation,
  uid: number,
): void {
  const timeUs = editor.begin();
  const inode = requireInode(editor.view, ino);
  const size = keepSize ? inode.size : Math.max(inode.size, start + length);
  checkSize(size);
  const { holes, bytes } = punch(editor.view, inode, start, zero ? start + length : start);
  editor.commit([mapOp(ino, holes), rewritten(inode, size, -bytes, editor.wallUs(timeUs))], uid, timeUs);
}

export interface Source {
  readonly view: View;
  readonly ino: number;
  readonly start: number;
}

/** Makes a range of one file refer to the slices of another, wherever they are. Returns its length. */
export function share(editor: Editor, from: Source, ino: number, start: number, most: number, uid: number): number {
  const timeUs = editor.begin();
  const source = requireInode(from.view, from.ino);
  const length = Math.min(most, source.size - from.start);
  if (length <= 0) return 0;
  checkSize(start + length);
  const inode = requireInode(editor.view, ino);
  const data = [...extentsOf(from.view, source, from.start, from.start + length)];
  const { holes, bytes } = punch(editor.view, inode, start, start + length);
  const changes = [...holes, ...data.flatMap((extent) => shift(extent, start - from.start))];
  const size = Math.max(inode.size, start + length);
  editor.commit(
    [mapOp(ino, changes), rewritten(inode, size, lengthOf(data) - bytes, editor.wallUs(timeUs))],
    uid,
    timeUs,
  );
  return length;
}

/** Programs take the smallest hole that they can find for the block size, and misjudge one of a single byte. */
const HOLE_BYTES = 4096;

/** A block that holds any data counts as data. */
export function seek(view: View, inode: Inode, from: number, wanted: 'data' | 'hole'): number {
  if (from >= inode.size) throw new Errno('ENXIO');
  if (inode.dataBytes === inode.size) return wanted === 'data' ? from : inode.size;
  const blockOf = (offset: number): number => offset - (offset % HOLE_BYTES);
  let end = from;
  for (const extent of extentsOf(view, inode, blockOf(from))) {
    if (wanted === 'data') return Math.max(from, blockOf(extent.start));
    if (blockOf(extent.start) > end) break;
    end = blockOf(endOf(extent) + HOLE_BYTES - 1);
  }
  if (wanted === 'data') throw new Errno('ENXIO');
  return Math.min(end, inode.size);
}
