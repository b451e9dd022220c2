// Reads SQLite's write-ahead log as a file. SQLite itself takes any damage to it for its end, and says nothing.
import { closeSync, existsSync, fdatasyncSync, openSync, readSync } from 'node:fs';
import { Page, PAGE_BYTES } from './page.js';

export const WAL_HEADER_BYTES = 32;
export const FRAME_HEADER_BYTES = 24;
export const FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES;

export interface WalFrame {
  readonly header: Buffer;
  readonly page: Page;
}

/** Every frame in the file, be it current or left from an earlier use. Each is valid until the next is read. */
export function* walFrames(path: string): Generator<WalFrame> {
  if (!existsSync(path)) return;
  const bytes = Buffer.alloc(FRAME_BYTES);
  const frame = { header: bytes.subarray(0, FRAME_HEADER_BYTES), page: new Page(bytes.subarray(FRAME_HEADER_BYTES)) };
  const fd = openSync(path, 'r');
  try {
    for (let at = WAL_HEADER_BYTES; readSync(fd, bytes, 0, FRAME_BYTES, at) === FRAME_BYTES; at += FRAME_BYTES) {
      yield frame;
    }
  } finally {
    closeSync(fd);
  }
}

/** A killed process may have left a commit unsynced. No later commit may reach the disk before it. */
export function syncWal(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fdatasyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/**
 * Why the log and the database do not belong together, if they do not. SQLite found `commits` commits in the two,
 * and the database alone has `merged`, unless a crash tore its first page.
 */
export function walFault(path: string, commits: number, merged: number | undefined): string | undefined {
  let first: number | undefined;
  for (const { page } of walFrames(path)) {
    if (!page.intact) continue;
    first ??= page.commit;
    // A crash can tear one commit, but the next is begun only once that one is durable.
    if (page.commit > commits + 1)
      return `its write-ahead log breaks off after commit ${commits}, but holds later ones`;
  }
  if (merged === undefined || first === undefined) return undefined;
  if (merged > commits) return 'its write-ahead log is damaged, or older than the file';
  if (merged < commits && first > merged + 1) return 'the file is older than its write-ahead log';
  return undefined;
}

/** The pages that are damaged in the log, each with its commit, as far as the frames beside it tell that. */
export function* damagedFrames(path: string): Generator<{ number: number; commit: number }> {
  let before: { number: number; commit: number | undefined; salts: bigint; endsCommit: boolean } | undefined;
  for (const { header, page } of walFrames(path)) {
    const [number, endsCommit, salts] = [header.readUInt32BE(0), header.readUInt32BE(4) > 0, header.readBigUInt64BE(8)];
    const commit = page.intact ? page.commit : undefined;
    if (before?.salts === salts && !before.endsCommit) {
      if (commit === undefined && before.commit !== undefined) yield { number, commit: before.commit };
      if (commit !== undefined && before.commit === undefined) yield { number: before.number, commit };
    }
    before = { number, commit, salts, endsCommit };
  }
}
