import { constants } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import type { Directory } from '../../devices/disk/directory.js';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import { logFileName } from '../../hsm/log/frame.js';
import { CALLER } from '../sim/observe.js';
import { Power } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';
import { contentsOf, replaceFile } from '../support/robot.js';

function flip(directory: Directory, name: string, offset: number): void {
  const file = directory.open(name, 'write');
  file.writeNow([Buffer.from([~contentsOf(directory, name)[offset]!])], offset);
  file.close();
}

const HARMS: Record<string, (cache: Directory, name: string, offset: number) => void> = {
  'a flipped byte': flip,
  'a truncated segment': (cache, name, offset) => replaceFile(cache, name, contentsOf(cache, name).subarray(0, offset)),
  'a missing segment': (cache, name) => cache.remove(name),
};

describe.each(Object.keys(HARMS))('%s in the cache', (harm) => {
  /** Returns the files whose bytes were harmed. */
  async function damage(store: Store, files: Map<string, Buffer>): Promise<string[]> {
    const placeOf = (slice: number) => store.hsm.slices.get(slice)!.disk!;
    const { file, offset } = placeOf(store.slicesOf('d/9')[0]!);
    const hit = (slice: number) =>
      placeOf(slice).file === file &&
      (harm === 'a missing segment' ||
        (harm === 'a flipped byte' ? placeOf(slice).offset === offset : placeOf(slice).offset >= offset));
    const touched = [...files.keys()].filter((path) => store.slicesOf(path).some(hit));
    await store.remount(() => HARMS[harm]!(store.cache.attach(new Power()), logFileName(file), offset + 100));
    return touched;
  }

  test('costs just the files that it touches, and the store goes on', async () => {
    const store = await Store.make();
    const files = await store.fill('d', 30, 9000);
    const touched = await damage(store, files);
    expect(touched.length).toBeLessThan(8);
    expect(await store.unreadable(files)).toEqual(touched);
    expect(store.stateOf('d/9')).toBe('lost');
    await store.migrate();
    expect(await store.unreadable(files)).toEqual(touched);
    for (const path of touched) await store.remove(path);
    await store.prune();
    expect(await store.problems()).toEqual([]);
  });

  test('is healed from the archive', async () => {
    const store = await Store.make();
    const files = await store.fill('d', 30, 9000);
    await store.run(store.hsm.archive.sync());
    await damage(store, files);
    expect(await store.unreadable(files)).toEqual([]);
    await store.run(store.hsm.evictor.compact());
    expect(await store.problems()).toEqual([]);
  });
});

test('the blocks of a slice beside a flipped byte can still be read', async () => {
  const store = await Store.make();
  const bytes = await store.write('f', 16 * KIB);
  const { file, offset } = store.hsm.slices.get(store.slicesOf('f')[0]!)!.disk!;
  await store.remount(() => flip(store.cache.attach(new Power()), logFileName(file), offset + 5000));
  const [handle, into] = [store.vfs.open(store.node('f'), constants.O_RDONLY, CALLER), Buffer.alloc(4 * KIB)];
  await expect(handle.read(4 * KIB, into)).rejects.toMatchObject({
    code: 'EIO',
    message: expect.stringMatching(/^f: /),
  });
  expect(handle.read(8 * KIB, into)).toBe(4 * KIB);
  expect(into.equals(bytes.subarray(8 * KIB, 12 * KIB))).toBe(true);
});

test('a read that fails part way settles only when its other parts have stopped writing to the buffer', async () => {
  const store = await Store.make();
  const bytes = await store.write('f', 16 * KIB);
  await store.migrate();
  const handle = store.vfs.open(store.node('f'), constants.O_RDWR, CALLER);
  await handle.write(16 * KIB, Buffer.from('x'), { uid: 0, dropSetId: false });
  store.power.fault = { kind: 'EIO', steps: 0 };
  const into = Buffer.alloc(17 * KIB);
  await expect(store.run(Promise.resolve(handle.read(0, into)))).rejects.toMatchObject({ code: 'EIO' });
  expect(into.subarray(0, 16 * KIB).equals(bytes)).toBe(true);
});

