import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { recall, recallAhead } from '../../hsm/archive/recall/bulk-recall.js';
import { deferred } from '../../base/waiting.js';
import { bytesOf, CALLER } from '../sim/observe.js';
import { KIB, Store } from '../sim/store.js';

async function fillUp(store: Store, dir: string): Promise<Map<string, Buffer>> {
  const files = new Map<string, Buffer>();
  for (;;) {
    const path = `${dir}/${files.size}`;
    try {
      files.set(path, await store.write(path, 30_000));
    } catch (error) {
      expect(error).toMatchObject({ code: 'ENOSPC', message: expect.stringMatching(/archive is full/) });
      return files;
    }
  }
}

test.each([
  { tapes: 4, copies: 1 },
  { tapes: 2, copies: 1 },
  { tapes: 6, copies: 2 },
])('a full store of $tapes tapes and $copies copies recovers by rm, prune and repack', async (layout) => {
  const store = await Store.make({ ...layout, limitBytes: 512 * KIB, tapeBytes: 1024 * KIB });
  let kept = new Map<string, Buffer>();
  for (const dir of ['a', 'b', 'c']) {
    const files = new Map([...kept, ...(await fillUp(store, dir))]);
    expect(files.size - kept.size).toBeGreaterThan(25);
    expect(await store.unreadable(files)).toEqual([]);
    kept = new Map([...files].filter((_, index) => index % 10 === 0));
    for (const path of files.keys()) if (!kept.has(path)) await store.remove(path);
    await store.prune();
    expect((await store.repack()).filter(({ result }) => result !== 'emptied')).toEqual([]);
  }
  expect(await store.unreadable(kept)).toEqual([]);
  expect(await store.problems()).toEqual([]);
});

test.each([2000, 9000])('attributes of %i bytes cannot fill the library so far that repack is stuck', async (bytes) => {
  const store = await Store.make({ tapes: 4, limitBytes: 512 * KIB, tapeBytes: 512 * KIB });
  await fillUp(store, 'd');
  const annotate = async () => {
    for (;;) {
      store.vfs.setXattr(store.node('d'), { name: 'user.a', value: store.random.bytes(bytes) }, CALLER);
      await store.run(store.hsm.archive.describe());
    }
  };
  await expect(annotate()).rejects.toMatchObject({ code: 'ENOSPC' });
  await store.remove('d');
  await store.prune();
  expect((await store.repack()).filter(({ result }) => result !== 'emptied')).toEqual([]);
  expect((await fillUp(store, 'e')).size).toBeGreaterThan(40);
});

test('one file of many times the cache is written and read within the limit', async () => {
  const store = await Store.make({ limitBytes: 384 * KIB });
  let peakBytes = 0;
  const watch = () => {
    peakBytes = Math.max(peakBytes, store.hsm.space.usedBytes);
    store.clock.after(1, watch);
  };
  watch();
  expect(await store.unreadable(await store.fill('d', 1, 4000 * KIB))).toEqual([]);
  expect(peakBytes).toBeLessThan((384 + 64) * KIB);
});

test.each([512, 192, 128])('writes of 128 KiB each find room in a cache of %i KiB', async (limit) => {
  const store = await Store.make({ limitBytes: limit * KIB });
  const handle = store.vfs.create(store.vfs.root, 'f', 0o644, constants.O_WRONLY, CALLER);
  const bytes = store.random.bytes(20 * 128 * KIB);
  for (let at = 0; at < bytes.length; at += 128 * KIB) {
    await store.run(
      Promise.resolve(handle.write(at, bytes.subarray(at, at + 128 * KIB), { uid: 0, dropSetId: false })),
    );
  }
  expect(await store.unreadable(new Map([['f', bytes]]))).toEqual([]);
});

test('when the disk under the cache fills up, the cache shrinks, and then only reading and deleting go on', async () => {
  const store = await Store.make();
  store.cache.capacityBytes = (8 + 0.5 + 4) * KIB * KIB + 512 * KIB;
  const files = await store.fill('d', 60, 32 * KIB);
  expect(store.hsm.space.usedBytes).toBeLessThan(512 * KIB);

  store.cache.capacityBytes = 6 * KIB * KIB;
  await store.run(store.hsm.journal.commitCatalog());
  await expect(store.write('new', 10)).rejects.toMatchObject({ code: 'ENOSPC' });
  await expect(store.write('d/0', 10)).rejects.toMatchObject({ code: 'ENOSPC' });
  await store.remove('d/0');
  files.delete('d/0');
  expect(await store.unreadable(files)).toEqual([]);

  store.cache.capacityBytes = 64 * KIB * KIB;
  files.set('new', await store.write('new', 100 * KIB));
  expect(await store.unreadable(files)).toEqual([]);
});

test('overwriting a file 20 times, then prune and repack, leaves one version, or two with a snapshot', async () => {
  const store = await Store.make({ limitBytes: 512 * KIB, tapeBytes: 2048 * KIB });
  const storedVersions = async () => {
    await store.prune();
    await store.migrate();
    await store.repack();
    const inUse = store.robot.cartridges().filter(({ label }) => store.hsm.map.cartridge(label).state !== 'retired');
    return inUse.reduce((sum, { usedBytes }) => sum + usedBytes, 0) / (400 * KIB);
  };
  const kept = new Map([['.snapshots/s/f', await store.write('f', 400 * KIB)]]);
  store.fs.timeline.createSnapshot('s');
  for (let count = 0; count < 20; count++) kept.set('f', await store.write('f', 400 * KIB));
  expect(await storedVersions()).toBeCloseTo(2, 0);
  expect(await store.unreadable(kept)).toEqual([]);
  store.fs.timeline.deleteSnapshot('s');
  expect(await storedVersions()).toBeCloseTo(1, 0);
});

