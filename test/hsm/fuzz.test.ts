// Each decoder gets valid bytes with random damage. It must give what was encoded, less, or a clear error.
import { expect, test } from 'vitest';
import { Corruption, NewerFormat } from '../../base/errors.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { decodeExtents, encodeExtents, endOf, windowOf } from '../../fs/extents.js';
import { framePiece, loadCheckpointPiece, piecesOf } from '../../hsm/archive/format/batch.js';
import { decodeBlock, encodeHead } from '../../hsm/archive/format/block.js';
import { ArchiveKey } from '../../hsm/archive/format/cipher.js';
import { decodeSegment, encodeSegment } from '../../hsm/archive/format/segment.js';
import { checksum, runningSums } from '../../hsm/checksum.js';
import { decodeFrame, logFileName, LOG_HEADER_BYTES } from '../../hsm/log/frame.js';
import { encode, type LogRecord } from '../../hsm/log/record.js';
import { rollForward } from '../../hsm/log/recovery.js';
import { Random } from '../sim/random.js';
import { Store } from '../sim/store.js';
import { contentsOf, replaceFile } from '../support/robot.js';

const ROUNDS = Number(process.env.VARVE_FUZZ_ROUNDS ?? 1500);
// The MessagePack markers of 32-bit lengths, of extensions and of 64-bit numbers, and the extremes of a byte.
const MARKERS = [0xc6, 0xdb, 0xdd, 0xdf, 0xc1, 0xc7, 0xc9, 0xd4, 0xd6, 0xd7, 0xcb, 0xcf, 0xd3, 0x00, 0x7f, 0xff];

function mutate(random: Random, valid: Buffer): Buffer {
  let bytes = Buffer.from(valid);
  for (let count = 1 + random.below(3); count > 0; count--) {
    const at = random.below(bytes.length);
    const [before, after] = [bytes.subarray(0, at), bytes.subarray(at)];
    const mutations = [
      () => Buffer.concat([before, Buffer.from([after[0]! ^ (1 << random.below(8))]), after.subarray(1)]),
      () => Buffer.concat([before, Buffer.from([random.pick(MARKERS)]), after.subarray(1)]),
      () => Buffer.concat([before, Buffer.from([random.pick(MARKERS)]), random.bytes(random.below(6)), after]),
      () => Buffer.concat([before, after.subarray(random.below(20))]),
      () => Buffer.concat([before, bytes.subarray(random.below(bytes.length))]),
      () => before,
    ];
    bytes = random.pick(mutations)();
  }
  return bytes;
}

/** Returns how many of the inputs were refused. */
async function fuzz(valid: Buffer, decode: (bytes: Buffer) => unknown, rounds = ROUNDS): Promise<number> {
  await decode(valid);
  let refused = 0;
  for (let seed = 1; seed <= rounds; seed++) {
    try {
      await decode(mutate(new Random(seed), valid));
    } catch (error) {
      if (!(error instanceof Corruption || error instanceof NewerFormat)) {
        throw new Error(`Seed ${seed}: ${(error as Error).message}`, { cause: error });
      }
      refused++;
    }
  }
  return refused;
}

async function sampleLog() {
  const store = await Store.make();
  for (const name of 'abcd') {
    await store.write(`d/${name}`, 60);
    await store.run(store.hsm.journal.sync());
  }
  const { file } = store.hsm.journal.writer.position;
  const bytes = contentsOf(store.fs.options.directory, logFileName(file));
  return { bytes, file, store: store.hsm.identity.store, ops: store.hsm.journal.ops };
}

test('recovery of a damaged log applies a prefix of its records', async () => {
  const { bytes, file, store, ops } = await sampleLog();
  const recover = (image: Buffer) => {
    const [directory, records] = [new MemoryDirectory(), [] as LogRecord[]];
    replaceFile(directory, logFileName(file), image);
    rollForward({ directory, store, ops }, { file, offset: 0, sequence: 1 }, (record) => records.push(record));
    return records.map((record) => encode(record).toString('hex'));
  };
  const all = recover(bytes);
  const lengths = new Set<number>();
  await fuzz(bytes, (image) => {
    const records = recover(image);
    expect(records).toEqual(all.slice(0, records.length));
    lengths.add(records.length);
  });
  expect(lengths.size).toBe(5);
});

test("a frame is no frame in another store, log file or place, as inside a user's file", async () => {
  const { bytes, file, store } = await sampleLog();
  const place = { store, file, offset: LOG_HEADER_BYTES };
  expect(decodeFrame(bytes, place)).toMatchObject({ sequence: 1 });
  expect(decodeFrame(bytes, { ...place, store: '0'.repeat(32) })).toBeUndefined();
  expect(decodeFrame(bytes, { ...place, file: file + 1 })).toBeUndefined();
  expect(decodeFrame(Buffer.concat([Buffer.alloc(8), bytes]), { ...place, offset: place.offset + 8 })).toBeUndefined();
});

