import { constants } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { diff } from '../../fs/history/diff.js';
import { restore } from '../../fs/history/restore.js';
import type { Found, Node } from '../../fs/node.js';
import { splitPath } from '../../base/text/names.js';
import { formatTime } from '../../base/text/times.js';
import { CALLER, linesOf, observe } from '../sim/observe.js';
import { KIB, Store } from '../sim/store.js';

const { O_RDONLY, O_RDWR } = constants;
const STRANGER = { uid: 1000, gid: 1000, pid: process.pid };
const WRITING = { uid: 0, dropSetId: false };

function move({ vfs }: Store, from: string, to: string): void {
  vfs.rename(vfs.root, from, vfs.root, to, 'replace', CALLER);
}

async function versionsOf(store: Store, path: string): Promise<string[]> {
  const contents: string[] = [];
  for (const name of await store.list(`.versions/${path}`)) {
    contents.push(String(await store.read(`.versions/${path}/${name}`)));
  }
  return contents;
}

test('one restore brings back a migrated and deleted tree, loads no cartridge, and can be undone', async () => {
  const store = await Store.make();
  await store.fill('d/e', 10, 20 * KIB);
  store.vfs.link(store.node('d/e/0'), store.node('d'), 'link', CALLER);
  store.vfs.setXattr(store.node('d/e'), { name: 'user.a', value: Buffer.from('b') }, CALLER);
  const [tree, { mtime }] = [await store.run(observe(store.vfs, store.node('d'))), store.vfs.stat(store.node('d/e/1'))];
  await store.migrate();
  const timeUs = store.fs.timeline.now();
  await store.remove('d');
  await store.remount();

  const request = { path: 'd', destination: 'd', timeUs, force: false, uid: 0 };
  const { undoUs } = await store.run(restore(store.fs, request));
  expect(store.robot.counters.loads).toBe(0);
  expect(linesOf(await store.run(observe(store.vfs, store.node('d'))))).toEqual(linesOf(tree));
  expect(store.vfs.stat(store.node('d/e/1')).mtime).toEqual(mtime);
  await expect(restore(store.fs, request)).rejects.toThrow(/d exists. Use --force/);
  await store.run(restore(store.fs, { ...request, path: '', destination: '', timeUs: undoUs, force: true }));
  expect(await store.list('')).toEqual([]);
});

test('versions follow a path through saves by rename and past its deletion', async () => {
  const store = await Store.make();
  await store.write('f', 'one');
  await store.write('f', 'two');
  await store.write('draft', 'three');
  move(store, 'draft', 'f');
  const handle = store.vfs.open(store.node('f'), O_RDWR, CALLER);
  for (const letter of 'TX') {
    await handle.write(0, Buffer.from(letter), WRITING);
    await store.vfs.fsync(handle, true);
  }
  handle.close();
  await store.read('f');
  await store.remove('f');
  expect(await versionsOf(store, 'f')).toEqual(['one', 'two', 'three', 'Three', 'Xhree']);
});

test('diff reports a moved directory once, and a file saved by rename as changed', async () => {
  const store = await Store.make();
  for (const path of ['d/e/same', 'd/e/edited', 'saved', 'gone']) await store.write(path, path);
  const fromUs = store.fs.timeline.now();
  await store.write('d/e/edited', 'new');
  move(store, 'd', 'moved');
  await store.write('draft', 'new');
  move(store, 'draft', 'saved');
  await store.remove('gone');
  const lines = async (scope: string) =>
    (await diff(store.fs.tables, scope, [fromUs, store.fs.timeline.now()], async () => {})).map(
      ({ kind, path, from }) => `${kind} ${path}${from ? ` from ${from}` : ''}`,
    );
  expect(await lines('')).toEqual(['deleted gone', 'renamed moved from d', 'changed moved/e/edited', 'changed saved']);
  expect(await lines('moved/e')).toEqual(['renamed moved from d', 'changed moved/e/edited']);
});

