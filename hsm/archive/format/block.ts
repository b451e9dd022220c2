// A block on a cartridge: a head that belongs to this copy, then a segment. See docs/internals/format.md.
import { z } from 'zod';
import { Corruption, NewerFormat } from '../../../base/errors.js';
import { checksum } from '../../checksum.js';
import { decodeOne, encode, whole } from '../../log/record.js';
import { segmentHeaderShape } from './segment.js';

export const ARCHIVE_VERSION = 2;
/** A head is never longer, so this much of a block tells what it is. */
export const HEAD_BYTES = 4096;
export const INDEX_ENTRIES = 64;
const MAGIC = Buffer.from('VARVEARC');
const PREFIX_BYTES = 20;

const headShape = z.object({
  label: z.string(),
  position: whole,
  /** The positions of the live metadata segments before this block, last first. A full list continues at its end. */
  index: z.array(whole).max(INDEX_ENTRIES),
  /** The word that the library held when this block was written. Version 1 has none. */
  after: z.object({ count: whole, token: z.string() }).optional(),
  segment: segmentHeaderShape,
});

export type BlockHead = z.infer<typeof headShape>;

function headChecksum(head: Buffer): number {
  return checksum(head.subarray(PREFIX_BYTES), checksum(head.subarray(0, 16)));
}

export function encodeHead(head: BlockHead): Buffer {
  const fields = encode(head);
  const bytes = Buffer.concat([MAGIC, Buffer.alloc(PREFIX_BYTES - MAGIC.length), fields]);
  bytes.writeUInt32LE(ARCHIVE_VERSION, 8);
  bytes.writeUInt32LE(bytes.length, 12);
  bytes.writeUInt32LE(headChecksum(bytes), 16);
  return bytes;
}

/** `block` may be cut off after the head. */
export function decodeBlock(block: Buffer, label: string, position: number): { head: BlockHead; body: Buffer } {
  const what = `The block at ${position} of cartridge ${label}`;
  const length = block.length >= PREFIX_BYTES && block.subarray(0, 8).equals(MAGIC) ? block.readUInt32LE(12) : 0;
  if (length < PREFIX_BYTES || length > Math.min(block.length, HEAD_BYTES))
    throw new Corruption(`${what} is not a Varve segment.`);
  const bytes = block.subarray(0, length);
  if (bytes.readUInt32LE(16) !== headChecksum(bytes)) throw new Corruption(`${what} has a damaged head.`);
  const version = bytes.readUInt32LE(8);
  if (version > ARCHIVE_VERSION) throw new NewerFormat(what, version, ARCHIVE_VERSION);
  const head = decodeOne(bytes.subarray(PREFIX_BYTES), headShape, 'block head');
  if (head.label !== label || head.position !== position) throw new Corruption(`${what} belongs somewhere else.`);
  return { head, body: block.subarray(length) };
}