test('records', async () => {
  const { bytes, file, store, ops } = await sampleLog();
  const { records } = decodeFrame(bytes, { store, file, offset: LOG_HEADER_BYTES })!;
  expect(await fuzz(records, (some) => ops.decode(some))).toBeGreaterThan(ROUNDS / 2);
  expect(() => ops.decode(Buffer.alloc(100_000, 0x91))).toThrow(Corruption);
  expect(() => ops.decode(Buffer.from([0xdd, 0xff, 0xff, 0xff, 0xf0]))).toThrow(Corruption);
});

const NAME = { store: 'ab', epoch: 1, id: 1, batch: null };
const SLICES = [Buffer.alloc(900, 'some words '), new Random(1).bytes(70), Buffer.from('x')].map((bytes, id) => {
  return { id, bytes, sums: runningSums(bytes) };
});

test.each([
  { compress: false, key: undefined },
  { compress: true, key: undefined },
  { compress: true, key: new ArchiveKey(Buffer.alloc(32)) },
])('archive blocks, compressed: $compress, with key: $key.id', async (encoding) => {
  const { header, body } = await encodeSegment(NAME, SLICES, encoding);
  const block = Buffer.concat([encodeHead({ label: 'A', position: 9, index: [1], segment: header }), ...body]);
  const refused = await fuzz(block, async (bytes) => {
    const { head, body } = decodeBlock(bytes, 'A', 9);
    const { slices, intact } = await decodeSegment(head.segment, body, encoding.key);
    for (const slice of slices) expect(slice.bytes.equals(SLICES[slice.id]!.bytes)).toBe(true);
    expect(intact).toBe(slices.length === SLICES.length);
  });
  expect(refused).toBeGreaterThan(ROUNDS / 10);
});

test('block heads and summaries whose checksums match their damage', async () => {
  const { header, body } = await encodeSegment(NAME, SLICES, { compress: true, key: undefined });
  const head = encodeHead({ label: 'A', position: 9, index: [1], segment: header });
  const resealed = (fields: Buffer) => {
    const bytes = Buffer.concat([head.subarray(0, 20), fields]);
    bytes.writeUInt32LE(bytes.length, 12);
    bytes.writeUInt32LE(checksum(fields, checksum(bytes.subarray(0, 16))), 16);
    return decodeBlock(bytes, 'A', 9);
  };
  expect(await fuzz(head.subarray(20), resealed)).toBeGreaterThan(ROUNDS / 2);
  const summarised = (front: Buffer) =>
    decodeSegment(
      { ...header, summaryBytes: front.length, summaryCrc: checksum(front) },
      Buffer.concat([front, ...body.slice(1)]),
    );
  expect(await fuzz(body[0]!, summarised)).toBeGreaterThan(ROUNDS / 2);
});

async function piecesIn(stream: Buffer, chunkBytes: number): Promise<Buffer[]> {
  async function* chunks() {
    for (let at = 0; at < stream.length; at += chunkBytes) yield stream.subarray(at, at + chunkBytes);
  }
  const pieces: Buffer[] = [];
  for await (const piece of piecesOf(chunks())) pieces.push(piece);
  return pieces;
}

test('a batch gives the same pieces however it is cut', async () => {
  const pieces = [0, 1, 40, 0, 7].map((length) => new Random(length).bytes(length));
  const stream = Buffer.concat(pieces.flatMap(framePiece));
  for (let chunkBytes = 1; chunkBytes <= stream.length; chunkBytes++) {
    expect(await piecesIn(stream, chunkBytes)).toEqual(pieces);
  }
  expect(await fuzz(stream, (bytes) => piecesIn(bytes, 9))).toBeGreaterThan(ROUNDS / 4);
});

test('checkpoint pieces', async () => {
  const { catalog } = (await Store.make()).fs.tables;
  catalog.exec('CREATE TABLE incoming_xattrs AS SELECT * FROM xattrs');
  const rows = [1, 2].map((ino) => [ino, 'user.a', 2 ** 50, 7, Buffer.from('value')]);
  const load = (piece: Buffer) => loadCheckpointPiece(catalog, { xattrs: 'TRUE' }, piece);
  expect(await fuzz(encode([1, 'xattrs', rows]), load)).toBeGreaterThan(ROUNDS / 2);
  expect(() => load(encode([1, 'xattrs', [[1, 2]]]))).toThrow(Corruption);
  expect(() => load(encode([3, 'xattrs', rows]))).toThrow(NewerFormat);
});

test('extents', async () => {
  const valid = encodeExtents([0, 5000].map((start) => ({ start, length: 4000, slice: 7, skip: 1 })));
  const refused = await fuzz(valid, (bytes) => {
    for (const extent of decodeExtents(bytes, 3))
      expect([extent.start, endOf(extent) - 1].map(windowOf)).toEqual([3, 3]);
  });
  expect(refused).toBeGreaterThan(ROUNDS / 2);
});