test('the past is read-only, and has inode numbers of its own', async () => {
  const store = await Store.make();
  await store.write('d/f', 'x');
  const then = store.now();
  const numbers = ['', 'd', 'd/f', then, `${then}/d`, `${then}/d/f`].map(
    (path) => store.vfs.stat(store.node(path)).ino,
  );
  expect(new Set(numbers).size).toBe(6);
  await expect(store.write(`${then}/d/f`, 'y')).rejects.toMatchObject({ code: 'EROFS' });
  await expect(store.remove(`${then}/d/f`)).rejects.toMatchObject({ code: 'EROFS' });
});

test('a time that is malformed, in the future or pruned does not exist, and the cause is named', async () => {
  const store = await Store.make();
  const early = formatTime(store.fs.timeline.now());
  await store.run(sleep(store.clock, 10));
  await store.prune();
  const future = formatTime(store.clock.nowUs() + 1e6);
  for (const [text, cause] of Object.entries({ soon: /not a time/, [early]: /pruned/, [future]: /future/ })) {
    expect(() => store.fs.timeline.resolve(text)).toThrow(cause);
    expect(store.vfs.lookup(store.node('.at'), text, CALLER)).toBeUndefined();
  }
});

test.each(['', 'a/b', '..', 'a\nb', 'x'.repeat(256)])('bad snapshot name %# is refused', async (name) => {
  const { fs } = await Store.make();
  expect(() => fs.timeline.createSnapshot(name)).toThrow(/cannot name a snapshot/);
});

test('pruning spares what is open, deleted or in the past, and frees it once it is closed', async () => {
  const store = await Store.make();
  const files = [await store.write('f', 100), await store.write('g', 100)];
  const handles = ['f', `${store.now()}/g`].map((path) => store.vfs.open(store.node(path), O_RDONLY, CALLER));
  await store.migrate();
  for (const path of ['f', 'g']) await store.remove(path);
  await store.prune();
  await store.repack(store.hsm.map.labels());
  for (const [index, handle] of handles.entries()) {
    const into = Buffer.alloc(100);
    await store.run(Promise.resolve(handle.read(0, into)));
    expect(into).toEqual(files[index]);
    handle.close();
  }
  await store.prune();
  expect(store.fs.tables.catalog.value('SELECT count(*) FROM slices')).toBe(0);
});

test('an instant that is kept has what began at that very instant, and nothing that ended at it', async () => {
  const store = await Store.make();
  const { timeline, tables } = store.fs;
  await store.write('draft', 'kept');
  move(store, 'draft', 'f');
  timeline.createSnapshot('s', store.hsm.journal.lastRecordUs);
  await store.remove('f');
  await store.write('f', 'later');

  await store.prune();
  expect(await store.list('.snapshots/s')).toEqual(['f']);
  expect(String(await store.read('.snapshots/s/f'))).toBe('kept');
  expect(tables.catalog.column('SELECT name FROM old_entries')).toEqual(['f']);
});

test('a deleted file that was open during a prune is freed although a snapshot shows its first bytes', async () => {
  const store = await Store.make();
  await store.write('f', 'kept');
  store.fs.timeline.createSnapshot('s');
  const handle = store.vfs.open(store.node('f'), O_RDWR, CALLER);
  await store.remove('f');
  await handle.write(4, Buffer.from('scratch'), WRITING);
  await store.prune();
  handle.close();
  await store.prune();
  expect(store.fs.tables.catalog.column('SELECT length FROM slices')).toEqual([4]);
  expect(String(await store.read('.snapshots/s/f'))).toBe('kept');
});

