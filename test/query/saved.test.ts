import { expect, test } from 'vitest';
import type { Folder, Shortcut } from '../../fs/node.js';
import { deleteQuery, saveQuery } from '../../fs/query/saved.js';
import { ROOT } from '../support/file-system.js';
import { makeQueryable } from '../support/query.js';

const GUEST = { uid: 4242, gid: 4242, pid: process.pid };

async function withQuery(where: string, paths: string[]) {
  const store = await makeQueryable();
  for (const path of paths) await store.write(path, 'x').then(() => store.tag(path, 'user.keep', 'yes'));
  await saveQuery(store.fs, { name: 'q', path: '', where });
  const folder = store.node('.queries/q') as Folder;
  const links = async (caller = ROOT) =>
    Object.fromEntries((await folder.list(caller)).map(({ name, node }) => [name, (node as Shortcut).target]));
  return { ...store, folder, links };
}

test('a saved query lists links, tells equal names apart, and follows changes at once', async () => {
  const { fs, vfs, node, write, tag, folder, links } = await withQuery('has user.keep', ['a/x.tif', 'b/x.tif', 'y']);
  const ino = (path: string) => vfs.stat(node(path)).ino;
  expect(await links()).toEqual({
    [`x~${ino('a/x.tif')}.tif`]: '../../a/x.tif',
    [`x~${ino('b/x.tif')}.tif`]: '../../b/x.tif',
    y: '../../y',
  });
  tag('y', 'user.keep', null);
  expect(await folder.lookup('y', ROOT)).toBeUndefined();
  await write('z', '');
  tag('z', 'user.keep', 'yes');
  expect(await folder.lookup('z', ROOT)).toMatchObject({ node: { target: '../../z' } });
  await deleteQuery(fs, 'q');
  expect(node('.queries/q')).toBeUndefined();
  await expect(links()).rejects.toMatchObject({ code: 'ENOENT' });
});

test('it shows a user only what that user could find and read the attributes of', async () => {
  const paths = ['open/x', 'closed/deep/x', 'unlisted/u', 'open/private'];
  const { fs, vfs, node, folder, links } = await withQuery('user.keep = yes', paths);
  const modes = { closed: 0o700, unlisted: 0o711, 'open/private': 0o600 };
  for (const [path, mode] of Object.entries(modes)) vfs.setAttributes(node(path), { mode }, ROOT);
  expect(Object.keys(await links())).toHaveLength(4);
  expect(await links(GUEST)).toEqual({ x: '../../open/x' });
  expect(await folder.lookup('u', GUEST)).toBeUndefined();
  await saveQuery(fs, { name: 'q', path: 'open', where: 'size > 0' });
  expect(Object.keys(await links(GUEST)).sort()).toEqual(['private', 'x']);
  vfs.setAttributes(node('open'), { mode: 0o700 }, ROOT);
  expect(await folder.lookup('x', GUEST)).toBeUndefined();
});

test('a bad name or expression is not saved', async () => {
  const { fs } = await makeQueryable();
  for (const name of ['', '..', 'a/b', 'a\nb', 'x'.repeat(256)]) {
    await expect(saveQuery(fs, { name, path: '', where: 'true' })).rejects.toThrow('cannot name a query');
  }
  await expect(saveQuery(fs, { name: 'q', path: '', where: 'sise > 1' })).rejects.toThrow('Did you mean "size"?');
});