describe('the log', () => {
  /** Three synced frames that the catalog does not cover. Returns where each ends. */
  async function crashed(store: Store): Promise<{ name: string; ends: number[] }> {
    await store.run(store.hsm.journal.commitCatalog());
    const ends: number[] = [];
    for (const name of 'abc') {
      await store.write(name, 100);
      await store.run(store.hsm.journal.sync());
      ends.push(store.hsm.journal.writer.position.offset);
    }
    const name = logFileName(store.hsm.journal.writer.position.file);
    store.cutPower();
    return { name, ends };
  }

  test.each([
    ['a torn tail is dropped silently', 2, ['a', 'b'], undefined],
    ['damage to a frame that was synced is reported', 1, ['a'], expect.stringMatching(/was synced but/)],
  ])('%s', async (_, frame, names, damage) => {
    const store = await Store.make();
    const { name, ends } = await crashed(store);
    flip(store.cache.attach(new Power()), name, ends[frame]! - 1);
    await store.boot();
    expect(store.fs.start().damage).toEqual(damage);
    expect(await store.list('')).toEqual(names);
    expect(await store.problems()).toEqual([]);
  });

  test('frames beyond the end of the usable log are set aside, never deleted', async () => {
    const store = await Store.make();
    const { name, ends } = await crashed(store);
    const cache = store.cache.attach(new Power());
    flip(cache, name, ends[0]! - 1);
    const before = contentsOf(cache, name);
    await store.boot();
    store.fs.start();
    await store.remount();
    expect(await store.list('')).toEqual([]);
    expect(contentsOf(store.fs.options.directory, `${name}.damaged`)).toEqual(before);
  });

  test('what a failed sync left in the page cache is made durable by recovery', async () => {
    for (let seed = 1; seed <= 4; seed++) {
      const store = await Store.make({}, seed);
      await store.run(store.hsm.journal.commitCatalog());
      const files = await store.fill('d', 1, 9000);
      store.hsm.journal.flush();
      store.power.fault = { kind: 'EIO', steps: 0 };
      await expect(store.run(store.hsm.journal.sync())).rejects.toThrow(/read-only.*injected EIO/);
      for (const end of ['kill', 'cutPower'] as const) {
        store[end]();
        await store.boot();
        store.fs.start();
        expect(await store.unreadable(files)).toEqual([]);
      }
    }
  });

  test.each(['an idle transaction', 'an access time'])('a disk that fails under %s harms no timer', async (what) => {
    const store = await Store.make();
    await store.write('f', 10);
    if (what === 'an access time') await store.read('f');
    else store.fs.transactions.begin(0, 30_000);
    await store.run(sleep(store.clock, 29_990));
    // So that the timer's own record is the one that fills the segment.
    const { journal } = store.hsm;
    while (store.layout.segmentBytes - journal.writer.position.offset - journal.writer.pendingBytes > 36) {
      journal.commitLocal([]);
    }
    store.power.fault = { kind: 'EIO', steps: 0 };
    await store.run(sleep(store.clock, 20));
    expect(journal.readOnly).toMatch(/injected/);
  });

  test('making room ends with an error when the disk has failed for writing and for reading', async () => {
    const store = await Store.make();
    await store.write('f', 9000);
    await store.run(store.hsm.archive.describe());
    store.power.off = true;
    await expect(store.clock.run(store.hsm.journal.commitCatalog())).rejects.toMatchObject({ code: 'EIO' });
    await expect(store.clock.run(store.hsm.archive.coldest(9000))).rejects.toMatchObject({ code: 'EROFS' });
  });

  test('nothing reaches the catalog after SQLite has rolled back by itself', async () => {
    const store = await Store.make();
    await store.run(store.hsm.journal.commitCatalog());
    await store.write('f', 10);
    store.fs.tables.catalog.exec('ROLLBACK');
    await expect(store.problems()).rejects.toMatchObject({ code: 'EIO' });
    await expect(store.write('g', 10)).rejects.toMatchObject({ code: 'EIO' });
    expect(store.fs.tables.catalog.value('SELECT count(*) FROM inodes')).toBe(1);
  });
});

