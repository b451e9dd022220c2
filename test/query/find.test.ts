import { constants } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { typeName } from '../../fs/inode.js';
import type { Found, Node } from '../../fs/node.js';
import { find, openSelection, ordered } from '../../fs/query/find.js';
import { createIndex } from '../../fs/query/indexing.js';
import { InodeSet } from '../../fs/query/inode-set.js';
import { totals } from '../../fs/query/totals.js';
import { fromText, joinPath, toText } from '../../base/text/names.js';
import { formatTime } from '../../base/text/times.js';
import type { Vfs } from '../../fs/vfs.js';
import { entriesOf } from '../../fs/view.js';
import { DAY, expressions, randomFiles, type Walked } from '../support/expressions.js';
import { ROOT } from '../support/file-system.js';
import { makeQueryable } from '../support/query.js';

type Store = Awaited<ReturnType<typeof makeQueryable>>;

function walk(vfs: Vfs, dir: Node, above = ''): Walked[] {
  if (dir.kind !== 'inode') throw new Error('not a tree');
  return [...entriesOf(dir.tree.view, dir.ino)].flatMap(({ name }) => {
    const { node } = vfs.lookup(dir, name, ROOT) as Found;
    const { mode, size, nlink, uid, gid, atime, mtime } = vfs.stat(node);
    const attribute = (key: string) => vfs.getXattr(node, key, ROOT)?.toString();
    const file: Walked = {
      ...{ path: joinPath(above, toText(name)), type: typeName(mode), size, links: nlink, uid, gid },
      atime: atime.sec + atime.nsec / 1e9,
      mtime: mtime.sec + mtime.nsec / 1e9,
      state: attribute('user.varve.state'),
      attributes: Object.fromEntries(vfs.listXattrs(node, ROOT).map((key) => [key, attribute(key)!])),
    };
    return [file, ...(file.type === 'directory' ? walk(vfs, node, file.path) : [])];
  });
}

async function populate({ fs, vfs, node, write, tag, slicesOf }: Store, seed: number, nowSeconds: number) {
  const [files] = fc.sample(randomFiles, { seed, numRuns: 1 });
  for (const { path, size, uid, gid, accessDays, modifiedDays, state, attributes } of files!) {
    await write(fromText(path), Buffer.alloc(size, seed));
    for (const [name, value] of Object.entries(attributes)) tag(path, name, value);
    const daysAgo = (days: number) => ({ sec: nowSeconds - days * DAY, nsec: 0 });
    const changes = { uid, gid, atime: daysAgo(accessDays), mtime: daysAgo(modifiedDays) };
    vfs.setAttributes(node(fromText(path)), changes, ROOT);
    if (state !== 'resident') await fs.hsm.archive.groups([slicesOf(path)]);
    if (state === 'released') fs.hsm.evictor.release(slicesOf(path), await fs.hsm.gate.prove());
  }
  return files!.map(({ path }) => path);
}

test('find agrees with a plain walk, now and in the past, and loads no cartridge', async () => {
  const store = await makeQueryable();
  const { fs, vfs, robot, node, read, remove, found } = store;
  const nowSeconds = Math.floor(Date.now() / 1000);
  const first = await populate(store, 1, nowSeconds);
  vfs.link(node(fromText(first[0]!)), node('a'), 'second-name', ROOT);
  vfs.make(node('video'), 'link.mp4', { mode: constants.S_IFLNK | 0o777, target: 'raw' }, ROOT);
  vfs.make(node('a'), 'pipe', { mode: constants.S_IFIFO | 0o600 }, ROOT);
  await createIndex(fs, 'user.n', 'number');
  const thenUs = fs.timeline.now();
  first.slice(1, 12).forEach(remove);
  vfs.rename(node('a'), 'b', node('video'), 'b', 'replace', ROOT);
  const second = await populate(store, 2, nowSeconds);
  await createIndex(fs, 'user.tags', 'set');
  for (const path of second.slice(0, 3)) await read(fromText(path));

  const trees = [
    { atUs: undefined, files: walk(vfs, vfs.root) },
    { atUs: thenUs, files: walk(vfs, node(`.at/${formatTime(thenUs)}`)) },
  ];
  const counters = { ...robot.counters };
  const scopes = fc.constantFrom('', '', 'a', 'video');
  await fc.assert(
    fc.asyncProperty(expressions(nowSeconds), scopes, async ({ text, test }, path) => {
      for (const { atUs, files } of trees) {
        const inside = files.filter((file) => path === '' || file.path.startsWith(`${path}/`));
        const expected = inside.filter((file) => test(file, nowSeconds)).map((file) => file.path);
        expect(await found(text, { path, atUs })).toEqual(expected.sort());
      }
    }),
    { numRuns: 300 },
  );
  expect(robot.counters).toEqual(counters);
});