test('one scan of three times the cache does not flush what is read again and again', async () => {
  const store = await Store.make({ limitBytes: 1024 * KIB });
  const [hot, cold] = [await store.fill('hot', 8, 32 * KIB), await store.fill('cold', 100, 32 * KIB)];
  await store.migrate();
  for (const files of [hot, hot, cold]) expect(await store.unreadable(files)).toEqual([]);
  await store.run(sleep(store.clock, 1000));
  expect([...hot.keys()].filter((path) => store.stateOf(path) !== 'archived')).toEqual([]);
});

test('a pinned file stays on disk through any pressure', async () => {
  const store = await Store.make({ limitBytes: 512 * KIB });
  await store.write('pinned', 100 * KIB);
  store.hsm.journal.commit([['pin', [store.node('pinned').ino], 1]]);
  await store.fill('d', 60, 32 * KIB);
  await store.migrate();
  expect([store.stateOf('pinned'), store.stateOf('d/0')]).toEqual(['archived', 'released']);
});

test('a declared order three times the cache is fetched ahead of its reader, each segment once', async () => {
  const store = await Store.make({ limitBytes: 1024 * KIB, tapeBytes: 1024 * KIB });
  const files: [string, Buffer][] = [];
  for (let dir = 0; dir < 8; dir++) {
    files.push(...(await store.fill(`${dir}`, 8, 48 * KIB)));
    await store.migrate();
  }
  const order = new Map(Array.from({ length: 64 }, () => files.splice(store.random.below(files.length), 1)[0]!));
  const slices = [...order.keys()].flatMap((path) => store.slicesOf(path));
  const before = store.robot.counters.blocksRead;
  const primed = deferred();
  const ahead = recallAhead(store.hsm, slices, { onPrimed: primed.resolve });
  await store.run(primed.promise);
  for (const file of order) {
    expect(store.stateOf(file[0])).toBe('archived');
    expect(await store.unreadable(new Map([file]))).toEqual([]);
    await store.run(sleep(store.clock, 500));
  }
  expect((await store.run(ahead)).size).toBe(0);
  expect(store.robot.counters.blocksRead - before).toBe(64);
  expect(store.hsm.evictor.held.size).toBe(0);
});

test('a recall of shuffled files loads each cartridge once, and reads each segment once and in order', async () => {
  const store = await Store.make({ limitBytes: 8192 * KIB, tapeBytes: 1024 * KIB });
  const files = await store.fill('d', 1000, 3000);
  await store.migrate();
  await store.remount();
  const slices = [...files.keys()].flatMap((path) => store.slicesOf(path));
  const shuffled = Array.from({ length: 1000 }, () => slices.splice(store.random.below(slices.length), 1)[0]!);
  const segments = new Set(shuffled.map((id) => store.hsm.slices.get(id)!.segment!));
  const labels = new Set([...segments].map((id) => store.hsm.map.copies(id)[0]!.label));
  expect((await store.run(recall(store.hsm, new Set(shuffled)))).size).toBe(0);
  expect(await store.unreadable(files)).toEqual([]);
  expect(store.robot.counters).toMatchObject({ loads: labels.size, backwardSeeks: 0, blocksRead: segments.size });
});

test.each([2, 8])(
  'in a cache of %i segments, readers who keep refilling it never cost writers an error',
  async (size) => {
    const store = await Store.make({ limitBytes: size * 64 * KIB, drives: 2 });
    const cold = await store.fill('cold', 20, 60 * KIB);
    await store.migrate();
    let writing = true;
    const reader = async () => {
      while (writing) {
        const [path, bytes] = store.random.pick([...cold]);
        expect((await bytesOf(store.vfs, store.node(path))).equals(bytes)).toBe(true);
        await store.clock.breathe();
      }
    };
    const recaller = async () => {
      while (writing) {
        await recall(store.hsm, new Set(store.slicesOf(store.random.pick([...cold.keys()]))));
        await store.clock.breathe();
      }
    };
    const writer = async (name: string) => {
      const handle = store.vfs.create(store.vfs.root, name, 0o644, constants.O_WRONLY, CALLER);
      for (let at = 0; at < 320 * KIB; at += 32 * KIB) {
        await handle.write(at, store.random.bytes(32 * KIB), { uid: 0, dropSetId: false });
      }
    };
    const writers = Promise.all(['a', 'b', 'c'].map(writer)).finally(() => (writing = false));
    await store.run(Promise.all([reader(), reader(), reader(), recaller(), writers]));
    expect(await store.problems()).toEqual([]);
  },
);

test('recalls that together hold the whole cache give way to a writer', async () => {
  const store = await Store.make({ limitBytes: 512 * KIB });
  const files = await store.fill('d', 16, 32 * KIB);
  await store.migrate();
  for (const slice of [...files.keys()].flatMap((path) => store.slicesOf(path))) store.hsm.evictor.held.set(slice, 1);
  expect(await store.unreadable(files)).toEqual([]);
  const handle = store.vfs.create(store.vfs.root, 'f', 0o644, constants.O_WRONLY, CALLER);
  const written = handle.write(0, store.random.bytes(128 * KIB), { uid: 0, dropSetId: false });
  expect(await store.run(Promise.resolve(written))).toBe(128 * KIB);
});

test('eviction counts what is still in the open frame', async () => {
  const store = await Store.make();
  await store.write('f', 30 * KIB);
  await store.migrate();
  await store.read('f');
  expect(store.hsm.journal.writer.pendingBytes).toBeGreaterThan(30 * KIB);
  await store.run(store.hsm.evictor.shrinkTo(20 * KIB, new AbortController().signal));
  expect(store.hsm.space.usedBytes).toBeLessThanOrEqual(20 * KIB);
});
