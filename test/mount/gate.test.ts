// Nothing is released, pruned or erased on the catalog's word alone.
import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FIRST_POSITION } from '../../devices/robot/format.js';
import { copyTree, fingerprint, holds, MIB, put, site, tidy } from '../support/copies.js';
import { instant } from '../support/mount.js';
import { configure } from '../support/s3-site.js';

test('a synced file has a version in the archive through a prune and a repack', async () => {
  const { v, rebuilt } = await site();
  const first = put(v, 'f', MIB);
  await v.ok('sync', v.mnt);
  const second = put(v, 'f', MIB);
  await v.ok('prune', v.mnt, '--before', 'now');
  await v.ok('repack', v.mnt);
  await v.kill();
  const made = await rebuilt();
  expect([first, second].some((bytes) => holds(made, 'f', bytes))).toBe(true);
});

test('when the library is put back from an older copy, what it lacks stays on disk and is archived again', async () => {
  const { v, home, library, rebuilt } = await site();
  put(v, 'a', MIB);
  await v.ok('sync', v.mnt);
  await copyTree(library, join(home, 'older'));
  const bytes = put(v, 'f', MIB);
  await v.ok('sync', v.mnt);
  await v.unmount();
  rmSync(library, { recursive: true });
  renameSync(join(home, 'older'), library);
  await v.mount();
  await v.attempt('release', v.path('f'));
  await v.remount();
  expect(holds(v, 'f', bytes)).toBe(true);
  await v.ok('sync', v.mnt);
  expect(holds(await rebuilt(), 'f', bytes)).toBe(true);
});

test('a read-only mount changes no history and no medium, and needs no attention for that', async () => {
  const { v, library } = await site();
  const draft = put(v, 'f', MIB);
  const then = await instant();
  await v.sh('echo final > f; varve migrate .; echo unarchived > g');
  await v.unmount();
  configure(v, { history: { retention: '1ms' } });
  const before = await fingerprint(library);
  await v.mount('--read-only');
  await tidy(v);
  const [label] = (await v.json('state', v.path('f')))[0].tapes;
  const changes = [
    ['library', 'export', v.mnt, label],
    ['library', 'add', v.mnt],
    ['snapshot', 'create', v.mnt, 's'],
  ];
  for (const words of changes)
    expect(await v.attempt(...words)).toMatchObject({ code: 1, stderr: expect.stringContaining('read-only') });
  expect(holds(v, `.at/${then}/f`, draft)).toBe(true);
  expect((await v.status()).attention.join()).not.toContain('read-only');
  await v.unmount();
  expect(await fingerprint(library)).toBe(before);
});

test('a rebuild names the cartridge that it lacks, and the way through works', async () => {
  const { v, home, library, named, rebuilt } = await site();
  const files = new Map<string, Buffer>();
  const labels = (): string[] => JSON.parse(readFileSync(join(library, 'word.json'), 'utf8')).labels;
  do {
    files.set(`f${files.size}`, put(v, `f${files.size}`, MIB));
    await v.ok('migrate', v.mnt);
  } while (labels().length < 2);
  const last = labels().sort().at(-1)!;
  await v.ok('library', 'export', v.mnt, last);
  await v.unmount();
  const refused = named('refused');
  const attempt = () => refused.attempt('rebuild', refused.store, '--library', library);
  expect(await attempt()).toMatchObject({ code: 1, stderr: expect.stringMatching(`${last} is exported.*--import`) });
  const whole = await rebuilt('imported', '--import');
  for (const [name, bytes] of files) expect(holds(whole, name, bytes)).toBe(true);
  await whole.unmount();

  renameSync(join(library, `${last}.tape`), join(home, 'away'));
  expect(await attempt()).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(`${last} is missing.*--allow-missing`),
  });
  expect(existsSync(refused.store)).toBe(false);
  const partial = await rebuilt('partial', '--allow-missing');
  expect(readdirSync(partial.mnt)).toEqual([...files.keys()].slice(0, -1));

  // What that store never heard of is not erased, when the cartridge is found again.
  await partial.sh('rm f0; varve sync .');
  await partial.unmount();
  renameSync(join(home, 'away'), join(library, `${last}.tape`));
  const blocks = () => readFileSync(join(library, `${last}.tape`)).subarray(FIRST_POSITION);
  const before = blocks();
  await partial.mount();
  await tidy(partial);
  expect((await partial.status()).attention.join()).toContain(last);
  expect(blocks().subarray(0, before.length).equals(before)).toBe(true);
});
