// Extent arithmetic. Pure.
import { Corruption } from '../base/errors.js';

/** A file's map is kept per window of this size, so that no read or write looks at more than its own windows. */
export const WINDOW_BYTES = 2 ** 20;

/** `length` bytes of a file from `start` are those of a slice from `skip`. It never crosses a window's edge. */
export interface Extent {
  readonly start: number;
  readonly length: number;
  /** 0 stands for a hole, in a change but never in a map. */
  readonly slice: number;
  readonly skip: number;
}

export function windowOf(offset: number): number {
  return Math.floor(offset / WINDOW_BYTES);
}

export function endOf(extent: Extent): number {
  return extent.start + extent.length;
}

/** The part of an extent that lies in [start, end), which must not be empty. */
export function clip(extent: Extent, start: number, end: number): Extent {
  const from = Math.max(start, extent.start);
  const length = Math.min(end, endOf(extent)) - from;
  if (length === extent.length) return extent;
  return { start: from, length, slice: extent.slice, skip: extent.skip + from - extent.start };
}

/** The index of the first extent of a map that ends after `offset`. */
function firstAfter(map: readonly Extent[], offset: number): number {
  let low = 0;
  for (let high = map.length; low < high;) {
    const middle = (low + high) >>> 1;
    const extent = map[middle];
    if (extent && endOf(extent) > offset) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** What a map, which is sorted and has no overlaps, holds in [start, end). */
export function within(map: readonly Extent[], start: number, end: number): Extent[] {
  const found: Extent[] = [];
  for (let at = firstAfter(map, start); start < end && at < map.length; at++) {
    const extent = map[at];
    if (!extent || extent.start >= end) break;
    found.push(clip(extent, start, end));
  }
  return found;
}

/** Each of this many changes may move the whole map in memory. More are sorted out among themselves first. */
const MOST_SPLICES = 8;

/** Lays one sorted list without overlaps over another, in one pass. Holes are kept. */
function overlay(under: readonly Extent[], over: readonly Extent[]): Extent[] {
  const laid: Extent[] = [];
  let [at, from] = [0, 0];
  const showUntil = (end: number): void => {
    for (let extent = under[at]; extent && extent.start < end && from < end; extent = under[++at]) {
      if (endOf(extent) > from) laid.push(clip(extent, from, end));
      if (endOf(extent) > end) break;
    }
  };
  for (const extent of over) {
    showUntil(extent.start);
    laid.push(extent);
    from = endOf(extent);
  }
  showUntil(Infinity);
  return laid;
}

/** What changes come to together: sorted, without overlaps, and with their holes. */
function flatten(changes: readonly Extent[]): readonly Extent[] {
  const half = changes.length >>> 1;
  return half === 0 ? changes : overlay(flatten(changes.slice(0, half)), flatten(changes.slice(half)));
}

/** The map with changes laid over it, in order. */
export function paint(map: readonly Extent[], changes: readonly Extent[]): Extent[] {
  if (changes.length > MOST_SPLICES) return overlay(map, flatten(changes)).filter(({ slice }) => slice !== 0);
  const painted = [...map];
  for (const change of changes) {
    const end = endOf(change);
    const from = firstAfter(painted, change.start);
    let to = from;
    while (to < painted.length && (painted[to]?.start ?? end) < end) to++;
    const first = to > from ? painted[from] : undefined;
    const last = to > from ? painted[to - 1] : undefined;
    const pieces: Extent[] = [];
    if (first && first.start < change.start) pieces.push(clip(first, 0, change.start));
    if (change.slice !== 0) pieces.push(change);
    if (last && endOf(last) > end) pieces.push(clip(last, end, Infinity));
    painted.splice(from, to - from, ...pieces);
  }
  return painted;
}

/** The same bytes at another place in a file, cut where they now cross the edge of a window. */
export function shift(extent: Extent, distance: number): Extent[] {
  const moved = { ...extent, start: extent.start + distance };
  const edge = (windowOf(moved.start) + 1) * WINDOW_BYTES;
  return endOf(moved) <= edge ? [moved] : [clip(moved, 0, edge), clip(moved, edge, Infinity)];
}

export function lengthOf(extents: readonly Extent[]): number {
  return extents.reduce((sum, extent) => sum + extent.length, 0);
}

export function byWindow(extents: readonly Extent[]): Map<number, Extent[]> {
  const windows = new Map<number, Extent[]>();
  for (const extent of extents) {
    const index = windowOf(extent.start);
    if (!windows.get(index)?.push(extent)) windows.set(index, [extent]);
  }
  return windows;
}

export type ExtentFields = [start: number, length: number, slice: number, skip: number];

export function toExtentFields({ start, length, slice, skip }: Extent): ExtentFields {
  return [start, length, slice, skip];
}

export function fromExtentFields([start, length, slice, skip]: ExtentFields): Extent {
  return { start, length, slice, skip };
}

export const ENCODED_BYTES = 15;

export function encodeExtents(extents: readonly Extent[]): Buffer {
  const bytes = Buffer.allocUnsafe(extents.length * ENCODED_BYTES);
  let at = 0;
  for (const { start, length, slice, skip } of extents) {
    at = bytes.writeUIntLE(start % WINDOW_BYTES, at, 3);
    at = bytes.writeUIntLE(length, at, 3);
    at = bytes.writeUIntLE(skip, at, 3);
    at = bytes.writeUIntLE(slice, at, 6);
  }
  return bytes;
}

export function decodeExtents(bytes: Buffer, window: number): Extent[] {
  if (bytes.length % ENCODED_BYTES !== 0) throw new Corruption('Malformed map: it ends inside an extent');
  const extents: Extent[] = [];
  for (let at = 0; at < bytes.length; at += ENCODED_BYTES) {
    const start = window * WINDOW_BYTES + bytes.readUIntLE(at, 3);
    const length = bytes.readUIntLE(at + 3, 3);
    if (length === 0 || windowOf(start) !== window || windowOf(start + length - 1) !== window) {
      throw new Corruption('Malformed map: an extent is empty or leaves its window');
    }
    extents.push({ start, length, slice: bytes.readUIntLE(at + 9, 6), skip: bytes.readUIntLE(at + 6, 3) });
  }
  return extents;
}
