// Bulk I/O past the page cache. Filling that cache costs more than the I/O itself, and pushes out what is worth keeping.
import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { codeOf } from '../../base/errors.js';
import { free } from '../../base/free.js';
import { hugeBuffer } from '../../base/huge-pages.js';
import { addressOf, sys, threadedSys } from '../../base/libc.js';
import { partsBetween, totalLength } from './parts.js';

/** What direct I/O is aligned to on every disk. */
export const PAGE_BYTES = 4096;
/** Less is better left to the page cache. */
export const LEAST_DIRECT_BYTES = 256 * 1024;
export const WINDOW_BYTES = 4 * 2 ** 20;
/** No page is larger, so no page holds both bytes that were written directly and bytes that were not. */
const EDGE_BYTES = 64 * 1024;
const IDLE_MS = 2000;
const RWF_NOWAIT = 8;
/** The magic numbers of ext4 and XFS. Shares and other file systems are not trusted to mix both kinds of write. */
const MIXES_WRITES = new Set([0xef53, 0x58465342]);

const read = promisify(fs.read);
const write = promisify(fs.write);

const probe = { byte: Buffer.allocUnsafeSlow(PAGE_BYTES), vector: Buffer.alloc(16) };
probe.vector.writeBigUInt64LE(addressOf(probe.byte), 0);
probe.vector.writeBigUInt64LE(1n, 8);

/** True also where that cannot be asked. */
export function isCached(fd: number, position: number): boolean {
  return !sys.preadv2 || sys.preadv2(fd, probe.vector, 1, position, RWF_NOWAIT) === 1;
}

/** A second descriptor of the same file, if its file system allows one. */
export function openDirect(fd: number, access: 'read' | 'write'): number | undefined {
  const path = `/proc/self/fd/${fd}`;
  const { O_DIRECT, O_RDONLY, O_WRONLY } = fs.constants;
  try {
    if (access === 'write' && !MIXES_WRITES.has(fs.statfsSync(path).type)) return undefined;
    return fs.openSync(path, O_DIRECT | (access === 'read' ? O_RDONLY : O_WRONLY));
  } catch {
    return undefined;
  }
}

const spares: Buffer[] = [];
let idle: NodeJS.Timeout | undefined;

/** Aligned memory of `WINDOW_BYTES`. */
export function borrowWindow(): Buffer {
  return spares.pop() ?? hugeBuffer(WINDOW_BYTES);
}

export function returnWindow(window: Buffer): void {
  spares.push(window);
  idle ??= setTimeout(() => spares.splice(0).forEach(({ buffer }) => free(buffer as ArrayBuffer)), IDLE_MS).unref();
  idle.refresh();
}

/** Large parts are copied by another thread. */
async function gather(parts: readonly Buffer[], into: Buffer): Promise<void> {
  let at = 0;
  for (const part of parts) {
    if (part.length < EDGE_BYTES) part.copy(into, at);
    else await threadedSys.memcpy(into.subarray(at), part, part.length);
    at += part.length;
  }
}

/** Returns how much it wrote, which is less than all if the disk wants another alignment or is filling up. */
async function writeAligned(
  direct: number,
  parts: readonly Buffer[],
  bytes: number,
  position: number,
): Promise<number> {
  const window = borrowWindow();
  let done = 0;
  try {
    while (done < bytes) {
      const length = Math.min(WINDOW_BYTES, bytes - done);
      await gather(partsBetween(parts, done, done + length), window);
      const { bytesWritten } = await write(direct, window, 0, length, position + done);
      done += bytesWritten;
      if (bytesWritten < length) break;
    }
  } catch (error) {
    if (codeOf(error) !== 'EINVAL') throw error;
  } finally {
    returnWindow(window);
  }
  return done;
}

/**
 * Writes bytes that nobody will read soon, from first to last. `plainly` writes the ends, and all that cannot go
 * directly. Only a sync of `fd` makes either kind durable.
 */
export async function writeBulk(
  fd: number,
  parts: readonly Buffer[],
  position: number,
  plainly: (parts: readonly Buffer[], position: number) => Promise<void>,
): Promise<void> {
  const total = totalLength(parts);
  const start = (EDGE_BYTES - (position % EDGE_BYTES)) % EDGE_BYTES;
  const end = total - ((position + total) % EDGE_BYTES);
  const direct = end - start >= LEAST_DIRECT_BYTES ? openDirect(fd, 'write') : undefined;
  if (direct === undefined) return plainly(parts, position);
  try {
    if (start > 0) await plainly(partsBetween(parts, 0, start), position);
    const done = start + (await writeAligned(direct, partsBetween(parts, start, end), end - start, position + start));
    if (done < total) await plainly(partsBetween(parts, done, total), position + done);
  } finally {
    fs.closeSync(direct);
  }
}

/** Fills the start of `into` from the disk itself. Returns how much: an ordinary read tells why it is not all. */
export async function readBulk(fd: number, into: Buffer, position: number): Promise<number> {
  const direct = into.length >= LEAST_DIRECT_BYTES ? openDirect(fd, 'read') : undefined;
  if (direct === undefined) return 0;
  const window = borrowWindow();
  let done = 0;
  try {
    while (done < into.length) {
      const skip = (position + done) % PAGE_BYTES;
      const length = Math.min(WINDOW_BYTES, Math.ceil((skip + into.length - done) / PAGE_BYTES) * PAGE_BYTES);
      const { bytesRead } = await read(direct, window, 0, length, position + done - skip).catch(() => ({
        bytesRead: 0,
      }));
      const count = Math.min(bytesRead - skip, into.length - done);
      if (count <= 0) break;
      await threadedSys.memcpy(into.subarray(done), window.subarray(skip), count);
      done += count;
    }
  } finally {
    returnWindow(window);
    fs.closeSync(direct);
  }
  return done;
}