test('order, limit and totals', async () => {
  const { fs, vfs, node, write, slicesOf, found } = await makeQueryable();
  const files = { 'p/q/old': [10, 1000], 'p/large': [500, 3], 'r/middle': [100, 50], top: [1, 1] };
  for (const [path, [size, days]] of Object.entries(files)) {
    await write(path, Buffer.alloc(size!));
    vfs.setAttributes(node(path), { atime: { sec: Math.floor(Date.now() / 1000) - days! * DAY, nsec: 0 } }, ROOT);
  }
  const where = 'type = file';
  expect(await found(where, { order: 'size', limit: 2 })).toEqual(['p/large', 'r/middle']);
  expect(await found(where, { order: 'size', limit: 1, reverse: true })).toEqual(['top']);
  expect(await found(where, { order: 'space_time' })).toEqual(['p/q/old', 'r/middle', 'p/large', 'top']);
  expect(await found(where, { order: 'path' })).toEqual(['p/large', 'p/q/old', 'r/middle', 'top']);
  expect(await found(where, { limit: 3 })).toHaveLength(3);
  expect(await found('true', { path: 'top' })).toEqual(['top']);
  await expect(found('true', { path: 'absent' })).rejects.toThrow('absent does not exist');

  vfs.link(node('p/large'), node('p'), 'again', ROOT);
  await fs.hsm.archive.groups([slicesOf('p/large')]);
  fs.hsm.evictor.release(slicesOf('p/large'), await fs.hsm.gate.prove());
  expect(await totals(fs, { path: '', where }, 'state')).toEqual([
    { key: 'released', files: 1, sizeBytes: 500, onlineBytes: 0 },
    { key: 'resident', files: 3, sizeBytes: 111, onlineBytes: 111 },
  ]);
  const byDirectory = await totals(fs, { path: '', where }, 'directory');
  expect(byDirectory.map(({ key, sizeBytes }) => `${key}:${sizeBytes}`)).toEqual(['p:510', 'r:100', ':1']);
  const [label] = fs.hsm.map.labels();
  for (const text of ['pool = main', `tape = ${label}`, 'online = 0']) {
    expect(await found(text), text).toEqual(['p/again', 'p/large']);
  }
  fs.hsm.journal.commit([['pin', [vfs.stat(node('top')).ino], 1]]);
  expect(await found('pinned and pool != main')).toEqual(['top']);
});

test('more matches than are held at once still come in order, each once', async () => {
  const { fs, write, found } = await makeQueryable();
  for (let n = 0; n < 30; n++) await write(`f${n}`, Buffer.alloc(n % 4));
  for (const settings of [{}, { limit: 17 }, { limit: 20, reverse: true }]) {
    const request = { path: '', where: 'true', order: 'size' as const, ...settings };
    const { instant, expression } = await openSelection(fs, request);
    const paths: string[] = [];
    for await (const page of ordered(instant, expression, 'size', request, 5)) {
      paths.push(...page.map(({ subject }) => subject.path));
    }
    instant.close();
    expect(paths).toEqual(await found('true', request));
  }
});

test('the bitmap of candidates is a set in ascending order', () => {
  const ino = fc.oneof(fc.nat(9000), fc.maxSafeNat());
  fc.assert(
    fc.property(fc.array(ino), (inos) => {
      const set = new InodeSet();
      for (const some of inos) set.add(some);
      expect([...set]).toEqual([...new Set(inos)].sort((a, b) => a - b));
      expect(set.size).toBe(new Set(inos).size);
    }),
  );
});

test('a query sees one instant from its first row to its last, while the tree and the states change', async () => {
  const { fs, vfs, write, remove, slicesOf } = await makeQueryable();
  const paths = Array.from({ length: 1500 }, (_, n) => `d/${n}`);
  for (const path of paths) await write(path, 'x');
  const seen: string[] = [];
  for await (const page of find(fs, { path: '', where: 'state = resident' })) {
    if (seen.length === 0) {
      expect(page.length).toBeLessThan(paths.length);
      await fs.hsm.archive.groups([paths.flatMap(slicesOf)]);
      paths.slice(-100).forEach(remove);
      await write('d/new', 'x');
      vfs.rename(vfs.root, 'd', vfs.root, 'moved', 'replace', ROOT);
      await fs.hsm.journal.commitCatalog();
    }
    seen.push(...page.map(({ subject }) => subject.path));
  }
  expect(seen).toEqual(paths);
});
