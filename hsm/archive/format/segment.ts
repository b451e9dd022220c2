// An archive segment: a header, a summary, and chunks of slices. See docs/internals/format.md.
import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import { assert, itemAt, lastOf } from '../../../base/assert.js';
import type { Clock } from '../../../base/clock.js';
import { Corruption, UsageError } from '../../../base/errors.js';
import { totalLength } from '../../../devices/disk/parts.js';
import type { SliceBytes } from '../../cache/disk.js';
import { checksum, wholeSum } from '../../checksum.js';
import { decodeOne, encode, flag, whole } from '../../log/record.js';
import { asBuffer, newRoom, pack, plainBytes, unpack, type Span, type Summary } from './chunks.js';
import { TAG_BYTES, type ArchiveKey, type SegmentCipher } from './cipher.js';
import type { Coders, Fetch, Unread } from './coders.js';

export const batchPartShape = z.object({
  /** Random, and the same in every part of a batch. */
  id: z.string(),
  part: whole,
  last: z.boolean(),
  /** A checkpoint holds the catalog as of `through`. Any other batch holds the records in (`after`, `through`]. */
  checkpoint: z.boolean(),
  after: whole,
  through: whole,
  archivedThrough: whole,
  /** How many words its writer had said. Of two batches that disagree, the higher count holds. Version 1 has none. */
  count: whole.optional(),
  /** Set if it also holds the records of the batches just before it, and replaces them. These are of the first. */
  earlier: z.object({ after: whole, count: whole }).optional(),
});

export const segmentHeaderShape = z.object({
  store: z.string(),
  epoch: whole,
  id: whole,
  /** The id of the key, and the salt of this segment's own key. Both are '' without encryption. */
  key: z.string(),
  salt: z.string(),
  /** Null in a segment of file data. */
  batch: batchPartShape.nullable(),
  summaryBytes: whole,
  summaryCrc: whole,
  bodyBytes: whole,
});

export type BatchPart = z.infer<typeof batchPartShape>;
export type SegmentHeader = z.infer<typeof segmentHeaderShape>;
export type SegmentName = Pick<SegmentHeader, 'store' | 'epoch' | 'id' | 'batch'>;

export interface Segment {
  readonly header: SegmentHeader;
  readonly body: readonly Buffer[];
}

/** A slice that is still in its log file. */
export type CachedSlice = Omit<Fetch, 'start'>;
export type SliceSource = SliceBytes | CachedSlice;

export interface EncodedSegment extends Segment {
  /** The memory that its chunks lie in, which another segment may have once this one is written. */
  readonly room: ArrayBuffer;
}

export interface Encoding {
  readonly compress: boolean;
  readonly key: ArchiveKey | undefined;
  /** Without them, all is done on this thread. */
  readonly coders?: Coders | undefined;
  readonly clock?: Clock;
}

const summaryShape = z.array(z.tuple([flag, whole, z.array(z.tuple([whole, whole.positive(), whole]))]));

export const LARGEST_SLICE_BYTES = 2 ** 20;
/** The largest that the settings allow, with room for the last slice or piece to reach past it. */
export const LARGEST_SEGMENT_BYTES = 2 ** 28 + 2 ** 24;
const CHUNK_BYTES = LARGEST_SLICE_BYTES;
/** Any two chunks in a row hold more than one could. */
const MOST_CHUNKS = (2 * LARGEST_SEGMENT_BYTES) / CHUNK_BYTES + 1;
const MOST_SLICES = 2 ** 20;
const BYTES_PER_BREATH = 4 * 2 ** 20;

/** An upper bound on what a slice adds to a segment. */
export function storedBytes(sliceLength: number): number {
  return sliceLength + 48;
}

export function lengthOf(slice: SliceSource): number {
  return 'bytes' in slice ? slice.bytes.length : slice.length;
}

function crcOf(slice: SliceSource): number {
  return 'bytes' in slice ? wholeSum(slice.sums) : slice.crc;
}

