// The start of a tape: Varve's label, a stranger's data, or nothing.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { assert } from '../../../base/assert.js';
import { parseJson } from '../../../base/text/json.js';
import { textIn } from '../commands/session.js';
import { isTrouble } from '../commands/trouble.js';
import type { TapeDrive } from '../drive/drive.js';
import type { Medium } from '../drive/medium.js';
import { hasMagic, headerOf, LEAD_BYTES, payloadOf, RECORD_BYTES } from './record.js';
import { STAMP_BYTES, TAPE_VERSION, versionOf } from './record.js';

/** A label is also the name of a file in the register. */
export const LABEL = /^[A-Za-z0-9][\w-]{0,31}$/;
/** The label is written twice, since the start of a tape wears most. */
export const LABEL_RECORDS = 2;

const labelShape = z.object({
  label: z.string().regex(LABEL),
  /** Empty if it belongs to none. */
  store: z.string().max(64),
  pool: z.string().regex(/^[\w-]{0,32}$/),
});

export type LabelText = z.infer<typeof labelShape>;

/** A `stamp` tells one cartridge's contents from another's. Varve's is random, and new at each erase. */
export type Sight =
  | { readonly kind: 'blank'; readonly stamp: '' }
  | ({ readonly kind: 'varve'; readonly stamp: string } & LabelText)
  | { readonly kind: 'other' | 'unreadable'; readonly stamp: string; readonly holds: string };

export const BLANK: Sight = { kind: 'blank', stamp: '' };

export function encodeLabel({ label, store, pool }: LabelText): Buffer {
  assert(labelShape.safeParse({ label, store, pool }).success, 'a label is written only if it can be read again');
  return Buffer.from(`${JSON.stringify({ label, store, pool })}\n`);
}

function decodeLabel(record: Buffer): Sight | undefined {
  const header = headerOf(record);
  const payload = header?.kind === 'label' ? payloadOf(record, header) : undefined;
  const text = payload && labelShape.safeParse(parseJson(payload)).data;
  return header && text && { kind: 'varve', stamp: header.stamp, ...text };
}

function describe(record: Buffer, { partitioned }: Medium): string {
  const text = (from: number, to: number): string => textIn(record.subarray(from, to));
  if (text(0, 4) === 'VOL1') {
    return `${text(24, 28) === 'LTFS' ? 'the LTFS volume' : 'the labelled volume'} ${text(4, 10)}`.trim();
  }
  if (text(257, 262) === 'ustar') return 'a tar archive';
  if (text(12, 16) === 'BB02') return 'a volume of Bacula or Bareos';
  if (text(0, 7) === 'AMANDA:') return 'a volume of Amanda';
  if ((versionOf(record) ?? 0) > TAPE_VERSION) return 'data of a newer Varve';
  return partitioned ? 'the partitions of another program' : 'data of another program';
}

function stampOf(record: Buffer, serial: string): string {
  return createHash('sha256')
    .update(record)
    .update(serial)
    .digest('hex')
    .slice(0, 2 * STAMP_BYTES);
}

export function unreadable(serial = ''): Sight {
  return { kind: 'unreadable', stamp: stampOf(Buffer.alloc(0), serial), holds: 'something that the drive cannot read' };
}

/** Some devices hand over the first record only at its exact length. */
async function readAgain(drive: TapeDrive): Promise<Buffer> {
  const record = Buffer.alloc(RECORD_BYTES);
  const { lastRecordBytes } = drive;
  await drive.rewind();
  if (lastRecordBytes > 0) await drive.read(record.subarray(0, lastRecordBytes));
  return record;
}

/** Only a drive's word that the data ends at the very start makes a cartridge blank. */
export async function readStart(drive: TapeDrive, medium: Medium): Promise<Sight> {
  for (let number = 0; number < LABEL_RECORDS; number++) {
    const record = Buffer.alloc(LEAD_BYTES);
    try {
      await (number === 0 ? drive.rewind() : drive.seek(number));
      const met = await drive.read(record);
      const label = met === 'record' && !medium.partitioned ? decodeLabel(record) : undefined;
      if (label) return label;
      if (number > 0) break;
      if (met === 'end' && !medium.partitioned) return BLANK;
      const damaged = hasMagic(record) && (versionOf(record) ?? 0) <= TAPE_VERSION;
      if (damaged) continue;
      const start = met === 'other-length' && record.every((byte) => byte === 0) ? await readAgain(drive) : record;
      return { kind: 'other', stamp: stampOf(start, medium.serial), holds: describe(start, medium) };
    } catch (error) {
      if (!isTrouble(error, 'medium', 'end-of-data', 'no-end-mark', 'incompatible', 'protected')) throw error;
    }
  }
  return unreadable(medium.serial);
}
