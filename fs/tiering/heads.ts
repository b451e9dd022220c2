// Finds which bytes of a slice are the start of a file.
import { WINDOW_BYTES, within } from '../extents.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';

/** How much of a slice, from its start, covers all that it gives to the first `keepBytes` of any present file. */
export function headBytesOf({ catalog, inodes, windows }: Tables, slice: number, keepBytes: number): number {
  const sql = 'SELECT ino, win FROM refs WHERE slice = ? AND ino > 0 AND win < ?';
  let bytes = 0;
  for (const [ino, window] of catalog.tuples<[number, number]>(sql, slice, Math.ceil(keepBytes / WINDOW_BYTES))) {
    if (!inodes.latest(ino)?.nlink) continue;
    for (const extent of within(windows.at(ino, window, FOREVER), 0, keepBytes)) {
      if (extent.slice === slice) bytes = Math.max(bytes, extent.skip + extent.length);
    }
  }
  return bytes;
}
