// The checksums of slices and of their blocks.
import { crc32 } from '@node-rs/crc32';

export const BLOCK_BYTES = 4096;

export function checksum(bytes: Uint8Array, seed = 0): number {
  return crc32(bytes, seed);
}

/**
 * The CRC of each prefix that ends at a block boundary or at the end. Any run of blocks can be checked in one pass,
 * starting from the sum before it, and the last sum is the CRC of the whole.
 */
export function runningSums(bytes: Buffer): Buffer {
  const sums = Buffer.allocUnsafe(4 * Math.ceil(bytes.length / BLOCK_BYTES));
  let sum = 0;
  for (let at = 0, out = 0; at < bytes.length; at += BLOCK_BYTES, out += 4) {
    sum = crc32(new Uint8Array(bytes.buffer, bytes.byteOffset + at, Math.min(BLOCK_BYTES, bytes.length - at)), sum);
    sums.writeUInt32LE(sum, out);
  }
  return sums;
}

export function wholeSum(sums: Buffer): number {
  return sums.readUInt32LE(sums.length - 4);
}

/** `blocks` starts at byte `start` of a slice, a multiple of the block size, and ends at a boundary or at its end. */
export function blocksMatch(blocks: Buffer, start: number, sums: Buffer): boolean {
  const first = start / BLOCK_BYTES;
  const last = Math.ceil((start + blocks.length) / BLOCK_BYTES) - 1;
  return crc32(blocks, first === 0 ? 0 : sums.readUInt32LE(4 * (first - 1))) === sums.readUInt32LE(4 * last);
}
