// Each decoder gets valid bytes with random damage. It must give what was encoded, less, or a clear error.
import { compress } from '@mongodb-js/zstd';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { Corruption, NewerFormat } from '../../base/errors.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { decodeExtents, encodeExtents, endOf, windowOf } from '../../fs/extents.js';
import { framePiece, loadCheckpointPiece, piecesOf } from '../../hsm/archive/format/batch.js';
import { decodeBlock, encodeHead } from '../../hsm/archive/format/block.js';
import { ArchiveKey } from '../../hsm/archive/format/cipher.js';
import { inflate, mostInflatedBytes } from '../../hsm/archive/format/inflate.js';
import { decodeSegment, encodeSegment } from '../../hsm/archive/format/segment.js';
import { checksum, runningSums } from '../../hsm/checksum.js';
import { decodeFrame, logFileName, LOG_HEADER_BYTES } from '../../hsm/log/frame.js';
import { faultInPacked } from '../../hsm/log/plain.js';
import { decodeAll, encode, type LogRecord } from '../../hsm/log/record.js';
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

const MIB = 2 ** 20;

/** As its writer could have made it: the summary and the chunks pass every checksum and seal. */
async function forged(summary: unknown, chunks: Buffer[], key?: ArchiveKey) {
  const { header } = await encodeSegment(NAME, [], { compress: false, key });
  const cipher = key?.forSegment(Buffer.from(header.salt, 'hex'));
  const front = Buffer.concat(cipher?.seal(0, encode(summary), Buffer.from('ab 1 1')) ?? [encode(summary)]);
  const sealed = chunks.flatMap((chunk, at) => cipher?.seal(at + 1, chunk) ?? [chunk]);
  const sizes = { summaryBytes: front.length, summaryCrc: checksum(front) };
  return decodeSegment({ ...header, ...sizes }, Buffer.concat([front, ...sealed]), key);
}

/** A zstd frame of blocks that each repeat one byte 128 KiB times. */
function bomb(blocks: number, window = 0x38): Buffer {
  const block = (last: boolean) => Buffer.from([last ? 3 : 2, 0, 0x10, 0]);
  const all = Array.from({ length: blocks }, (_, at) => block(at === blocks - 1));
  return Buffer.concat([Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0, window]), ...all]);
}

test.each([false, true])('summaries with any numbers, encrypted: %s', async (encrypted) => {
  const key = encrypted ? new ArchiveKey(Buffer.alloc(32)) : undefined;
  const plain = Buffer.concat(SLICES.map(({ bytes }) => bytes));
  const chunks = [await compress(plain), plain, bomb(2)];
  const numbers = [0, 1, 70, 971, MIB, MIB + 1, 2 ** 32, 2 ** 53, -1, 0.5];
  const outcomes = new Set<string>();
  for (let seed = 0; seed <= ROUNDS / 3; seed++) {
    const random = new Random(seed);
    const some = (honest: number) => (seed > 0 && random.chance(0.04) ? random.pick(numbers) : honest);
    const entries = () => SLICES.map(({ id, bytes }) => [some(id), some(bytes.length), some(checksum(bytes))]);
    const summary = chunks.map((chunk, at) => [some(Number(at !== 1)), some(chunk.length + (key ? 16 : 0)), entries()]);
    const found = await forged(summary, chunks, key).catch(
      (error: unknown) => void expect(error).toBeInstanceOf(Corruption),
    );
    for (const { bytes } of found?.slices ?? []) expect(SLICES.some((slice) => slice.bytes.equals(bytes))).toBe(true);
    if (seed === 0) expect(found?.slices).toHaveLength(6);
    outcomes.add(String(found?.slices.length));
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(['undefined', '0', '3', '5', '6']));
});

test('a summary cannot describe more than a segment holds', async () => {
  const chunk = (...sizes: number[]) => [1, 0, sizes.map((size) => [1, size, 0])];
  for (const summary of [[chunk(MIB, 1)], Array(300).fill(chunk(MIB)), Array(1000).fill(chunk(1))]) {
    await expect(forged(summary, [])).rejects.toThrow('more than a segment can hold');
  }
  await expect(forged([[0, 0, Array(5 * MIB).fill(0)]], [])).rejects.toThrow('holds more than');
});

