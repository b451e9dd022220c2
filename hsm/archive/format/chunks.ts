// The work on a segment's bytes: compressing, encrypting and checking its chunks. It runs on any thread, so all that it
// takes and gives is plain data.
import { compress } from '@mongodb-js/zstd';
import { preferHugePages } from '../../../base/huge-pages.js';
import { runningSums, wholeSum } from '../../checksum.js';
import { SegmentCipher, TAG_BYTES } from './cipher.js';
import { inflate } from './inflate.js';
import { seemsCompressible } from './sample.js';

export interface Span {
  readonly start: number;
  readonly length: number;
}

export interface Packing {
  readonly room: ArrayBuffer;
  /** Where each chunk's plain bytes are in `room`. Space for a tag follows each. */
  readonly chunks: readonly Span[];
  readonly compress: boolean;
  readonly key: Uint8Array | undefined;
}

export interface Packed {
  readonly room: ArrayBuffer;
  /** Each begins where its plain bytes did. */
  readonly chunks: readonly (Span & { readonly compressed: boolean })[];
}

/** For each chunk: whether it is compressed, its stored length, and the id, length and CRC of each slice in it. */
export type Summary = [compressed: 0 | 1, length: number, slices: [id: number, length: number, crc: number][]][];

export interface Unpacking {
  /** It is left as it is. */
  readonly body: Uint8Array;
  readonly summaryBytes: number;
  readonly summary: Summary;
  readonly key: Uint8Array | undefined;
}

export interface Unpacked {
  readonly body: Uint8Array;
  /** The chunks that are not stored as they are, end to end. */
  readonly plain: ArrayBuffer;
  /** The running sums of all slices, end to end. */
  readonly sums: ArrayBuffer;
  /** Those that passed their check. */
  readonly slices: readonly [
    id: number,
    isInBody: boolean,
    start: number,
    length: number,
    sumsStart: number,
    sumsLength: number,
  ][];
  readonly intact: boolean;
}

/** A higher one would be slower than a drive. */
const ZSTD_LEVEL = 1;
const WORTHWHILE_RATIO = 0.95;

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Not cleared, and shared with no other buffer, so that it can go to another thread. */
export function newRoom(lengthBytes: number): ArrayBuffer {
  const room = Buffer.allocUnsafeSlow(lengthBytes);
  preferHugePages(room);
  return room.buffer;
}

export function plainBytes([, , slices]: Summary[number]): number {
  return slices.reduce((sum, [, length]) => sum + length, 0);
}

/** Each chunk takes the place of its plain bytes. `pause` is awaited between chunks. */
export async function pack({ room, chunks, key, ...how }: Packing, pause?: () => Promise<void>): Promise<Packed> {
  const cipher = key && new SegmentCipher(key);
  const packed: Packed['chunks'][number][] = [];
  for (const { start, length: plainLength } of chunks) {
    if (packed.length > 0) await pause?.();
    const plain = Buffer.from(room, start, plainLength);
    const squeezed = how.compress && seemsCompressible(plain) ? await compress(plain, ZSTD_LEVEL) : undefined;
    const compressed = squeezed !== undefined && squeezed.length <= plainLength * WORTHWHILE_RATIO;
    const length = (compressed ? squeezed.copy(plain) : plainLength) + (cipher ? TAG_BYTES : 0);
    cipher?.sealInPlace(packed.length + 1, Buffer.from(room, start, length));
    packed.push({ start, length, compressed });
  }
  return { room, chunks: packed };
}

/** Fills `into`, unless the chunk is damaged. */
async function restore(
  stored: Buffer,
  into: Buffer,
  compressed: boolean,
  open: ((into: Buffer) => boolean) | undefined,
): Promise<boolean> {
  if (!compressed) return open?.(into) ?? false;
  const frame = open ? Buffer.allocUnsafe(Math.max(0, stored.length - TAG_BYTES)) : stored;
  const plain = open?.(frame) === false ? undefined : await inflate(frame, into.length);
  plain?.copy(into);
  return plain !== undefined;
}

/** Damage to a chunk costs at most that chunk's slices. `pause` is awaited between chunks. */
export async function unpack(task: Unpacking, pause?: () => Promise<void>): Promise<Unpacked> {
  const { summary, key } = task;
  const [body, cipher] = [asBuffer(task.body), key && new SegmentCipher(key)];
  const isInBody = ([compressed]: Summary[number]): boolean => !compressed && !cipher;
  const plain = newRoom(summary.reduce((sum, chunk) => sum + (isInBody(chunk) ? 0 : plainBytes(chunk)), 0));
  const sums: Buffer[] = [];
  const slices: Unpacked['slices'][number][] = [];
  let [bodyAt, plainAt, sumsAt] = [task.summaryBytes, 0, 0];
  for (const [index, chunk] of summary.entries()) {
    if (index > 0) await pause?.();
    const [compressed, storedLength, entries] = chunk;
    const inBody = isInBody(chunk);
    const start = inBody ? bodyAt : plainAt;
    const stored = body.subarray(bodyAt, (bodyAt += storedLength));
    const bytes = inBody ? stored : Buffer.from(plain, plainAt, plainBytes(chunk));
    if (!inBody) plainAt += bytes.length;
    const open = cipher && ((into: Buffer): boolean => cipher.openInto(index + 1, stored, into));
    if (!inBody && !(await restore(stored, bytes, compressed === 1, open))) continue;
    let offset = 0;
    for (const [id, length, crc] of entries) {
      const own = offset + length <= bytes.length ? runningSums(bytes.subarray(offset, offset + length)) : undefined;
      if (own && wholeSum(own) === crc) {
        slices.push([id, inBody, start + offset, length, sumsAt, own.length]);
        sums.push(own);
        sumsAt += own.length;
      }
      offset += length;
    }
  }
  const intact = slices.length === summary.reduce((sum, [, , entries]) => sum + entries.length, 0);
  return { body, plain, sums: new Uint8Array(Buffer.concat(sums)).buffer, slices, intact };
}
