// Follows the checksums of a write-ahead log past the small damage at which SQLite stops.
import { closeSync, openSync, readSync } from 'node:fs';
import { corrected, nearlyEqual } from './correct.js';
import { HEADER, type Page } from './page.js';
import { FRAME_BYTES, FRAME_HEADER_BYTES, WAL_HEADER_BYTES, walFrames } from './wal.js';

const SUM_BYTES = 8;

/** What the whole commits in a log come to. */
export interface WalChain {
  /** The numbers of its first and its last commit. */
  readonly first: number;
  readonly last: number;
  /** Where the latest version of each page lies in the file. */
  readonly offsets: ReadonlyMap<number, number>;
}

/** SQLite's running checksum, which a frame's header stores in big-endian words. */
function summed(before: Buffer, ...parts: readonly Buffer[]): Buffer {
  let [first, second] = [before.readInt32BE(0), before.readInt32BE(4)];
  for (const part of parts) {
    for (let at = 0; at < part.length; at += 8) {
      first = (first + part.readInt32LE(at) + second) | 0;
      second = (second + part.readInt32LE(at + 4) + first) | 0;
    }
  }
  const sum = Buffer.alloc(SUM_BYTES);
  sum.writeInt32BE(first, 0);
  sum.writeInt32BE(second, 4);
  return sum;
}

/** The sum that the first frame starts from. Either the stored one or the bytes that it covers may be damaged. */
function seeds(path: string): Buffer[] {
  const header = Buffer.alloc(WAL_HEADER_BYTES);
  const fd = openSync(path, 'r');
  try {
    readSync(fd, header, 0, WAL_HEADER_BYTES, 0);
  } finally {
    closeSync(fd);
  }
  return [header.subarray(-SUM_BYTES), summed(Buffer.alloc(SUM_BYTES), header.subarray(0, -SUM_BYTES))];
}

/** How a frame goes on from one of the sums before it. `pages` is the catalog's length, if the frame ends a commit. */
function link(before: readonly Buffer[], header: Buffer, page: Page, length: number) {
  const stored = header.subarray(-SUM_BYTES);
  const choices = [...new Set([header.readUInt32BE(4), 0, length])].flatMap((pages) => {
    const fields = Buffer.alloc(8);
    fields.writeUInt32BE(page.number, 0);
    fields.writeUInt32BE(pages, 4);
    return before.map((sum) => ({ pages, sum: summed(sum, fields, page.bytes) }));
  });
  return choices.find(({ sum }) => sum.equals(stored)) ?? choices.find(({ sum }) => nearlyEqual(sum, stored));
}

/** Undefined if the log holds no whole commit. */
export function walChain(path: string): WalChain | undefined {
  const [offsets, pending] = [new Map<number, number>(), new Map<number, number>()];
  let sums: Buffer[] | undefined;
  let first: number | undefined;
  let last: number | undefined;
  let length = 0;
  let offset = WAL_HEADER_BYTES + FRAME_HEADER_BYTES;
  for (const frame of walFrames(path)) {
    const page = frame.page.intact ? frame.page : corrected(frame.page);
    first ??= page?.commit;
    if (!page || page.commit !== (last === undefined ? first : last + 1)) break;
    if (page.number === 1) length = page.bytes.readUInt32BE(HEADER.pageCount);
    const found = link(sums ?? seeds(path), frame.header, page, length);
    if (!found) break;
    sums = [found.sum];
    pending.set(page.number, offset);
    offset += FRAME_BYTES;
    if (found.pages === 0) continue;
    for (const [number, at] of pending) offsets.set(number, at);
    pending.clear();
    last = page.commit;
  }
  return first === undefined || last === undefined ? undefined : { first, last, offsets };
}
