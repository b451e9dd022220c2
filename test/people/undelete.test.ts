import { constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { changeLog } from '../../fs/history/change-log.js';
import { previewRestore, restore } from '../../fs/history/restore.js';
import { commitUndelete, planUndelete } from '../../fs/history/undelete.js';
import { prune } from '../../fs/pruning/prune.js';
import { markedOffline } from '../../fs/special/samba.js';
import { shadowCopyNames } from '../../fs/special/shadow-copies.js';
import { setPinned } from '../../fs/tiering/pins.js';
import { isOffline } from '../../fs/tiering/state.js';
import { resolvePath, walk } from '../../fs/view.js';
import { ROOT } from '../support/file-system.js';
import { HOUR, makePolicyStore, MIB } from '../support/policy.js';

async function makeDesk(options: Parameters<typeof makePolicyStore>[0] = {}) {
  const store = await makePolicyStore(options);
  const { fs, vfs, node, clock } = store;
  const place = (path: string) => [node(dirname(path)), basename(path)] as const;
  const inode = (path: string) => resolvePath(fs.present.view, path)!;
  const mv = (from: string, to: string, mode: 'replace' | 'exchange' = 'replace') =>
    vfs.rename(...place(from), ...place(to), mode, ROOT);
  const rm = (path: string) => {
    const isTree = (inode(path).mode & constants.S_IFMT) === constants.S_IFDIR;
    for (const { name } of isTree ? fs.present.view.list(inode(path).ino, '', 1000) : []) rm(`${path}/${name}`);
    vfs.remove(...place(path), isTree, ROOT);
  };
  const ln = (from: string, to: string) => vfs.link(node(from), ...place(to), ROOT);
  const plan = (path: string, sinceUs?: number) => planUndelete(fs, { path, sinceUs }, async () => {});
  const undelete = async (path: string, sinceUs?: number) =>
    (await clock.run(commitUndelete(fs, await plan(path, sinceUs), 0))).map((one) => one.path).sort();
  const paths = () =>
    [...walk(fs.present.view, inode(''), '')]
      .map(({ path }) => path)
      .slice(1)
      .sort();
  const text = async (path: string) => (await store.read(path)).toString();
  return { ...store, inode, mv, rm, ln, plan, undelete, paths, text };
}
type Desk = Awaited<ReturnType<typeof makeDesk>>;

/** The system calls of each, for saving d/f. */
const EDITORS: Record<string, string> = {
  'sed -i': 'write d/sedAb3; mv d/sedAb3 d/f',
  Vim: 'write d/.f.swp; write d/4913; rm d/4913; mv d/f d/f~; write d/f; rm d/f~; rm d/.f.swp',
  Word: 'write d/~$f; write d/~WRD0.tmp; mv d/f d/~WRL1.tmp; mv d/~WRD0.tmp d/f; rm d/~WRL1.tmp; rm d/~$f',
  'Vim, in place': 'write d/f~; write d/f; rm d/f~',
  'git checkout': 'rm d/f; write d/f',
  'an exchange': 'write d/new; swap d/new d/f; rm d/new',
  'a backup elsewhere': 'mv d/f aside; write d/f; rm aside',
};

async function save({ write, mv, rm }: Desk, steps: string) {
  for (const [verb, a = '', b = ''] of steps.split('; ').map((step) => step.split(' '))) {
    if (verb === 'write') await write(a, 'saved');
    else if (verb === 'rm') rm(a);
    else mv(a, b, verb === 'swap' ? 'exchange' : 'replace');
  }
}

test.each(Object.entries(EDITORS))('a save by %s keeps the pin, and leaves nothing to undelete', async (_, steps) => {
  const desk = await makeDesk();
  await desk.write('d/f', 'first');
  setPinned(desk.fs, [desk.inode('d/f').ino], true);
  for (let times = 0; times < 2; times++) await save(desk, steps);
  expect(await desk.found('pinned')).toEqual(['d/f']);
  expect(await desk.undelete('')).toEqual([]);
  desk.rm('d');
  expect(await desk.undelete('d')).toEqual(['d', 'd/f']);
  expect(await desk.text('d/f')).toBe('saved');
});

test('a pin leaves a backup, follows a true rename, and outlasts a restore and a transaction', async () => {
  const desk = await makeDesk({ limitBytes: 8 * MIB });
  const { fs, vfs, clock, found, write, node } = desk;
  await write('d/f', 'first');
  const timeUs = fs.timeline.now();
  setPinned(fs, [desk.inode('d/f').ino], true);
  await save(desk, 'mv d/f d/f~; write d/f; mv d/f d/f.1; write d/f');
  expect(await found('pinned')).toEqual(['d/f']);
  await clock.run(restore(fs, { path: 'd/f', destination: 'd/f', timeUs, force: true, uid: 0 }));
  const { id } = fs.transactions.begin(0, undefined);
  await write(`.txn/${id}/d/new`, 'saved');
  vfs.rename(node(`.txn/${id}/d`), 'new', node(`.txn/${id}/d`), 'f', 'replace', ROOT);
  await clock.run(fs.transactions.commit(id));
  expect(await found('pinned')).toEqual(['d/f']);

  await save(desk, 'mv d/f d/g; write d/f');
  expect(await found('pinned')).toEqual(['d/g']);
  await clock.run(desk.put('huge', 7 * MIB));
  desk.mv('huge', 'd/g');
  expect(await found('pinned')).toEqual([]);

  setPinned(fs, [desk.inode('d/f').ino], true);
  desk.rm('d/f');
  await clock.advance(HOUR);
  await write('d/f', 'unrelated');
  expect(await found('pinned')).toEqual([]);
});

test('a tree comes back as it was before rm -r, and a second run brings what it had lost earlier', async () => {
  const desk = await makeDesk();
  const { fs, clock, write, rm, inode, undelete } = desk;
  for (const path of ['t/a', 't/a~', 't/s/b', 't/s/old', 't/moved', 't/hasty']) await write(path, path);
  desk.ln('t/a', 't/s/twin');
  desk.tag('t/a', 'user.x', 'y');
  rm('t/s/old');
  desk.mv('t/moved', 'moved');
  await clock.advance(HOUR);
  rm('t/hasty');
  await write('t/last', 'x');
  const [before, { mtime }, slices] = [desk.paths(), inode('t/s'), fs.hsm.data.nextId];
  await clock.advance(1000);
  rm('t');

  const plan = await desk.plan('t');
  expect(plan.earlier).toBe(2);
  await clock.run(commitUndelete(fs, plan, 0, 2));
  expect(desk.paths()).toEqual(before);
  expect(inode('t/s')).toMatchObject({ mtime, nlink: 2 });
  expect(inode('t/s/twin')).toMatchObject({ ino: inode('t/a').ino, nlink: 2, xattrs: 1 });
  expect([await desk.text('t/s/b'), fs.hsm.data.nextId]).toEqual(['t/s/b', slices]);
  expect(await undelete('t')).toEqual(['t/hasty', 't/s/old']);
  expect(await undelete('t')).toEqual([]);
});

test('a directory that was emptied first, or made again, still gives its files back', async () => {
  const { fs, clock, write, rm, undelete } = await makeDesk();
  for (const path of ['a/x', 'b/s/x', 'b/s/y', 'c/x', 'c/y']) await write(path, path);
  rm('a/x');
  rm('c/x');
  await clock.advance(HOUR);
  const sinceUs = fs.timeline.now();
  for (const path of ['a', 'b', 'c']) rm(path);
  await write('c/new', '');
  expect(await undelete('a')).toEqual(['a', 'a/x']);
  expect(await undelete('b/s/x')).toEqual(['b', 'b/s', 'b/s/x']);
  expect(await undelete('', sinceUs)).toEqual(['b/s/y', 'c/y']);
});

test('it says why it cannot, and never takes a name that is in use', async () => {
  const desk = await makeDesk();
  const { fs, clock, write, rm, undelete } = desk;
  for (const path of ['here', 'from', 'd/f', 'raced', 'pruned', 'f~']) await write(path, 'old');
  desk.mv('from', 'to');
  for (const path of ['d', 'raced', 'pruned', 'f~']) rm(path);
  await write('d', 'a file now');
  await expect(undelete('here')).rejects.toThrow('exists, and undelete replaces nothing');
  await expect(undelete('from')).rejects.toThrow('renamed to to');
  await expect(undelete('d/f')).rejects.toThrow('d is not a directory');
  await expect(undelete('never')).rejects.toThrow('knows of no deletion');
  expect(await undelete('f~')).toEqual(['f~']);

  const [raced, pruned] = [await desk.plan('raced'), await desk.plan('pruned')];
  await write('raced', 'new');
  expect(await clock.run(commitUndelete(fs, raced, 0))).toEqual([]);
  expect(await desk.text('raced')).toBe('new');
  await clock.run(fs.hsm.archive.sync({}));
  await clock.run(prune(fs, fs.timeline.now()));
  await expect(commitUndelete(fs, pruned, 0)).rejects.toThrow('has just been pruned');
  await expect(undelete('pruned')).rejects.toThrow('knows of no deletion');
});

test('restore takes the time of a deletion, and its dry run says what the real one does', async () => {
  const desk = await makeDesk();
  const { fs, clock, write, rm } = desk;
  for (const path of ['t/a', 't/s/b', 't/same']) await write(path, path);
  rm('t');
  const requestFor = (path: string) => {
    const log = [...changeLog(fs.tables, path, 0, fs.timeline.now())].flat();
    const { timeUs } = log.find((change) => change.kind === 'deleted' && change.path === path)!;
    return { path, destination: path, timeUs, force: true, uid: 0 };
  };
  for (const path of ['t/s/b', 't']) await clock.run(restore(fs, requestFor(path)));
  expect(desk.paths()).toEqual(['t', 't/a', 't/s', 't/s/b', 't/same']);

  await write('t/a', 'changed');
  await write('t/extra', '');
  rm('t/s');
  const state = () => [fs.hsm.journal.lastRecordUs, fs.tables.counters.nextIno];
  fs.writes.settle();
  const before = state();
  const { changes, files, unchanged } = previewRestore(fs, requestFor('t'));
  expect(changes.map(({ kind, path }) => `${kind} ${path}`)).toEqual([
    'changed t/a',
    'deleted t/extra',
    'created t/s',
    'created t/s/b',
  ]);
  expect(state()).toEqual(before);
  expect(() => previewRestore(fs, { ...requestFor('t'), force: false })).toThrow('Use --force');
  expect(await clock.run(restore(fs, requestFor('t')))).toMatchObject({ files, unchanged });
});

test('the instants for Previous Versions are few, reach far back, and outlast a prune as snapshots', async () => {
  const { fs, clock, write, text } = await makeDesk();
  await write('f', 'kept');
  fs.timeline.createSnapshot('kept');
  for (let hour = 0; hour < 200; hour++) {
    await clock.advance(HOUR);
    await write('f', `hour ${hour}`);
  }
  await clock.advance(2000);
  const names = shadowCopyNames(fs).sort();
  expect(names.length).toBeLessThan(170);
  expect([await text(`.at/${names[0]}/f`), await text(`.at/${names.at(-1)}/f`)]).toEqual(['kept', 'hour 199']);
  await clock.run(fs.hsm.archive.sync({}));
  await clock.run(prune(fs, fs.timeline.now()));
  await clock.advance(2000);
  const texts = await Promise.all(shadowCopyNames(fs).map((name) => text(`.at/${name}/f`)));
  expect(texts).toEqual(['hour 199', 'kept']);
});

test('marking a file offline keeps all else that Samba stored', () => {
  const marked = (hex: string) => markedOffline(Buffer.from(hex, 'hex')).toString('hex');
  expect(marked('000005000500000011000000220000000102030405060708')).toBe(
    '000005000500000011000000221000000102030405060708',
  );
  expect(marked('307832300000030003000000110000002000000000')).toBe('307832300000030003000000110000002010000000');
  expect(markedOffline(Buffer.from('0x22')).toString()).toBe('0x1022\0');
  for (const unknown of ['', 'ff', '0000090009000000110000002200000000', '00000500'])
    expect(marked(unknown)).toBe(unknown);
});

test('a vast file with holes is offline if its data is, and an empty one never', async () => {
  const { fs, vfs, node, write, inode } = await makeDesk();
  await write('empty', '');
  await write('vast', '');
  const handle = vfs.open(node('vast'), constants.O_WRONLY, ROOT);
  await handle.write(2 ** 39 + 5 * MIB, Buffer.from('x'), { uid: 0, dropSetId: false });
  handle.close();
  vfs.setAttributes(node('vast'), { size: 2 ** 40 }, ROOT);
  const released = { ...fs.locations, slice: (id: number) => ({ ...fs.locations.slice(id)!, disk: undefined }) };
  const offline = (locations: typeof fs.locations, path: string) => isOffline(locations, fs.present.view, inode(path));
  expect([offline(fs.locations, 'vast'), offline(released, 'vast'), offline(released, 'empty')]).toEqual([
    false,
    true,
    false,
  ]);
});
