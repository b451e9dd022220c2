// A purge takes what the admin means and says what it leaves, a catch-up does not undo it, and rules mean something.
import { constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { misplacedRules } from '../../daemon/status/path-rules.js';
import { finishPurges } from '../../fs/purge/finish.js';
import { planPurge, purge } from '../../fs/purge/purge.js';
import { hasPurgedSince, ownChanges } from '../../fs/recovery/catch-up.js';
import { retentionOf } from '../../fs/retention/retention.js';
import { rulePatterns } from '../../fs/retention/rules.js';
import { Store } from '../sim/store.js';
import { ROOT } from '../support/file-system.js';
import { tokensOn } from './life.js';

const SECRET = '=999999=';

async function begin() {
  const store = await Store.make();
  const { vfs } = store;
  const place = (path: string) =>
    [dirname(path) === '.' ? vfs.root : store.node(dirname(path)), basename(path)] as const;
  return {
    store,
    move: (from: string, to: string) => vfs.rename(...place(from), ...place(to), 'replace', ROOT),
    link: (from: string, to: string) => vfs.link(store.node(from), ...place(to), ROOT),
    rmdir: (path: string) => vfs.remove(...place(path), true, ROOT),
    async purged(path: string) {
      const plan = await store.run(purge(store.fs, { path }));
      await store.run(finishPurges(store.fs, () => []));
      expect(await store.problems()).toEqual([]);
      return plan;
    },
    async versions(path: string) {
      const texts: string[] = [];
      for (const name of await store.list(`.versions/${path}`))
        texts.push(String(await store.read(`.versions/${path}/${name}`)));
      return texts;
    },
  };
}

test.each([false, true])('a directory that was renamed away keeps its past (deleted since: %s)', async (deleted) => {
  const { store, move, rmdir, purged, versions } = await begin();
  for (const text of ['v1', 'v2']) await store.write('res/data', text);
  await store.write('res/old', 'only');
  store.fs.timeline.createSnapshot('paper');
  await store.remove('res/old');
  move('res', 'res-2025');
  if (deleted) await store.remove('res-2025/data').then(() => rmdir('res-2025'));
  await store.write('res/pw', SECRET);
  await store.remove('res/pw');
  store.fs.timeline.createSnapshot('after');
  const left = ['res-2025'];
  expect(await purged('res')).toMatchObject({ losing: ['res/pw'], left, deleted: deleted ? left : [], snapshots: [] });
  expect([await versions('res/data'), await versions('res/old')]).toEqual([['v1', 'v2'], ['only']]);
  expect(await store.list('.snapshots/paper/res')).toEqual(['data', 'old']);
  expect(tokensOn(store.fs).has(SECRET)).toBe(false);
  expect(await purged('res-2025')).toMatchObject({ losing: ['res-2025/data', 'res-2025/old'], left: [] });
  expect(await store.list('.snapshots/paper')).toEqual([]);
});

test('the way to a directory that was moved out stays until that is purged too', async () => {
  const { store, move, rmdir, purged, versions } = await begin();
  for (const text of ['t1', 't2']) await store.write('in/box/proj/t', text);
  await store.write('in/box/pw', SECRET);
  move('in/box/proj', 'proj');
  await store.remove('in/box/pw');
  for (const path of ['in/box', 'in']) rmdir(path);
  expect(await purged('in')).toMatchObject({ losing: ['in/box/pw'], left: ['proj'] });
  expect([await versions('in/box/proj/t'), tokensOn(store.fs).has(SECRET)]).toEqual([['t1', 't2'], false]);
  for (const path of ['proj', 'in']) await purged(path);
  expect(await store.list('.versions')).toEqual(['proj']);
});

test('a file that passed through a directory keeps what it was elsewhere, unless its own path is named', async () => {
  const { store, move, link, purged, versions } = await begin();
  for (const text of ['r1', 'r2']) await store.write('th/rep', text);
  for (const [index, to] of ['th/doc', 'th/doc', 'th/doc', 'th/ch'].entries()) {
    await store.write('tmp/new', `d${index}`);
    move('tmp/new', to);
  }
  link('th/rep', 'tmp/rep');
  await store.write('th/ch', 'c2');
  await store.remove('th/ch');
  const named = await store.run(planPurge(store.fs, { path: 'tmp/new' }));
  expect(named).toMatchObject({ otherNames: ['th/ch'], namesakes: ['th/doc'] });
  const left = ['th/ch', 'th/doc', 'th/rep'];
  expect(await purged('tmp')).toMatchObject({ losing: ['tmp/new'], otherNames: [], left, deleted: ['th/ch'] });
  expect(await Promise.all(left.map(versions))).toEqual([
    ['d3', 'c2'],
    ['d0', 'd1', 'd2'],
    ['r1', 'r2'],
  ]);
  expect(await store.list('.versions/tmp')).toEqual(['rep']);
});

test('it tells of the present version, of an earlier file of another name, and of a deleted copy', async () => {
  const { store, move, purged } = await begin();
  const { vfs } = store;
  await store.write('o', SECRET);
  await store.write('saved', 'clean');
  move('saved', 'o');
  move('o', 'n');
  expect(await purged('n')).toMatchObject({ present: 1, otherNames: ['saved'], namesakes: ['o'] });

  await store.write('cfg', `head${SECRET}`);
  const writing = { uid: 0, dropSetId: false };
  const from = vfs.open(store.node('cfg'), constants.O_RDWR, ROOT);
  const to = vfs.create(vfs.root, 'copy', 0o644, constants.O_WRONLY, ROOT);
  to.copyFrom(from, 0, 0, 12, writing);
  await store.run(Promise.resolve(from.write(4, Buffer.from('--------'), writing)));
  for (const handle of [from, to]) handle.close();
  await store.remove('copy');
  const plan = () => store.run(planPurge(store.fs, { path: 'cfg' }));
  expect(await plan()).toMatchObject({ shared: ['copy'], deleted: ['copy'], overwrittenBytes: 0 });
  await store.run(purge(store.fs, { path: 'copy' }));
  expect(await plan()).toMatchObject({ shared: [], overwrittenBytes: 8 });
});

test.each(['purge', 'retention'])('a catch-up keeps its own changes, and not what %s forgot', async (how) => {
  const { store, purged } = await begin();
  await store.run(store.hsm.archive.sync());
  for (const path of ['d/gone', 'd/edited', 'd/changed', 'later']) await store.write(path, SECRET);
  await store.run(store.hsm.archive.sync());
  const copy = Object.assign(await Store.make(), { clock: store.clock, library: store.library.copy() });
  await copy.replaceStore();
  await copy.boot();
  copy.fs.start();
  await store.remove('d/gone');
  await store.remove('d/changed');
  await store.write('d/edited', 'clean');
  retentionOf(store.fs).configure({
    retention: Infinity,
    paths: how === 'purge' ? [] : [{ path: 'd', retention: 0 }],
  });
  await (how === 'purge' ? purged('d') : store.run(retentionOf(store.fs).thin()));
  await store.run(store.hsm.archive.sync());
  const old = copy.fs;
  const own = () => [...ownChanges(old, store.fs)].map(({ path }) => path);
  expect([own(), hasPurgedSince(old, store.fs)]).toEqual([[], how === 'purge']);
  // The same holds for a copy that was made before its last changes were archived.
  old.tables.catalog.run('UPDATE shipments SET through = 1 WHERE through = (SELECT max(through) FROM shipments)');
  expect(store.hsm.lineage.forkUs(old.hsm.lineage)).toBeLessThan(old.tables.inodes.latest(2)!.createdUs);
  expect(own()).toEqual([]);
  await copy.write('d/changed', 'own');
  await copy.write('new', 'own');
  expect(own().sort()).toEqual(['d/changed', 'new']);
});

test('a rule that can hardly match is refused, or gets attention', async () => {
  const bad = ['{e,ee', 'a}', '!a', '{a,!b}', '{x, g}/**', '{a,{b ,c}}', '{a}', 'a[b', 'a\\b', ' a', '~/a', '{..,a}/b'];
  for (const glob of bad) expect(() => rulePatterns(glob), glob).toThrow(/\.$/);
  const good = { '\\!a': '!a', 'a, b': 'a, b', '{a b,{c,d}}': 'd', '\\{a\\}': '{a}', '[!{]x': 'ax', 'a{,!}': 'a!' };
  for (const [glob, path] of Object.entries(good))
    expect(
      rulePatterns(glob).some((some) => some.matches(path)),
      glob,
    ).toBe(true);

  const { store } = await begin();
  await store.write('data/f', 'x');
  const noted = (mount: string, ...globs: string[]) =>
    globs.filter((glob) => misplacedRules([glob], mount, store.fs.present.view).length > 0);
  const wrong = ['/mnt/m/b/**', 'mnt/m/b', '/mnt/m', '{a,/mnt/m/b}'];
  expect(noted('/mnt/m', ...wrong, '/a/**', '**/x', '/mnt/mm/b')).toEqual(wrong);
  expect(noted('/data', 'data/**', '/data/**')).toEqual(['/data/**']);
});
