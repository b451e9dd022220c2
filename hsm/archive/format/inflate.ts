// Decompresses zstd only if its frame shows that the result is near the expected size. See RFC 8878.
import { decompress } from '@mongodb-js/zstd';

const MAGIC = 0xfd2fb528;
const LARGEST_BLOCK_BYTES = 128 * 1024;
const LARGEST_WINDOW_BYTES = 2 ** 23;
const BLOCK = { raw: 0, repeated: 1, compressed: 2 };
/** A compressed block does not give its size, and an encoder need not fill it. */
const SLACK = 4;

/** The most that one whole frame can give. Infinity for anything else. */
export function mostInflatedBytes(frame: Buffer): number {
  if (frame.length < 9 || frame.readUInt32LE(0) !== MAGIC) return Infinity;
  const flags = frame.readUInt8(4);
  const [sizeFlag, hasWindow, hasChecksum] = [flags >> 6, (flags & 0x20) === 0, (flags & 4) !== 0];
  const sizeBytes = sizeFlag === 0 ? Number(!hasWindow) : 2 ** sizeFlag;
  let at = 5 + Number(hasWindow) + sizeBytes;
  if ((flags & 3) !== 0 || sizeBytes > 4 || at > frame.length) return Infinity;
  // The decoder sets aside a window before it reads a block.
  const windowBytes = hasWindow ? 2 ** (10 + (frame.readUInt8(5) >> 3)) : frame.readUIntLE(5, sizeBytes);
  if (windowBytes > LARGEST_WINDOW_BYTES) return Infinity;

  let most = 0;
  for (let last = false; !last;) {
    if (at + 3 > frame.length) return Infinity;
    const head = frame.readUIntLE(at, 3);
    const [kind, size] = [(head >> 1) & 3, head >> 3];
    last = (head & 1) === 1;
    most += kind === BLOCK.raw || kind === BLOCK.repeated ? size : LARGEST_BLOCK_BYTES;
    at += 3 + (kind === BLOCK.repeated ? 1 : size);
  }
  return at + (hasChecksum ? 4 : 0) === frame.length ? most : Infinity;
}

/** Undefined unless the frame holds exactly that many bytes. */
export async function inflate(frame: Buffer, expectedBytes: number): Promise<Buffer | undefined> {
  if (mostInflatedBytes(frame) > SLACK * expectedBytes + LARGEST_BLOCK_BYTES) return undefined;
  const plain = await decompress(frame).catch(() => undefined);
  return plain?.length === expectedBytes ? plain : undefined;
}
