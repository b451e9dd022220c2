import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { RealDirectory } from '../../devices/disk/directory.js';
import { ArchiveKey } from '../../hsm/archive/format/cipher.js';
import { Coders } from '../../hsm/archive/format/coders.js';
import { seemsCompressible } from '../../hsm/archive/format/sample.js';
import { decodeSegment, encodeSegment } from '../../hsm/archive/format/segment.js';
import { runningSums } from '../../hsm/checksum.js';
import { logFileName } from '../../hsm/log/frame.js';
import { Random } from '../sim/random.js';
import { makeFileSystem } from '../support/file-system.js';
import { scratch, until } from '../support/mount.js';

const KIB = 1024;
const NAME = { store: 'ab', epoch: 1, id: 1, batch: null };
const KEY = new ArchiveKey(randomBytes(32));

function startCoders(options: ConstructorParameters<typeof Coders>[0] = {}) {
  const coders = new Coders({ leastBytes: 64 * KIB, ...options });
  onTestFinished(() => coders.close());
  return coders;
}

/** Three files of several segments each, in a cache that the threads can read. */
async function storeWith(coders: Coders) {
  const directory = new RealDirectory(scratch());
  const store = await makeFileSystem({ directory, coders, key: KEY });
  const { hsm, tables } = store.fs;
  const files = { noise: randomBytes(3e6), text: Buffer.alloc(2e6, 'plain words '), last: randomBytes(2e6) };
  for (const [name, bytes] of Object.entries(files)) await store.write(name, bytes);
  const ids = () => tables.catalog.column<number>('SELECT id FROM slices ORDER BY id');
  return {
    ...store,
    hsm,
    ids,
    release: async () => hsm.evictor.release(ids(), await hsm.gate.prove()),
    async expectWhole() {
      for (const [name, bytes] of Object.entries(files)) expect((await store.read(name)).equals(bytes)).toBe(true);
    },
    spoil(id: number) {
      const { file, offset } = hsm.slices.get(id)!.disk!;
      const fd = openSync(join(directory.path, logFileName(file)), 'r+');
      writeSync(fd, 'spoilt', offset + 5000);
      closeSync(fd);
    },
  };
}

test('threads and the caller make the same segments, and find the same damage', async () => {
  const [coders, random] = [startCoders({ leastBytes: 0 }), new Random(7)];
  for (let round = 0; round < 16; round++) {
    const slices = Array.from({ length: 1 + random.below(6) }, (_, id) => {
      const length = 1 + random.below(2 ** (4 + 4 * random.below(5)));
      const bytes = random.below(2) ? randomBytes(length) : Buffer.alloc(length, `text ${id}`);
      return { id, bytes, sums: runningSums(bytes) };
    });
    const how = { compress: round % 2 === 0, key: round % 4 < 2 ? KEY : undefined };
    const { header, body } = await encodeSegment(NAME, slices, { ...how, coders });
    const stored = Buffer.concat(body);
    expect(stored.length).toBe((await encodeSegment(NAME, slices, how)).header.bodyBytes);
    const damaged = round >= 8;
    if (damaged) stored[header.summaryBytes + random.below(stored.length - header.summaryBytes)]! ^= 0x55;

    const here = await decodeSegment(header, stored, how.key);
    const there = await decodeSegment(header, Buffer.from(stored), how.key, { coders });
    expect(there.body.equals(stored)).toBe(true);
    expect([here.intact, there.intact]).toEqual([!damaged, !damaged]);
    expect(there.slices.map(({ id }) => id)).toEqual(here.slices.map(({ id }) => id));
    for (const { id, bytes, sums } of there.slices)
      expect(bytes.equals(slices[id]!.bytes) && sums.equals(slices[id]!.sums)).toBe(true);
  }
});

test('a sample tells noise from what repeats or is lopsided', () => {
  const noise = randomBytes(2 ** 20);
  const half = Buffer.concat([noise.subarray(2 ** 19), Buffer.alloc(2 ** 19)]);
  const kinds = [noise, Buffer.alloc(2 ** 20, noise.subarray(0, 1000)), Buffer.from(noise.toString('base64')), half];
  expect(kinds.map(seemsCompressible)).toEqual([false, true, true, true]);
});

test('threads of low priority archive in order and recall, and end when they are idle', async () => {
  const niceThreads = () =>
    readdirSync('/proc/self/task').filter((id) =>
      /\) (\S+ ){16}1\d /.test(readFileSync(`/proc/self/task/${id}/stat`, 'utf8')),
    );
  const coders = startCoders({ idleMs: 500 });
  const [pack, unpack] = [vi.spyOn(coders, 'pack'), vi.spyOn(coders, 'unpack')];
  let nice: string[] = [];
  pack.mockImplementationOnce((...task) => coders.pack(...task).finally(() => (nice = niceThreads())));
  const { hsm, ids, release, expectWhole } = await storeWith(coders);
  expect(coders.threads).toBe(0);
  await hsm.archive.groups([ids()]);
  expect(nice).not.toEqual([]);
  const positions = ids().map((id) => hsm.map.copies(hsm.slices.get(id)!.segment!)[0]!.position);
  expect(positions).toEqual(positions.toSorted((a, b) => a - b));
  expect(await release()).toBe(7e6);
  await expectWhole();
  expect(Math.min(pack.mock.calls.length, unpack.mock.calls.length)).toBeGreaterThan(5);
  await until(() => coders.threads === 0);
});

test('a slice that is damaged in the cache is not archived, and costs no other', async () => {
  const { hsm, ids, spoil } = await storeWith(startCoders());
  const victim = ids()[4]!;
  spoil(victim);
  await hsm.archive.sync();
  expect(ids().filter((id) => hsm.slices.get(id)!.segment === undefined)).toEqual([victim]);
  expect(hsm.slices.damaged()).toEqual([victim]);
});

test('a repack takes from the archive what turns out to be damaged in the cache', async () => {
  const { hsm, ids, spoil, release, expectWhole } = await storeWith(startCoders());
  await hsm.archive.sync();
  spoil(ids()[4]!);
  const outcomes = await hsm.libraries.repack(hsm.map.labels(), {});
  expect(outcomes.map(({ result }) => result)).toEqual(['emptied']);
  await release();
  await expectWhole();
});

test('a thread that dies fails its job with the cause, and nothing is lost', async () => {
  const coders = startCoders();
  const dying = startCoders({ entry: new URL('data:text/javascript,process.exit(3)') });
  const { hsm, release, read, expectWhole } = await storeWith(coders);
  const cause = 'The thread that packs and unpacks archive segments failed: it ended with code 3.';
  vi.spyOn(coders, 'pack').mockImplementationOnce((...task) => dying.pack(...task));
  await expect(hsm.archive.sync()).rejects.toThrow(cause);
  await hsm.archive.sync();
  expect(await release()).toBe(7e6);
  vi.spyOn(coders, 'unpack').mockImplementationOnce((task) => dying.unpack(task));
  await expect(read('noise')).rejects.toThrow(cause);
  expect(hsm.map.badCopies()).toEqual([]);
  await expectWhole();
});

test('two who read one block both get it whole', async () => {
  const { hsm } = await storeWith(startCoders());
  await hsm.archive.sync();
  const copy = hsm.map.copies(hsm.slices.get(1)!.segment!)[0]!;
  const counts: number[] = [];
  const read = () => hsm.reader.readCopy(copy, ({ slices }) => void counts.push(slices.length));
  expect(await Promise.all([read(), read()])).toEqual([undefined, undefined]);
  expect(counts).toEqual([0, 1].map(() => hsm.slices.inSegment(copy.segment).length));
});
