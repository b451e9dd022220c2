import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { capacityOf } from '../../fs/space/capacity.js';
import type { TreeNode } from '../../fs/node.js';
import { setPinned } from '../../fs/tiering/pins.js';
import { CALLER, nodeAt } from '../sim/observe.js';
import { KIB, Store } from '../sim/store.js';
import { MiB } from '../support/trees.js';
import { onSmallDisk } from './disks.js';

const BY_ROOT = { uid: 0, dropSetId: false };
const RESERVE = { keepSize: false, zero: false, reserve: true };

test('a reserved range can be written in any order after others have filled the store, and after a crash', async () => {
  const v = await onSmallDisk('everything', { mebibytes: 64 });
  const offered = v.freeBytes();
  expect(await v.sh(`fails fallocate -l ${2 * offered} f 2>&1; stat -c %s f`)).toMatch(/No space left.*\n0\n/);
  expect(await v.sh('fallocate -l 20M f; truncate -s 16M f; sync f; stat -c %b f')).toBe(`${(16 * MiB) / 512}\n`);
  expect(offered - v.freeBytes()).toBeGreaterThanOrEqual(16 * MiB);
  await v.kill();
  await v.mount();
  expect(await v.writeUntilRefused('other')).toBeGreaterThan(offered - 30 * MiB);
  await v.sh(`python3 -c "
import os, random
random.seed(1)
fd = os.open('f', os.O_WRONLY)
for block in random.sample(range(4096), 4096): os.pwrite(fd, os.urandom(4096), 4096 * block)
os.fsync(fd)"`);
  expect(await v.sh('stat -c %b f')).toBe(`${(16 * MiB) / 512}\n`);
  await v.check();
});

test.each([1, 2, 3])('what is reserved follows writes, holes and truncation (seed %i)', async (seed) => {
  const store = await Store.make({}, seed);
  const { random } = store;
  await store.write('f', '');
  const open = () => store.vfs.open(store.node('f'), constants.O_RDWR, CALLER);
  let [handle, size] = [open(), 0];
  const reserved = new Uint8Array(512);
  for (let step = 0; step < 300; step++) {
    const [start, length] = [random.below(400), 1 + random.below(random.below(2) ? 8 : 100)];
    const end = start + length;
    const action = random.weighted({ reserve: 6, write: 6, punch: 3, truncate: 1, remount: 0.2 });
    if (action === 'reserve') {
      const [keepSize, zero] = [random.below(2) === 0, random.below(2) === 0];
      handle.allocate({ ...RESERVE, start, length, keepSize, zero }, BY_ROOT);
      reserved.fill(1, start, end);
      if (!keepSize) size = Math.max(size, end);
    } else if (action === 'write') {
      await store.run(Promise.resolve(handle.write(start, random.bytes(length), BY_ROOT)));
      reserved.fill(0, start, end);
      size = Math.max(size, end);
    } else if (action === 'punch') {
      handle.allocate({ start, length, keepSize: true, zero: true }, BY_ROOT);
      reserved.fill(0, start, end);
    } else if (action === 'truncate') {
      store.vfs.setAttributes(handle.node, { size: start }, CALLER);
      if (start <= size) reserved.fill(0, start);
      size = start;
    } else {
      handle.close();
      await store.remount();
      handle = open();
    }
    store.fs.writes.settle();
    const rows = store.fs.tables.catalog.tuples<[number, number]>('SELECT start, end FROM reserved ORDER BY end');
    const runs = [...reserved.join('').matchAll(/1+/g)].map((run) => [run.index, run.index + run[0].length]);
    expect(rows).toEqual(runs);
    expect(store.fs.reservations.promisedBytes).toBe(reserved.reduce((sum, bit) => sum + bit, 0));
  }
  handle.close();
});

test('a deleted file keeps its room while it is open, and no longer', async () => {
  const store = await Store.make();
  const held = () => store.fs.reservations.promisedBytes;
  const reserving = (name: string) => {
    const handle = store.vfs.create(store.vfs.root, name, 0o644, constants.O_RDWR, CALLER);
    handle.allocate({ ...RESERVE, start: 0, length: 64 * KIB }, BY_ROOT);
    return handle;
  };
  reserving('closed').close();
  await store.remove('closed');
  expect(held()).toBe(0);

  const open = reserving('open');
  await store.remove('open');
  expect(held()).toBeGreaterThan(0);
  open.close();
  expect(held()).toBe(0);

  reserving('abandoned');
  await store.remove('abandoned');
  await store.remount();
  expect(held()).toBe(0);
});

test.each(['the present', 'a transaction'])('full tapes leave room for what was reserved in %s', async (where) => {
  const store = await Store.make({ tapes: 4, limitBytes: 512 * KIB, tapeBytes: 1024 * KIB });
  const { fs, vfs } = store;
  const dir = where === 'the present' ? '' : `.txn/${fs.transactions.begin(0, undefined).id}`;
  const handle = vfs.create(nodeAt(vfs, vfs.root, dir) as TreeNode, 'f', 0o644, constants.O_RDWR, CALLER);
  const length = 1536 * KIB;
  handle.allocate({ ...RESERVE, start: 0, length }, BY_ROOT);
  expect(vfs.stat(handle.node).blocks * 512).toBe(length);
  await expect(store.fill('d', 200, 30 * KIB)).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(capacityOf(fs).freeBytes).toBeLessThan(16 * KIB);
  expect(() => handle.allocate({ ...RESERVE, start: length, length }, BY_ROOT)).toThrow(/ENOSPC|No space/);
  for (let at = 0; at < length; at += 16 * KIB) {
    await store.run(Promise.resolve(handle.write(at, store.random.bytes(16 * KIB), BY_ROOT)));
  }
  handle.close();
  expect(fs.reservations.promisedBytes).toBe(0);
});

test('df does not offer the room that pinned files take in the cache', async () => {
  const store = await Store.make();
  await store.write('f', 1024 * KIB);
  const before = capacityOf(store.fs).freeBytes;
  setPinned(store.fs, [store.node('f').ino], true);
  expect(before - capacityOf(store.fs).freeBytes).toBeGreaterThanOrEqual(1024 * KIB);
});
