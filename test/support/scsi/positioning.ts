// LOCATE, SPACE and READ POSITION. A position counts records and filemarks alike.
import type { Request, Surroundings } from './device.js';
import type { Reel } from './reel.js';
import { Check, SENSE } from './sense.js';

const BY = { records: 0, filemarks: 1, endOfData: 3 };

function pastTheEnd({ cartridge }: Reel, information?: number): Check {
  return new Check(cartridge.endMarkMissing ? SENSE.noEndOfData : SENSE.endOfData, { information });
}

function toEndOfData(request: Request, reel: Reel): void {
  request.seconds += reel.seek(reel.end);
  if (reel.cartridge.endMarkMissing) throw pastTheEnd(reel);
}

export function locate(request: Request, reel: Reel): void {
  const { cdb } = request;
  const long = request.name === 'LOCATE 16';
  const by = long ? (cdb[1] >> 3) & 7 : BY.records;
  if (cdb[1] & 2 && cdb[long ? 3 : 8] !== 0) throw new Check(SENSE.badField);
  let target = long ? Number(cdb.readBigUInt64BE(4)) : cdb.readUInt32BE(3);
  if (by === BY.endOfData) return toEndOfData(request, reel);
  if (by === BY.filemarks) {
    const starts = [0, ...reel.cartridge.objects.flatMap((object, at) => (object === 'filemark' ? [at + 1] : []))];
    target = starts[target] ?? Infinity;
  } else if (by !== BY.records) throw new Check(SENSE.badField);
  request.seconds += reel.seek(Math.min(target, reel.end));
  if (target > reel.end) throw pastTheEnd(reel);
}

export function space(request: Request, reel: Reel, like: Surroundings['like']): void {
  const { cdb } = request;
  const by = cdb[1] & 0x0f;
  const count = request.name === 'SPACE' ? cdb.readIntBE(2, 3) : Number(cdb.readBigInt64BE(4));
  if (by === BY.endOfData) return toEndOfData(request, reel);
  if (by !== BY.records && by !== BY.filemarks) throw new Check(SENSE.badField);
  if (like === 'tgt') return spaceAsTgt(request, reel, by, count);
  const { objects } = reel.cartridge;
  let at = reel.position;
  try {
    for (let left = Math.abs(count); left > 0;) {
      if (count > 0 && at === reel.end) throw pastTheEnd(reel, left);
      if (count < 0 && at === 0 && like === 'mhvtl') {
        at = reel.end;
        throw pastTheEnd(reel);
      }
      if (count < 0 && at === 0) throw new Check(SENSE.beginning, { endOfMedium: true, information: left });
      const isFilemark = objects[count > 0 ? at++ : --at] === 'filemark';
      if (isFilemark && by === BY.records) throw new Check(SENSE.filemark, { filemark: true, information: left });
      if (isFilemark || by === BY.records) left--;
    }
  } finally {
    request.seconds += reel.seek(at);
  }
}

/** tgt counts a filemark as a record, complains on arriving at the end, and goes one too far when it goes back. */
function spaceAsTgt(request: Request, reel: Reel, by: number, count: number): void {
  const { objects } = reel.cartridge;
  let at = reel.position;
  try {
    for (let left = Math.abs(count); left > 0;) {
      if (count < 0 && at === 0) return;
      if (count > 0 && at === reel.end) throw new Check(SENSE.endOfData & 0xffff);
      if (by === BY.records || objects[at] === 'filemark') left--;
      at += Math.sign(count);
      if (count > 0 && by === BY.records && at === reel.end) throw new Check(SENSE.endOfData & 0xffff);
    }
  } finally {
    request.seconds += reel.seek(at);
  }
}

export function positionData({ cdb }: Request, reel: Reel, like: Surroundings['like']): Buffer {
  const form = cdb[1] & 0x1f;
  const bytes = { 0: 20, 1: 20, 6: 32, 8: 32 }[form];
  // Only the extended form has an allocation length.
  if (bytes === undefined || (form === 8 ? like === 'tgt' : like === 'lto' && cdb.readUInt16BE(7) !== 0))
    throw new Check(SENSE.badField);
  const data = Buffer.alloc(bytes);
  if (like === 'tgt') return data.fill(bytes, 0, 1);
  const { position, buffered, cartridge } = reel;
  data[0] = (position === 0 ? 0x80 : 0) | (reel.bytesBefore > cartridge.capacityBytes ? 0x40 : 0);
  // mhvtl never knows the bytes in its buffer, and thinks that the second record is at the start too.
  if (like === 'mhvtl') data[0] |= 0x10 | (position === 1 ? 0x80 : 0);
  if (form === 6) {
    data.writeUIntBE(position, 10, 6);
    data.writeUIntBE(reel.filemarksBefore, 18, 6);
  } else if (form === 8) {
    data.writeUInt16BE(28, 2);
    data.writeUIntBE(buffered.objects, 5, 3);
    data.writeUIntBE(position, 10, 6);
    data.writeUIntBE(position - buffered.objects, 18, 6);
    data.writeUIntBE(buffered.bytes, 26, 6);
  } else {
    data.writeUInt32BE(position, 4);
    data.writeUInt32BE(position - buffered.objects, 8);
    data.writeUIntBE(buffered.objects, 13, 3);
    data.writeUInt32BE(buffered.bytes, 16);
  }
  return data.subarray(0, form === 8 ? cdb.readUInt16BE(7) : bytes);
}
