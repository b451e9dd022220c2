import { expect, test } from 'vitest';
import { decodeIndex, encodeIndex } from '../../devices/scsi/format/block-index.js';
import * as record from '../../devices/scsi/format/record.js';
import { Random } from '../sim/random.js';

const { HEADER_BYTES, LEAD_BYTES, RECORD_BYTES } = record;
const STAMP = '0123456789abcdef';

function recordsOf(parts: Buffer[]) {
  const lengthBytes = Buffer.concat(parts).length;
  const block = { kind: 'data', stamp: STAMP, start: 7, lengthBytes, index: 5 } as const;
  return Array.from(record.recordsOf(block, parts, Buffer.alloc(RECORD_BYTES, 0xff)), (each) => Buffer.from(each));
}

test('a record has the bytes that docs/internals/format.md gives', () => {
  const [only] = recordsOf([Buffer.from('123456789')]);
  const fields = ['5641525645544150', '01010000', STAMP, '07000000', '07000000', '09000000', '05000000', '839206e3'];
  expect(only.toString('hex', 0, 44)).toBe(`${fields.join('')}00000000`);
  expect(only.subarray(HEADER_BYTES)).toEqual(Buffer.from('123456789'.padEnd(LEAD_BYTES - HEADER_BYTES, '\0')));
});

test('a block of any length comes back from its records, whose lengths follow from its own', () => {
  const random = new Random(1);
  const edges = [0, LEAD_BYTES - HEADER_BYTES, LEAD_BYTES + RECORD_BYTES - 2 * HEADER_BYTES];
  for (const length of edges.flatMap((edge) => [edge, edge + 1, edge + 9001])) {
    const bytes = random.bytes(length);
    const records = recordsOf([bytes.subarray(0, 5), Buffer.alloc(0), bytes.subarray(5, 9000), bytes.subarray(9000)]);
    const payloads = records.map((each) => record.payloadOf(each, record.headerOf(each)!)!);
    expect(Buffer.concat(payloads).equals(bytes)).toBe(true);
    expect(records.map((each) => each.length)).toEqual(records.map((_, at) => record.pieceOf(length, at).recordBytes));
    expect([records.length, Buffer.concat(records).length]).toEqual([
      record.recordCount(length),
      record.tapeBytes(length),
    ]);
  }
});

test('every changed byte of a header or a payload is noticed', () => {
  const [only] = recordsOf([Buffer.from('some bytes')]);
  for (let at = 0; at < HEADER_BYTES + 10; at++) {
    const changed = Buffer.from(only);
    changed[at] ^= 0x10;
    const header = record.headerOf(changed);
    expect(header && record.payloadOf(changed, header)).toBeUndefined();
  }
});

test('an index comes back as it was, and is small for blocks of one size', () => {
  const random = new Random(2);
  let last = 1;
  const index = { positions: Array.from(random.bytes(5000), (byte) => (last += 1 + byte)), spentBytes: 18e12 };
  expect(decodeIndex(encodeIndex(index), last + 1)).toEqual(index);
  const even = Array.from({ length: 100_000 }, (_, at) => 2 + 66 * at);
  expect(encodeIndex({ positions: even, spentBytes: 0 }).length).toBeLessThan(10);
});

test.each([
  ['is empty', []],
  ['is cut short', [0, 2, 0x81]],
  ['lists one position twice', [0, 0, 2]],
  ['lists blocks behind itself', [0, 0xff, 0xff, 0xff, 0xff, 0x7f, 1]],
  ['lists more blocks than memory holds', [0, 1, 0xff, 0xff, 0xff, 0x7f]],
])('an index that %s is refused', (_, bytes) => {
  expect(decodeIndex(Buffer.from(bytes), 2 ** 32)).toBeUndefined();
});
