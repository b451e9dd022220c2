// A record on tape, and how a block is cut into records. See docs/internals/format.md.
import { crc32c } from '@node-rs/crc32';

export const TAPE_VERSION = 1;
/** The length of every block's first record, and the least of any. It holds the whole head of a segment. */
export const LEAD_BYTES = 8 * 1024;
/** Many adapters take no more in one command. */
export const RECORD_BYTES = 256 * 1024;
export const HEADER_BYTES = 48;
export const STAMP_BYTES = 8;
const GRAIN_BYTES = 1024;
const LEAD_PAYLOAD = LEAD_BYTES - HEADER_BYTES;
const RECORD_PAYLOAD = RECORD_BYTES - HEADER_BYTES;
const MAGIC = Buffer.from('VARVETAP');
const AT = { version: 8, kind: 9, stamp: 12, number: 20, start: 24, length: 28, index: 32, payloadSum: 36, sum: 44 };

const KINDS = ['label', 'data', 'index', 'filler'] as const;
export type Kind = (typeof KINDS)[number];

/** What all records of one block say alike. */
export interface BlockHeader {
  readonly kind: Kind;
  /** The label's, in hexadecimal. */
  readonly stamp: string;
  /** The number of the block's first record, which is its position. */
  readonly start: number;
  readonly lengthBytes: number;
  /** The position of the last index before it, or 0. */
  readonly index: number;
}

export interface Header extends BlockHeader {
  readonly number: number;
}

/** One record's share of a block. */
export interface Piece {
  readonly offset: number;
  readonly payloadBytes: number;
  readonly recordBytes: number;
}

export function recordCount(lengthBytes: number): number {
  return 1 + Math.ceil(Math.max(0, lengthBytes - LEAD_PAYLOAD) / RECORD_PAYLOAD);
}

/** It follows from the block's length, so a reader asks for each record at its exact length. */
export function pieceOf(lengthBytes: number, ordinal: number): Piece {
  const offset = ordinal === 0 ? 0 : LEAD_PAYLOAD + (ordinal - 1) * RECORD_PAYLOAD;
  const payloadBytes = Math.min(lengthBytes - offset, ordinal === 0 ? LEAD_PAYLOAD : RECORD_PAYLOAD);
  const padded = Math.ceil((HEADER_BYTES + payloadBytes) / GRAIN_BYTES) * GRAIN_BYTES;
  return { offset, payloadBytes, recordBytes: Math.max(LEAD_BYTES, padded) };
}

/** The tape that a block takes. */
export function tapeBytes(lengthBytes: number): number {
  const last = recordCount(lengthBytes) - 1;
  return (last === 0 ? 0 : LEAD_BYTES + (last - 1) * RECORD_BYTES) + pieceOf(lengthBytes, last).recordBytes;
}

/** The position that follows a block. */
export function endOf({ start, lengthBytes }: BlockHeader): number {
  return start + recordCount(lengthBytes);
}

/** Yields each record in `room`, which the next one overwrites. */
export function* recordsOf(block: BlockHeader, parts: readonly Buffer[], room: Buffer): Generator<Buffer> {
  let [part, taken] = [0, 0];
  for (let ordinal = 0; ordinal < recordCount(block.lengthBytes); ordinal++) {
    const { payloadBytes, recordBytes } = pieceOf(block.lengthBytes, ordinal);
    const record = room.subarray(0, recordBytes);
    const payload = record.subarray(HEADER_BYTES, HEADER_BYTES + payloadBytes);
    for (let filled = 0, source = parts[part]; source && filled < payloadBytes; source = parts[part]) {
      const copied = source.copy(payload, filled, taken);
      filled += copied;
      taken += copied;
      if (taken === source.length) [part, taken] = [part + 1, 0];
    }
    record.fill(0, HEADER_BYTES + payloadBytes).fill(0, 0, HEADER_BYTES);
    MAGIC.copy(record);
    record.writeUInt8(TAPE_VERSION, AT.version);
    record.writeUInt8(KINDS.indexOf(block.kind), AT.kind);
    record.write(block.stamp, AT.stamp, STAMP_BYTES, 'hex');
    record.writeUInt32LE(block.start + ordinal, AT.number);
    record.writeUInt32LE(block.start, AT.start);
    record.writeUInt32LE(block.lengthBytes, AT.length);
    record.writeUInt32LE(block.index, AT.index);
    record.writeUInt32LE(crc32c(payload), AT.payloadSum);
    record.writeUInt32LE(crc32c(record.subarray(0, AT.sum)), AT.sum);
    yield record;
  }
}

/** Whether it begins as one of Varve's, even if it is damaged. */
export function hasMagic(record: Buffer): boolean {
  return record.subarray(0, MAGIC.length).equals(MAGIC);
}

/** Undefined unless the header is one of Varve's, and sound. */
export function versionOf(record: Buffer): number | undefined {
  const sound = hasMagic(record) && record.readUInt32LE(AT.sum) === crc32c(record.subarray(0, AT.sum));
  return sound ? record.readUInt8(AT.version) : undefined;
}

/** It needs only the start of the record. */
export function headerOf(record: Buffer): Header | undefined {
  const kind = KINDS[record.readUInt8(AT.kind)];
  if (versionOf(record) !== TAPE_VERSION || !kind) return undefined;
  const header = {
    kind,
    stamp: record.toString('hex', AT.stamp, AT.stamp + STAMP_BYTES),
    number: record.readUInt32LE(AT.number),
    start: record.readUInt32LE(AT.start),
    lengthBytes: record.readUInt32LE(AT.length),
    index: record.readUInt32LE(AT.index),
  };
  return header.start <= header.number && header.number < endOf(header) ? header : undefined;
}

/** Undefined if it is damaged. */
export function payloadOf(record: Buffer, { lengthBytes, number, start }: Header): Buffer | undefined {
  const payload = record.subarray(HEADER_BYTES, HEADER_BYTES + pieceOf(lengthBytes, number - start).payloadBytes);
  return crc32c(payload) === record.readUInt32LE(AT.payloadSum) ? payload : undefined;
}
