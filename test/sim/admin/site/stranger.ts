// A cartridge that another store has written.
import * as format from '../../../../devices/robot/format.js';
import { encodeHead } from '../../../../hsm/archive/format/block.js';
import { encodeSegment } from '../../../../hsm/archive/format/segment.js';
import { runningSums } from '../../../../hsm/checksum.js';
import type { Medium } from './media.js';
import type { Site } from './site.js';

/** Puts one block on a blank cartridge. */
export async function writeAsStranger({ random, key }: Site, medium: Medium, label: string): Promise<void> {
  const name = `${label}.tape`;
  const blank = medium.contents().get(name);
  const tape = blank && format.decodeHeader(blank.subarray(0, format.HEADER_BYTES), name);
  if (!tape) throw new Error(`${name} is no cartridge.`);
  const bytes = random.bytes(500);
  const { header, body } = await encodeSegment(
    { store: random.bytes(16).toString('hex'), epoch: 1, id: 1, batch: null },
    [{ id: 1, bytes, sums: runningSums(bytes) }],
    { compress: false, key },
  );
  const position = format.FIRST_POSITION;
  const payload = Buffer.concat([encodeHead({ label, position, index: [], segment: header }), ...body]);
  const frame = format.encodeFrame(Buffer.from(tape.salt, 'hex'), position, payload.length);
  const written = Buffer.concat([blank, frame, payload, frame]);
  format.encodeEndMark(written.length).copy(written, format.END_MARK_OFFSET);
  medium.replace(new Map(medium.contents()).set(name, written));
}
