// The bytes of a cartridge file; see docs/internals/cartridges.md.
import { crc32c } from '@node-rs/crc32';
import { z } from 'zod';
import { parseJson } from '../../base/text/json.js';
import { NewerFormat } from '../../base/errors.js';
import { PRESET_NAMES } from './presets.js';

const MAGIC = Buffer.from('VARVTAPE');
const VERSION = 1;
const TEXT_OFFSET = 16;
export const HEADER_BYTES = 512;

/** The end mark is rewritten in place, so it has a sector to itself. */
export const END_MARK_OFFSET = HEADER_BYTES;
export const END_MARK_BYTES = 12;
export const FIRST_POSITION = 1024;

export const SALT_BYTES = 8;
export const FRAME_BYTES = 24;
export const FRAMING_BYTES = 2 * FRAME_BYTES;

const headerSchema = z.object({
  label: z.string(),
  pool: z.string(),
  capacityBytes: z.int().positive(),
  preset: z.enum(PRESET_NAMES),
  /** Random, and new after each erase, so that no other cartridge's frames pass for this one's. */
  salt: z.string().regex(/^[0-9a-f]{16}$/),
});
export type Header = z.infer<typeof headerSchema>;

function seal(bytes: Buffer): Buffer {
  bytes.writeUInt32LE(crc32c(bytes.subarray(0, -4)), bytes.length - 4);
  return bytes;
}

function isSealed(bytes: Buffer, lengthBytes: number): boolean {
  return bytes.length === lengthBytes && bytes.readUInt32LE(lengthBytes - 4) === crc32c(bytes.subarray(0, -4));
}

export function encodeHeader(header: Header): Buffer {
  const text = Buffer.from(JSON.stringify(header));
  if (text.length > HEADER_BYTES - TEXT_OFFSET - 4) throw new RangeError('The cartridge header is too long.');
  const bytes = Buffer.alloc(HEADER_BYTES);
  MAGIC.copy(bytes);
  bytes.writeUInt32LE(VERSION, 8);
  bytes.writeUInt32LE(text.length, 12);
  text.copy(bytes, TEXT_OFFSET);
  return seal(bytes);
}

/** Undefined if ruined. The checksum comes first, so that a flipped bit is not taken for a later version. */
export function decodeHeader(bytes: Buffer, what: string): Header | undefined {
  if (!isSealed(bytes, HEADER_BYTES) || !MAGIC.equals(bytes.subarray(0, MAGIC.length))) return undefined;
  const version = bytes.readUInt32LE(8);
  if (version > VERSION) throw new NewerFormat(what, version, VERSION);
  return headerSchema.safeParse(parseJson(bytes.subarray(TEXT_OFFSET, TEXT_OFFSET + bytes.readUInt32LE(12)))).data;
}

export function encodeEndMark(end: number): Buffer {
  const bytes = Buffer.alloc(END_MARK_BYTES);
  bytes.writeBigUInt64LE(BigInt(end));
  return seal(bytes);
}

export function decodeEndMark(bytes: Buffer): number | undefined {
  const end = isSealed(bytes, END_MARK_BYTES) ? Number(bytes.readBigUInt64LE()) : NaN;
  return Number.isSafeInteger(end) ? end : undefined;
}

/** The same frame stands before and after the payload. */
export function encodeFrame(salt: Buffer, position: number, lengthBytes: number): Buffer {
  const bytes = Buffer.alloc(FRAME_BYTES);
  salt.copy(bytes);
  bytes.writeBigUInt64LE(BigInt(position), 8);
  bytes.writeUInt32LE(lengthBytes, 16);
  return seal(bytes);
}

/** The payload's length, if this is the frame of a block at `position`. */
export function decodeFrame(bytes: Buffer, salt: Buffer, position: number): number | undefined {
  if (!isSealed(bytes, FRAME_BYTES) || !salt.equals(bytes.subarray(0, SALT_BYTES))) return undefined;
  return Number(bytes.readBigUInt64LE(8)) === position ? bytes.readUInt32LE(16) : undefined;
}
