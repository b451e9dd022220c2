// Memory for bulk I/O. A huge page is one piece to a disk, and is pinned in one step, where the same bytes in small
// pages are 512 pieces. On a virtual disk that makes direct reads several times as fast.
import { addressOf, sys } from './libc.js';

export const HUGE_PAGE_BYTES = 2 ** 21;
const MADV = { hugePage: 14, collapse: 25 };

/** For memory that was just allocated, and is about to be filled. */
export function preferHugePages(buffer: Buffer): void {
  const start = Number(-addressOf(buffer) & BigInt(HUGE_PAGE_BYTES - 1));
  const pages = Math.floor((buffer.length - start) / HUGE_PAGE_BYTES);
  if (pages > 0) sys.madvise(buffer.subarray(start), pages * HUGE_PAGE_BYTES, MADV.hugePage);
}

/** It starts on a page boundary, is not cleared, and has huge pages if the kernel has some to give. */
export function hugeBuffer(lengthBytes: number): Buffer {
  const wholeBytes = Math.ceil(lengthBytes / HUGE_PAGE_BYTES) * HUGE_PAGE_BYTES;
  const room = Buffer.allocUnsafeSlow(wholeBytes + HUGE_PAGE_BYTES);
  const start = Number(-addressOf(room) & BigInt(HUGE_PAGE_BYTES - 1));
  const buffer = room.subarray(start, start + lengthBytes);
  sys.madvise(buffer, wholeBytes, MADV.hugePage);
  // Memory that was in use before has its small pages still.
  sys.madvise(buffer, wholeBytes, MADV.collapse);
  return buffer;
}