test('a zstd bomb is refused by its frame, and every frame that Varve writes is not', async () => {
  expect(await inflate(bomb(8), MIB)).toHaveLength(MIB);
  // Inflating this would take 32 GiB.
  expect(mostInflatedBytes(bomb(2 ** 18))).toBe(2 ** 35);
  for (const frame of [bomb(2 ** 18), bomb(8, 0x88), Buffer.concat([bomb(4), bomb(4)])]) {
    expect(await inflate(frame, MIB)).toBeUndefined();
  }
  for (const length of [1, 100, 2 ** 17, 2 ** 17 + 1, MIB - 1, MIB]) {
    const noise = new Random(length).bytes(length);
    for (const plain of [Buffer.alloc(length), noise, Buffer.from(noise.toString('hex').slice(0, length))]) {
      expect((await inflate(await compress(plain, 1), length))?.equals(plain)).toBe(true);
    }
  }
});

test('zstd frames', async () => {
  const plain = Buffer.from(new Random(2).bytes(600).toString('hex').repeat(200));
  const refused = await fuzz(await compress(plain, 1), async (frame) => {
    const inflated = await inflate(frame, plain.length);
    if (!inflated) throw new Corruption();
    expect(mostInflatedBytes(frame)).toBeGreaterThanOrEqual(inflated.length);
  });
  expect(refused).toBeGreaterThan(ROUNDS / 2);
});

test('MessagePack that passes the first look decodes, into plain values only', async () => {
  const numbers = [-1, -200, 200, 70_000, 2 ** 40, 0.5];
  const value = {
    a: [null, undefined, true, numbers, 'x'.repeat(40), Buffer.from('b'), [], {}],
    b: Array(17).fill(''),
  };
  expect(decodeAll(encode(value), z.unknown(), 'value')).toEqual([value]);
  const isPlain = (some: unknown): boolean =>
    typeof some !== 'object' || some === null || some instanceof Buffer
      ? typeof some !== 'bigint'
      : [Array, Object].includes(some.constructor as never) && Object.values(some).every(isPlain);
  const refused = await fuzz(encode(value), (bytes) =>
    expect(isPlain(decodeAll(bytes, z.unknown(), 'value'))).toBe(true),
  );
  expect(refused).toBeGreaterThan(ROUNDS / 2);
  expect(faultInPacked(encode(new Date(0)), Infinity)).toContain('does not write');
  expect(faultInPacked(Buffer.from([0xd4, 0x78, 0, 0x92, 0xa1, 0x61, 0xa0]), Infinity)).toContain('does not write');
  expect(faultInPacked(Buffer.from([...Array<number>(17).fill(0x91), 0]), Infinity)).toContain('too deeply');
  expect([3, 4].map((most) => faultInPacked(encode([1, 2, 3]), most))).toEqual([
    'it holds more than 3 values',
    undefined,
  ]);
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

test('checkpoint pieces that break the rules of their table', async () => {
  const { catalog } = (await Store.make()).fs.tables;
  const load = (piece: Buffer) => loadCheckpointPiece(catalog, { slices: 'TRUE' }, piece, ['slices']);
  const piece = (...rows: unknown[][]) => encode([2, 'slices', rows]);
  // From the second time on, its rows are there already.
  expect(await fuzz(piece([1, 9, 9, 9, null], [2, 9, 9, 9, 1]), load)).toBeGreaterThan(ROUNDS / 2);
  expect(() => load(piece(['one', 9, 9, 9, 9]))).toThrow(Corruption);
  expect(() => load(piece([700, null, 9, 9, 9]))).toThrow(Corruption);
});

test('extents', async () => {
  const valid = encodeExtents([0, 5000].map((start) => ({ start, length: 4000, slice: 7, skip: 1 })));
  const refused = await fuzz(valid, (bytes) => {
    for (const extent of decodeExtents(bytes, 3))
      expect([extent.start, endOf(extent) - 1].map(windowOf)).toEqual([3, 3]);
  });
  expect(refused).toBeGreaterThan(ROUNDS / 2);
});
