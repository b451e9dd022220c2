import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { sleep, systemClock } from '../../base/clock.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { Robot } from '../../devices/robot/robot.js';
import { ArchiveKey } from '../../hsm/archive/format/cipher.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { decodeSegment, encodeSegment } from '../../hsm/archive/format/segment.js';
import { runningSums } from '../../hsm/checksum.js';
import { bytesOf } from '../sim/observe.js';
import { Power } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';
import { makeFileSystem } from '../support/file-system.js';
import { contentsOf, replaceFile } from '../support/robot.js';
import { appendBlock } from '../support/library-contract.js';

test.each([
  { compress: false, encrypt: false },
  { compress: true, encrypt: false },
  { compress: false, encrypt: true },
  { compress: true, encrypt: true },
])('data comes back from the archive with %j', async ({ compress, encrypt }) => {
  const shelf = new MemoryDirectory();
  await Robot.create(shelf, { preset: 'dms', tapes: 4, tapeBytes: 2 ** 26, pool: 'main' });
  const library = await Robot.open(shelf, systemClock, { timeScale: 0 });
  const devices = [{ library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600 }) }];
  const key = encrypt ? new ArchiveKey(randomBytes(32)) : undefined;
  const { fs, write, read } = await makeFileSystem({ devices, compress, key });
  const [text, noise] = [Buffer.alloc(3e6, 'plain words '), randomBytes(1e6)];
  await write('a telling name', text);
  await write('noise', noise);
  await fs.hsm.archive.sync();
  expect(fs.hsm.evictor.release(fs.tables.catalog.column('SELECT id FROM slices'), await fs.hsm.gate.prove())).toBe(
    4e6,
  );
  expect((await read('a telling name')).equals(text)).toBe(true);
  expect((await read('noise')).equals(noise)).toBe(true);

  const media = Buffer.concat(shelf.list().map((name) => contentsOf(shelf, name)));
  expect(media.length / 1e6).toBeCloseTo(compress ? 1 : 4, 1);
  expect(media.includes(noise.subarray(500_000, 500_020))).toBe(!encrypt);
  if (!compress) expect(media.includes('a telling name')).toBe(!encrypt);
});

test('a wrong or missing key is named, and a segment cannot pass for another', async () => {
  const [key, bytes] = [new ArchiveKey(randomBytes(32)), randomBytes(100)];
  const name = { store: 'ab', epoch: 1, id: 1, batch: null };
  const segment = await encodeSegment(name, [{ id: 1, bytes, sums: runningSums(bytes) }], { compress: false, key });
  const body = Buffer.concat(segment.body);
  await expect(decodeSegment(segment.header, body, new ArchiveKey(randomBytes(32)))).rejects.toThrow(/^Wrong key/);
  await expect(decodeSegment(segment.header, body)).rejects.toThrow(/is encrypted.*Name its key file/);
  await expect(decodeSegment({ ...segment.header, id: 2 }, body, key)).rejects.toThrow(/damaged/);
});

test.each(['segments of another store', 'unknown blocks'])('a cartridge with %s is never written', async (kind) => {
  const stranger = await Store.make({ tapes: 3, tapeBytes: 512 * KIB });
  const { label } = stranger.robot.cartridges()[2]!;
  for (const other of stranger.robot.cartridges().slice(0, 2)) stranger.hsm.mark(other.label, 'full');
  if (kind === 'unknown blocks') await stranger.run(appendBlock(stranger.robot, label, () => [Buffer.from('tar')]));
  else await stranger.run(stranger.hsm.archive.sync());
  const image = contentsOf(stranger.library.attach(new Power()), `${label}.tape`);

  const store = await Store.make({ tapes: 2, tapeBytes: 512 * KIB });
  const shelf = store.library.attach(new Power());
  await store.remount(() => replaceFile(shelf, `${label}.tape`, image));
  const files = await store.fill('d', 40, 30_000);
  await expect(store.migrate()).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(await store.repack([label])).toMatchObject([{ result: 'failed', error: 'It belongs to another store.' }]);
  expect(contentsOf(shelf, `${label}.tape`).equals(image)).toBe(true);
  expect(await store.unreadable(files)).toEqual([]);
});

test('an early end of tape, a bad block and a dead drive only move the work elsewhere', async () => {
  const store = await Store.make({ drives: 2 });
  const [first, second] = store.robot.cartridges();
  store.robot.inject({ kind: 'early-end', label: first!.label, atBytes: 100 * KIB });
  store.robot.inject({ kind: 'bad-block', label: second!.label });
  store.robot.inject({ kind: 'dead-drive', drive: 0 });
  const files = await store.fill('d', 20, 30_000);
  await store.migrate();
  expect(store.stateOf('d/19')).toBe('released');
  expect(await store.unreadable(files)).toEqual([]);
  expect(await store.problems()).toEqual([]);
});

test('repack empties a write-once cartridge, which is then neither erased nor written', async () => {
  const store = await Store.make({ preset: 'sony-worm' });
  const files = await store.fill('d', 5, 9000);
  await store.migrate();
  const first = store.robot.cartridges()[0]!;
  expect(await store.repack([first.label])).toMatchObject([{ result: 'emptied' }]);
  files.set('later', await store.write('later', 9000));
  await store.migrate();
  expect(store.robot.cartridges()[0]!.usedBytes).toBe(first.usedBytes);
  store.robot.export(first.label);
  expect(await store.unreadable(files)).toEqual([]);
});

test('with the robot paused, readers of released files wait, and nobody else does', async () => {
  const store = await Store.make();
  const cold = await store.fill('cold', 5, 30_000);
  await store.migrate();
  const warm = await store.fill('warm', 1, 9000);
  store.robot.pause();
  const reads = Promise.all([...cold.keys()].map((path) => bytesOf(store.vfs, store.node(path))));
  await store.run(sleep(store.clock, 60_000));
  expect(await store.unreadable(warm)).toEqual([]);
  await store.write('cold/0', 'rewritten without a recall');
  await store.run(store.hsm.journal.sync());
  store.robot.resume();
  expect((await store.run(reads)).slice(1)).toEqual([...cold.values()].slice(1));
});

test('a sync that overlaps the shipping of metadata still moves archived_through past its start', async () => {
  const store = await Store.make();
  await store.write('f', '');
  const shipping = store.hsm.archive.describe();
  await store.run(store.clock.breathe());
  const startUs = store.fs.timeline.now();
  await store.run(Promise.all([shipping, store.hsm.archive.sync()]));
  expect(store.hsm.shipped.archivedThroughUs).toBeGreaterThan(startUs);
});

test('a file that is rewritten or deleted while it is being archived keeps its new bytes on disk', async () => {
  const store = await Store.make();
  const files = await store.fill('d', 20, 30_000);
  const archiving = store.hsm.archive.sync();
  await store.remove('d/18');
  files.delete('d/18');
  const pruning = store.prune();
  files.set('d/19', await store.write('d/19', 30_000));
  await pruning;
  await store.run(archiving);
  await store.release([...files.keys()].flatMap((path) => store.slicesOf(path)));
  expect([store.stateOf('d/0'), store.stateOf('d/19')]).toEqual(['released', 'resident']);
  expect(await store.unreadable(files)).toEqual([]);
  expect(await store.problems()).toEqual([]);
});