describe('in the archive', () => {
  const verifyAll = (store: Store) => store.run(verify(store.hsm, []));

  test.each([0, 1, 2, 3])('with two copies, losing cartridge %i loses nothing, and verify mends it', async (index) => {
    const store = await Store.make({ copies: 2, tapes: 10, tapeBytes: 512 * KIB });
    const files = await store.fill('d', 30, 20_000);
    await store.migrate();
    const label = store.hsm.map.labels()[index]!;
    await store.remount(() => store.library.attach(new Power()).remove(`${label}.tape`));
    expect(await store.unreadable(files)).toEqual([]);
    await store.migrate();
    expect(await verifyAll(store)).toMatchObject({ lostSlices: [], problems: [] });
    expect(await store.problems()).toEqual([]);
    expect(store.hsm.map.labels().length).toBeGreaterThanOrEqual(4);
    for (const other of store.hsm.map.labels()) {
      store.robot.inject({ kind: 'clear' });
      await store.migrate();
      store.robot.inject({ kind: 'lost-cartridge', label: other });
      expect(await store.unreadable(files)).toEqual([]);
    }
  });

  test('two copies that are each damaged in another place make a whole one', async () => {
    const store = await Store.make({ copies: 2 });
    const files = await store.fill('d', 5, 9000);
    await store.migrate();
    const copies = store.hsm.map.copies(store.hsm.slices.get(store.slicesOf('d/0')[0]!)!.segment!);
    const shelf = store.library.attach(new Power());
    copies.forEach(({ label, position }, at) => flip(shelf, `${label}.tape`, position + 5000 + at * 20_000));
    expect(await verifyAll(store)).toMatchObject({ badCopies: 2, lostSlices: [], problems: [] });
    expect(await store.unreadable(files)).toEqual([]);
    expect(await store.problems()).toEqual([]);
  });

  test('a flipped byte in the only copy costs one file, and repack does not erase what is left of it', async () => {
    const store = await Store.make();
    const files = await store.fill('d', 5, 9000);
    await store.migrate();
    const [slice] = store.slicesOf('d/0');
    const { label, position } = store.hsm.map.copies(store.hsm.slices.get(slice!)!.segment!)[0]!;
    flip(store.library.attach(new Power()), `${label}.tape`, position + 5000);
    expect(await verifyAll(store)).toMatchObject({ badCopies: 1, lostSlices: [slice] });
    expect(await store.unreadable(files)).toEqual(['d/0']);
    expect(await store.repack()).toMatchObject([{ label, result: 'failed' }]);

    await store.remove('d/0');
    await store.prune();
    expect(await store.repack([label])).toMatchObject([{ label, result: 'emptied' }]);
    expect(await store.problems()).toEqual([]);
  });

  test('a file whose cartridge is lost, but which is still on disk, is not released until it is archived again', async () => {
    const store = await Store.make();
    const files = await store.fill('d', 5, 9000);
    await store.run(store.hsm.archive.sync());
    store.robot.inject({ kind: 'lost-cartridge', label: store.hsm.map.labels()[0]! });
    expect(await store.release(store.slicesOf('d/0'))).toBe(0);
    expect(await verifyAll(store)).toMatchObject({ lostSlices: [], problems: [] });
    await store.migrate();
    expect(store.stateOf('d/0')).toBe('released');
    expect(await store.unreadable(files)).toEqual([]);
    expect(await store.problems()).toEqual([]);
  });

  test('an exported cartridge fails its readers at once, by name, and serves them when it is back', async () => {
    const store = await Store.make();
    const files = await store.fill('d', 1, 9000);
    await store.migrate();
    const label = store.hsm.map.labels()[0]!;
    store.robot.export(label);
    await expect(store.read('d/0')).rejects.toThrow(`varve library import ${label}`);
    store.robot.import(label);
    expect(await store.unreadable(files)).toEqual([]);
  });
});