describe.each([
  ['the file', 'd/f', 0o600],
  ['its directory', 'd', 0o700],
])('once %s is closed to others, so is its past', (_, closed, mode) => {
  test.each(['.at', '.snapshots', '.versions'])('by way of %s, also after deletion', async (route) => {
    const store = await Store.make();
    await store.write('d/f', 'secret');
    store.fs.timeline.createSnapshot('s');
    const [version] = await store.list('.versions/d/f');
    const path = { '.at': `${store.now()}/d/f`, '.snapshots': '.snapshots/s/d/f' }[route] ?? `.versions/d/f/${version}`;
    const open = () => {
      const step = (dir: Node, name: string) => (store.vfs.lookup(dir, name, STRANGER) as Found).node;
      store.vfs.open(splitPath(path).reduce(step, store.vfs.root), O_RDONLY, STRANGER).close();
    };
    expect(open).not.toThrow();
    store.vfs.setAttributes(store.node(closed), { mode }, CALLER);
    expect(open).toThrow('EACCES');
    await store.remove('d');
    expect(open).toThrow('EACCES');
    if (route !== '.snapshots') return;
    await store.prune();
    expect(open).toThrow('EACCES');
  });
});

test("a snapshot's file stays closed after it was moved to a closed directory, deleted and pruned", async () => {
  const store = await Store.make();
  await store.write('f', 'secret');
  store.fs.timeline.createSnapshot('s');
  const vault = store.vfs.make(store.vfs.root, 'vault', { mode: constants.S_IFDIR | 0o700 }, CALLER);
  store.vfs.rename(store.vfs.root, 'f', vault, 'f', 'replace', CALLER);
  const open = () => store.vfs.open(store.node('.snapshots/s/f'), O_RDONLY, STRANGER);
  expect(open).toThrow('EACCES');
  await store.remove('vault/f');
  await store.prune();
  expect(open).toThrow('EACCES');
  await store.remove('vault');
  await store.prune();
  expect(open).toThrow('EACCES');
  store.fs.timeline.deleteSnapshot('s');
  await store.prune();
  const rows = ['inodes', 'old_entries'].map((table) => store.fs.tables.catalog.value(`SELECT count(*) FROM ${table}`));
  expect(rows).toEqual([1, 0]);
});

describe('a transaction', () => {
  test('that conflicts names the paths and leaves no trace', async () => {
    const store = await Store.make();
    await store.write('d/f', 'base');
    const { id } = store.fs.transactions.begin(0, undefined);
    for (const path of ['d/f', 'd/new', 'd/only ours']) await store.write(`.txn/${id}/${path}`, 'ours');
    for (const path of ['d/f', 'd/new']) await store.write(path, 'theirs');
    await expect(store.fs.transactions.commit(id)).rejects.toThrow('Another writer changed: d/f, d/new.');
    expect(await store.list('d')).toEqual(['f', 'new']);
    expect(store.fs.tables.catalog.value('SELECT count(*) FROM slices')).toBe(3);
  });

  test('may be larger than the cache, and outlasts a prune of its start', async () => {
    const store = await Store.make({ limitBytes: 384 * KIB });
    const old = await store.write('old', 9000);
    const { id } = store.fs.transactions.begin(0, undefined);
    await store.remove('old');
    const big = await store.write(`.txn/${id}/big`, 2000 * KIB);
    await store.prune();
    expect(await store.read(`.txn/${id}/old`)).toEqual(old);
    await store.run(store.fs.transactions.commit(id));
    expect(await store.unreadable(new Map([['big', big]]))).toEqual([]);
    expect(await store.problems()).toEqual([]);
  });

  test('is hidden from others, and expires when left idle', async () => {
    const store = await Store.make();
    const { id } = store.fs.transactions.begin(0, 1000);
    expect(store.vfs.lookup(store.node('.txn'), id, STRANGER)).toBeUndefined();
    const handle = store.vfs.create(store.node(`.txn/${id}`), 'f', 0o644, O_RDWR, CALLER);
    await handle.write(0, Buffer.from('x'), WRITING);
    await store.run(sleep(store.clock, 1100));
    expect(() => handle.write(0, Buffer.from('x'), WRITING)).toThrow('ESTALE');
    expect(store.fs.tables.catalog.value('SELECT count(*) FROM slices')).toBe(0);
  });
});
