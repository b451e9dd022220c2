// The bytes of a log file: a header, then frames. See docs/internals/format.md.
import { NewerFormat } from '../../base/errors.js';
import { checksum } from '../checksum.js';

export const LOG_VERSION = 2;
export const LOG_HEADER_BYTES = 40;
export const FRAME_HEADER_BYTES = 32;
const LOG_MAGIC = Buffer.from('VARVELOG');
const FRAME_MAGIC = Buffer.from('VRVF');

/** Where a frame is. Its checksum covers this, so the same bytes anywhere else are not a frame. */
export interface Place {
  readonly store: string;
  readonly file: number;
  readonly offset: number;
}

export interface FrameInfo {
  readonly sequence: number;
  /** Every frame up to this one was known to be durable when this frame was written. */
  readonly syncedSequence: number;
  readonly dataBytes: number;
}

export interface Frame extends FrameInfo {
  readonly records: Buffer;
  readonly end: number;
}

export function logFileName(id: number): string {
  return `${String(id).padStart(12, '0')}.seg`;
}

export function logFileId(name: string): number | undefined {
  return /^\d{12}\.seg$/.test(name) ? Number.parseInt(name, 10) : undefined;
}

export function encodeLogHeader(store: string, file: number): Buffer {
  const header = Buffer.alloc(LOG_HEADER_BYTES);
  LOG_MAGIC.copy(header);
  header.writeUInt32LE(LOG_VERSION, 8);
  header.write(store, 12, 16, 'hex');
  header.writeUIntLE(file, 28, 6);
  header.writeUInt32LE(checksum(header.subarray(0, 36)), 36);
  return header;
}

function hasIntactHeader(bytes: Buffer): boolean {
  if (bytes.length < LOG_HEADER_BYTES || !bytes.subarray(0, 8).equals(LOG_MAGIC)) return false;
  return bytes.readUInt32LE(36) === checksum(bytes.subarray(0, 36));
}

export function storeOfLogFile(bytes: Buffer): string | undefined {
  return hasIntactHeader(bytes) ? bytes.toString('hex', 12, 28) : undefined;
}

/** Frames vouch for themselves, so a damaged header costs nothing; only an intact, newer one matters. */
export function refuseNewerLogFile(bytes: Buffer, name: string): void {
  if (!hasIntactHeader(bytes)) return;
  const version = bytes.readUInt32LE(8);
  if (version > LOG_VERSION) throw new NewerFormat(`The cache segment ${name}`, version, LOG_VERSION);
}

const salt = Buffer.alloc(28 + FRAME_HEADER_BYTES - 8);

function frameChecksum(place: Place, header: Buffer, records: Buffer): number {
  salt.write(place.store, 0, 16, 'hex');
  salt.writeUIntLE(place.file, 16, 6);
  salt.writeUIntLE(place.offset, 22, 6);
  header.copy(salt, 28, 8, FRAME_HEADER_BYTES);
  return checksum(records, checksum(salt));
}

/** On disk the header is followed by the data, then the records. The records hold the data's checksums. */
export function encodeFrameHeader(place: Place, info: FrameInfo, records: Buffer): Buffer {
  const header = Buffer.allocUnsafe(FRAME_HEADER_BYTES).fill(0);
  FRAME_MAGIC.copy(header);
  header.writeUInt32LE(info.dataBytes, 8);
  header.writeUInt32LE(records.length, 12);
  header.writeUIntLE(info.sequence, 16, 6);
  header.writeUIntLE(info.syncedSequence, 24, 6);
  header.writeUInt32LE(frameChecksum(place, header, records), 4);
  return header;
}

/** Undefined unless an intact frame starts at `place` in `bytes`, a whole log file. */
export function decodeFrame(bytes: Buffer, place: Place): Frame | undefined {
  const header = bytes.subarray(place.offset, place.offset + FRAME_HEADER_BYTES);
  if (header.length < FRAME_HEADER_BYTES || !header.subarray(0, 4).equals(FRAME_MAGIC)) return undefined;
  const dataBytes = header.readUInt32LE(8);
  const start = place.offset + FRAME_HEADER_BYTES + dataBytes;
  const end = start + header.readUInt32LE(12);
  if (end > bytes.length) return undefined;
  const records = bytes.subarray(start, end);
  if (header.readUInt32LE(4) !== frameChecksum(place, header, records)) return undefined;
  return { sequence: header.readUIntLE(16, 6), syncedSequence: header.readUIntLE(24, 6), dataBytes, records, end };
}

/** Every intact frame at or after `from`, stepping over damage. */
export function* intactFrames(bytes: Buffer, from: Place): Generator<Frame> {
  let offset = bytes.indexOf(FRAME_MAGIC, from.offset);
  while (offset >= 0) {
    const frame = decodeFrame(bytes, { ...from, offset });
    if (frame) yield frame;
    offset = bytes.indexOf(FRAME_MAGIC, frame?.end ?? offset + 1);
  }
}