/** The coders, if they should have a segment of these slices. */
export function codersFor(slices: readonly SliceSource[], { coders }: Encoding): Coders | undefined {
  return coders?.takes(slices.reduce((sum, slice) => sum + lengthOf(slice), 0)) ? coders : undefined;
}

function pauseOf(clock: Clock | undefined): (() => Promise<void>) | undefined {
  return clock && (() => clock.breathe());
}

function chunksOf(slices: readonly SliceSource[]): SliceSource[][] {
  const chunks: SliceSource[][] = [];
  let room = 0;
  for (const slice of slices) {
    if (lengthOf(slice) > room) {
      chunks.push([]);
      room = CHUNK_BYTES;
    }
    lastOf(chunks).push(slice);
    room -= lengthOf(slice);
  }
  return chunks;
}

/** Gives each slice its place in one piece of memory, and copies those there that are at hand. */
async function layOut(
  groups: readonly SliceSource[][],
  spare: ArrayBuffer | undefined,
  clock: Clock | undefined,
): Promise<{ room: ArrayBuffer; chunks: Span[]; fetches: Fetch[] }> {
  const roomBytes = groups.flat().reduce((sum, slice) => sum + lengthOf(slice), groups.length * TAG_BYTES);
  // Rounded up, so that it fits the segments that follow.
  const newBytes = roomBytes < CHUNK_BYTES ? roomBytes : Math.ceil(roomBytes / CHUNK_BYTES) * CHUNK_BYTES;
  const room = spare && spare.byteLength >= roomBytes ? spare : newRoom(newBytes);
  const [bytes, chunks, fetches] = [Buffer.from(room), [] as Span[], [] as Fetch[]];
  let [at, sinceBreath] = [0, 0];
  for (const group of groups) {
    const start = at;
    for (const slice of group) {
      if ('bytes' in slice) sinceBreath += slice.bytes.copy(bytes, at);
      else fetches.push({ ...slice, start: at });
      at += lengthOf(slice);
    }
    chunks.push({ start, length: at - start });
    at += TAG_BYTES;
    if (sinceBreath < BYTES_PER_BREATH) continue;
    sinceBreath = 0;
    await clock?.breathe();
  }
  return { room, chunks, fetches };
}

// Authenticating the name keeps one segment from being passed off as another.
function associatedData({ store, epoch, id, batch: b }: SegmentName): Buffer {
  const batch = b ? [b.id, b.part, b.last, b.checkpoint, b.after, b.through, b.archivedThrough] : [];
  const optional = [b?.count, b?.earlier?.after, b?.earlier?.count].filter((field) => field !== undefined);
  return Buffer.from([store, epoch, id, ...batch, ...optional].join(' '));
}

export async function encodeSegment(name: SegmentName, slices: readonly SliceBytes[], how: Encoding): Promise<Segment> {
  const segment = await tryToEncode(name, slices, how);
  assert('header' in segment, 'slices in memory need no read');
  return segment;
}

/** Only coders can take slices that are still in the cache. `spare` is the room of an earlier segment. */
export async function tryToEncode(
  name: SegmentName,
  slices: readonly SliceSource[],
  how: Encoding,
  spare?: ArrayBuffer,
): Promise<EncodedSegment | Unread> {
  const salt = randomBytes(how.key ? 32 : 0);
  const cipher = how.key?.forSegment(salt);
  const [groups, coders] = [chunksOf(slices), codersFor(slices, how)];
  const { fetches, ...laidOut } = await layOut(groups, spare, how.clock);
  assert(coders !== undefined || fetches.length === 0, 'slices are loaded unless coders read them');
  const packing = { ...laidOut, compress: how.compress, key: cipher?.key };
  const packed = await (coders ? coders.pack(packing, fetches) : pack(packing, pauseOf(how.clock)));
  if ('unread' in packed) return packed;
  const { room, chunks } = packed;
  const summary: Summary = chunks.map(({ compressed, length }, index) => [
    compressed ? 1 : 0,
    length,
    itemAt(groups, index).map((slice) => [slice.id, lengthOf(slice), crcOf(slice)]),
  ]);
  const front = Buffer.concat(cipher?.seal(0, encode(summary), associatedData(name)) ?? [encode(summary)]);
  const body = [front, ...chunks.map(({ start, length }) => Buffer.from(room, start, length))];
  const sizes = { summaryBytes: front.length, summaryCrc: checksum(front), bodyBytes: totalLength(body) };
  return { header: { ...name, key: how.key?.id ?? '', salt: salt.toString('hex'), ...sizes }, body, room };
}

