// An archive segment: a header, a summary, and chunks of slices. See docs/format.md.
import { randomBytes } from 'node:crypto';
import { compress } from '@mongodb-js/zstd';
import { z } from 'zod';
import { firstOf, lastOf } from '../../../base/assert.js';
import { Corruption, UsageError } from '../../../base/errors.js';
import { totalLength } from '../../../devices/disk/directory.js';
import type { SliceBytes } from '../../cache/disk.js';
import { checksum, runningSums, wholeSum } from '../../checksum.js';
import { decodeOne, encode, flag, whole } from '../../log/record.js';
import type { ArchiveKey, SegmentCipher } from './cipher.js';
import { inflate } from './inflate.js';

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

export interface Encoding {
  readonly compress: boolean;
  readonly key: ArchiveKey | undefined;
}

// Per chunk: whether it is compressed, its stored length, and the id, length and CRC of each slice in it.
const summaryShape = z.array(z.tuple([flag, whole, z.array(z.tuple([whole, whole.positive(), whole]))]));
type Summary = z.infer<typeof summaryShape>;

export const LARGEST_SLICE_BYTES = 2 ** 20;
/** The largest that the settings allow, with room for the last slice or piece to reach past it. */
export const LARGEST_SEGMENT_BYTES = 2 ** 28 + 2 ** 24;
const CHUNK_BYTES = LARGEST_SLICE_BYTES;
/** Any two chunks in a row hold more than one could. */
const MOST_CHUNKS = (2 * LARGEST_SEGMENT_BYTES) / CHUNK_BYTES + 1;
const MOST_SLICES = 2 ** 20;
const SAMPLE_BYTES = 2048;
const SAMPLES = 8;
/** A higher one would be slower than a drive. */
const ZSTD_LEVEL = 1;
const WORTHWHILE_RATIO = 0.95;

/** An upper bound on what a slice adds to a segment. */
export function storedBytes(sliceLength: number): number {
  return sliceLength + 48;
}

function chunksOf(slices: readonly SliceBytes[]): SliceBytes[][] {
  const chunks: SliceBytes[][] = [];
  let room = 0;
  for (const slice of slices) {
    if (slice.bytes.length > room) {
      chunks.push([]);
      room = CHUNK_BYTES;
    }
    lastOf(chunks).push(slice);
    room -= slice.bytes.length;
  }
  return chunks;
}

async function squeeze(plain: Buffer): Promise<Buffer | undefined> {
  if (plain.length > 4 * SAMPLES * SAMPLE_BYTES) {
    const starts = Array.from({ length: SAMPLES }, (_, index) => Math.floor((index * plain.length) / SAMPLES));
    const sample = Buffer.concat(starts.map((start) => plain.subarray(start, start + SAMPLE_BYTES)));
    if ((await compress(sample, ZSTD_LEVEL)).length > sample.length * WORTHWHILE_RATIO) return undefined;
  }
  const packed = await compress(plain, ZSTD_LEVEL);
  return packed.length <= plain.length * WORTHWHILE_RATIO ? packed : undefined;
}

// Authenticating the name keeps one segment from being passed off as another.
function associatedData({ store, epoch, id, batch: b }: SegmentName): Buffer {
  const batch = b ? [b.id, b.part, b.last, b.checkpoint, b.after, b.through, b.archivedThrough] : [];
  return Buffer.from([store, epoch, id, ...batch, ...(b?.count === undefined ? [] : [b.count])].join(' '));
}

export async function encodeSegment(name: SegmentName, slices: readonly SliceBytes[], how: Encoding): Promise<Segment> {
  const salt = randomBytes(how.key ? 32 : 0);
  const cipher = how.key?.forSegment(salt);
  const summary: Summary = [];
  const chunks: Buffer[] = [];
  for (const group of chunksOf(slices)) {
    const plain = group.length === 1 ? firstOf(group).bytes : Buffer.concat(group.map((slice) => slice.bytes));
    const packed = how.compress ? await squeeze(plain) : undefined;
    const stored = cipher?.seal(summary.length + 1, packed ?? plain) ?? [packed ?? plain];
    summary.push([packed ? 1 : 0, totalLength(stored), group.map((s) => [s.id, s.bytes.length, wholeSum(s.sums)])]);
    chunks.push(...stored);
  }
  const front = Buffer.concat(cipher?.seal(0, encode(summary), associatedData(name)) ?? [encode(summary)]);
  const body = [front, ...chunks];
  const sizes = { summaryBytes: front.length, summaryCrc: checksum(front), bodyBytes: totalLength(body) };
  return { header: { ...name, key: how.key?.id ?? '', salt: salt.toString('hex'), ...sizes }, body };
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
  const sizes = summary.map(([, , entries]) => plainBytes(entries));
  const total = sizes.reduce((sum, size) => sum + size, 0);
  if (sizes.length > MOST_CHUNKS || total > LARGEST_SEGMENT_BYTES || sizes.some((size) => size > CHUNK_BYTES)) {
    throw new Corruption(`The summary of archive segment ${header.id} describes more than a segment can hold.`);
  }
  return summary;
}

function plainBytes(entries: Summary[number][2]): number {
  return entries.reduce((sum, [, size]) => sum + size, 0);
}

export interface DecodedSegment {
  /** Those that passed their check, in stored order. */
  readonly slices: SliceBytes[];
  readonly intact: boolean;
}

/** Damage to a chunk costs at most that chunk's slices. */
export async function decodeSegment(header: SegmentHeader, body: Buffer, key?: ArchiveKey): Promise<DecodedSegment> {
  assertKey(header, key);
  const cipher = key?.forSegment(Buffer.from(header.salt, 'hex'));
  const slices: SliceBytes[] = [];
  let intact = true;
  let at = header.summaryBytes;
  for (const [index, [compressed, length, entries]] of readSummary(header, body, cipher).entries()) {
    const stored = body.subarray(at, (at += length));
    const opened = cipher ? cipher.open(index + 1, stored) : stored;
    const plain = opened && compressed ? await inflate(opened, plainBytes(entries)) : opened;
    let offset = 0;
    for (const [id, size, crc] of entries) {
      const bytes = plain?.subarray(offset, (offset += size));
      const sums = bytes?.length === size ? runningSums(bytes) : undefined;
      if (bytes && sums && wholeSum(sums) === crc) slices.push({ id, bytes, sums });
      else intact = false;
    }
  }
  return { slices, intact };
}