/** Throws unless `key` is the one that the segment was written with. */
export function assertKey(header: Pick<SegmentHeader, 'key'>, key: ArchiveKey | undefined): void {
  if (header.key === (key?.id ?? '')) return;
  if (!key) throw new UsageError(`The archive is encrypted with key ${header.key}. Name its key file.`);
  if (!header.key) throw new UsageError('The archive is not encrypted, but a key file was named. Leave it out.');
  throw new UsageError(`Wrong key: the archive is encrypted with key ${header.key}, and the key file holds ${key.id}.`);
}

function readSummary(header: SegmentHeader, body: Buffer, cipher: SegmentCipher | undefined): Summary {
  const front = body.subarray(0, header.summaryBytes);
  const intact = front.length === header.summaryBytes && checksum(front) === header.summaryCrc;
  const plain = intact && (cipher ? cipher.open(0, front, associatedData(header)) : front);
  if (!plain) throw new Corruption(`The summary of archive segment ${header.id} is damaged.`);
  const summary = decodeOne(plain, summaryShape, 'segment summary', 4 * (MOST_CHUNKS + MOST_SLICES));
  const sizes = summary.map(plainBytes);
  const total = sizes.reduce((sum, size) => sum + size, 0);
  if (sizes.length > MOST_CHUNKS || total > LARGEST_SEGMENT_BYTES || sizes.some((size) => size > CHUNK_BYTES)) {
    throw new Corruption(`The summary of archive segment ${header.id} describes more than a segment can hold.`);
  }
  return summary;
}

export interface DecodedSegment {
  /** Those that passed their check, in stored order. */
  readonly slices: SliceBytes[];
  readonly intact: boolean;
  /** The body as it is stored. */
  readonly body: Buffer;
  /** Large buffers under the body and the slices that nobody else has, and that the caller may free. */
  readonly owned: readonly ArrayBuffer[];
}

/** Damage to a chunk costs at most that chunk's slices. With `coders`, the caller gives up the memory under `body`. */
export async function decodeSegment(
  header: SegmentHeader,
  body: Buffer,
  key?: ArchiveKey,
  { coders, clock }: Pick<Encoding, 'coders' | 'clock'> = {},
): Promise<DecodedSegment> {
  assertKey(header, key);
  const cipher = key?.forSegment(Buffer.from(header.salt, 'hex'));
  const summary = readSummary(header, body, cipher);
  const unpacking = { body, summary, summaryBytes: header.summaryBytes, key: cipher?.key };
  const threaded =
    coders?.takes(summary.reduce((sum, chunk) => sum + plainBytes(chunk), 0)) && coders.unpack(unpacking);
  const unpacked = await (threaded || unpack(unpacking, pauseOf(clock)));
  const [stored, plain] = [asBuffer(unpacked.body), Buffer.from(unpacked.plain)];
  const slices = unpacked.slices.map(([id, isInBody, start, length, sumsStart, sumsLength]) => ({
    id,
    bytes: (isInBody ? stored : plain).subarray(start, start + length),
    sums: Buffer.from(unpacked.sums, sumsStart, sumsLength),
  }));
  const owned = threaded ? [stored.buffer as ArrayBuffer, unpacked.plain] : [];
  return { slices, intact: unpacked.intact, body: stored, owned };
}
