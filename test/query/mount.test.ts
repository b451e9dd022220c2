// Queries on a real mount, against what other programs see there.
import { execFileSync } from 'node:child_process';
import { chownSync, existsSync, linkSync, lstatSync, mkdirSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { ParamsOf } from '../../daemon/methods/index.js';
import { fromText, toText } from '../../base/text/names.js';
import { DAY, expressions, randomFiles, type Walked } from '../support/expressions.js';
import { instant, mounted, storeAt, until, type Store } from '../support/mount.js';
import { boxCases, randomScenes } from '../support/scenes.js';
import { getAttribute, setAttribute } from '../support/xattr.js';

/** VARVE_SCENES=100000 VARVE_SCENE_QUERIES=1000 is the full size. */
const SCENES = Number(process.env.VARVE_SCENES ?? 3000);
const SCENE_QUERIES = Number(process.env.VARVE_SCENE_QUERIES ?? 100);

async function found({ client }: Pick<Store, 'client'>, params: Partial<ParamsOf<'find'>>) {
  const paths: string[] = [];
  const onEvent = (rows: { path: string }[]) => paths.push(...rows.map(({ path }) => toText(path)));
  await client.call('find', { path: '', where: 'true', ...params }, { onEvent });
  return params.nearest ? paths : paths.sort();
}

function walk(root: string): Walked[] {
  const listing = execFileSync('find', [root, '-mindepth', '1', '-printf', '%P\\0'], {
    encoding: 'utf8',
    timeout: 60_000,
  });
  return listing
    .split('\0')
    .slice(0, -1)
    .map((path) => {
      const stat = lstatSync(join(root, path));
      const attribute = (name: string) => getAttribute(join(root, path), name);
      const attributes = ['user.n', 'user.colour', 'user.tags'].map((name) => [name, attribute(name)]);
      return {
        ...{ path, size: stat.size, links: stat.nlink, uid: stat.uid, gid: stat.gid },
        type: stat.isFile() ? 'file' : stat.isDirectory() ? 'directory' : stat.isSymbolicLink() ? 'symlink' : 'special',
        atime: stat.atimeMs / 1000,
        mtime: stat.mtimeMs / 1000,
        state: attribute('user.varve.state'),
        attributes: Object.fromEntries(attributes.filter(([, value]) => value !== undefined)),
      };
    });
}

async function populate(store: Store, seed: number, nowSeconds: number) {
  const files = fc.sample(randomFiles, { seed, numRuns: 1 })[0]!;
  for (const { path, size, uid, gid, accessDays, modifiedDays, attributes } of files) {
    const full = store.path(path);
    mkdirSync(dirname(full), { recursive: true });
    writeFileSync(full, Buffer.alloc(size, seed));
    for (const [name, value] of Object.entries(attributes)) setAttribute(full, name, value);
    if (process.getuid!() === 0) chownSync(full, uid, gid);
    utimesSync(full, nowSeconds - accessDays * DAY, nowSeconds - modifiedDays * DAY);
  }
  for (const [action, state] of [['archive', 'archived'] as const, ['migrate', 'released'] as const]) {
    const paths = files.filter((file) => file.state === state).map(({ path }) => fromText(path));
    await store.client.call('move', { action, paths });
  }
  return files.map(({ path }) => store.path(path));
}

test('for 1,000 random expressions find agrees with a walk, now and at a past time, and loads no cartridge', async () => {
  const store = await mounted();
  const nowSeconds = Math.floor(Date.now() / 1000);
  await store.ok('index', 'create', store.mnt, 'user.n', 'number');
  const first = await populate(store, 3, nowSeconds);
  linkSync(first[0]!, store.path('a/second-name'));
  await store.sh('ln -s raw video/link.mp4; mkfifo a/pipe');
  const then = await instant();
  for (const path of first.slice(1, 12)) rmSync(path);
  await store.sh('mv a/b video/b');
  await populate(store, 4, nowSeconds);
  await store.remount();

  const trees = [
    { at: undefined, files: walk(store.mnt) },
    { at: then, files: walk(store.path('.at', then)) },
  ];
  await fc.assert(
    fc.asyncProperty(expressions(nowSeconds), async ({ text: where, test }) => {
      const answers = await Promise.all(trees.map(({ at }) => found(store, { where, at })));
      const expected = trees.map(({ files }) => files.flatMap((file) => (test(file, nowSeconds) ? file.path : [])));
      expect(answers).toEqual(expected.map((paths) => paths.sort()));
    }),
    { numRuns: 1000 },
  );
  expect((await store.status()).library).toMatchObject({ loads: 0, bytes_read: 0 });
});

test(
  'box and nearest queries equal a full scan and load no cartridge, while files come and go',
  async () => {
    const store = await mounted();
    const scenes = randomScenes(SCENES, 11);
    const tag = (path: string, box: string, cloud: number) => {
      setAttribute(path, 'user.bbox', box);
      setAttribute(path, 'user.cloud', String(cloud));
    };
    for (const [n, { path, box, cloud }] of scenes.entries()) {
      if (n % 500 === 0) mkdirSync(dirname(store.path(path)), { recursive: true });
      if (n === SCENES >> 1) await store.ok('index', 'create', store.mnt, 'user.bbox', 'box');
      writeFileSync(store.path(path), 'scene');
      tag(store.path(path), box.join(), cloud);
    }
    await store.client.call('move', { action: 'migrate', paths: [''] });
    await store.remount();

    // One scene at a time is replaced by a twin. A query that saw two instants would find it twice, or not at all.
    const churn = store.script(
      `
    for ((round = 0; ; round++)); do for f in scenes/0/*.tif; do
      cp --attributes-only --preserve=xattr $f twin; mv twin $f; echo >> ../churned
      [ ! -e ../stop ] || exit 0
    done; done`,
      { timeoutMs: 3_600_000 },
    );
    await until(() => existsSync(join(store.home, 'churned')));
    await fc.assert(
      fc.asyncProperty(boxCases, async ({ where, point, limit, expected }) => {
        const answer = await found(store, { where, limit, nearest: point && { point }, path: 'scenes' });
        expect(answer).toEqual(expected(scenes));
      }),
      { numRuns: SCENE_QUERIES, seed: 7 },
    );
    writeFileSync(join(store.home, 'stop'), '');
    expect(await churn.done).toMatchObject({ code: 0 });
    expect((await store.status()).library).toMatchObject({ loads: 0, bytes_read: 0 });
  },
  180_000 + 20 * SCENES,
);

test('find prints paths as they were typed, safely, and feeds other commands', async () => {
  const store = await mounted();
  await store.sh(
    `mkdir -p d/e; seq 1000 > d/e/$'n\\xfe'; seq 10 > d/$'two\\nlines'; varve snapshot create . s; : > d/late`,
  );
  expect(await store.sh(`cd d; varve find . --where 'type = file' --order size`)).toBe(
    './e/n\\xfe\n./two\\x0alines\n./late\n',
  );
  await store.sh(`varve find d --where 'size > 0 and type = file' --print0 | varve migrate --from - -0`);
  expect(await store.json('find', store.mnt, '--totals', 'state')).toEqual([
    { state: 'released', files: 2, size_bytes: 3914, online_bytes: 0 },
    { state: 'archived', files: 1, size_bytes: 0, online_bytes: 0 },
  ]);
  const past = store.path('.snapshots/s/d');
  expect(await store.json('find', past, '--where', 'size < 1k')).toMatchObject([
    { path: `${past}/two\nlines`, type: 'file', size_bytes: 21, state: 'released', copies: 1 },
  ]);
  expect(await store.attempt('find', store.mnt, '--where', 'sise > 1')).toEqual({
    code: 2,
    stdout: '',
    stderr: 'varve: In the expression at line 1, column 1: "sise" is not a field. Did you mean "size"?\n',
  });
  expect(await store.attempt('find', store.path('absent'))).toMatchObject({ code: 1, stdout: '' });
});

test('indexes and saved queries work as directories of links, and come back with a rebuild', async () => {
  const store = await mounted();
  const add = (name: string, box: string) => {
    writeFileSync(store.path(name), name);
    setAttribute(store.path(name), 'user.bbox', box);
  };
  add('oslo', '10,59,11,60');
  add('unknown', 'somewhere');
  expect(await store.attempt('index', 'create', store.mnt, 'user.bbox', 'box')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('unknown: user.bbox is not indexed: "somewhere" is not a box'),
  });
  await store.client.call('sync', {});
  await store.ok('query', 'save', store.mnt, 'north', '--where', 'user.bbox within (0, 55, 30, 72)');
  expect(await store.sh('ls .queries .queries/north; cat .queries/north/oslo')).toBe(
    '.queries:\nnorth\n\n.queries/north:\noslo\noslo',
  );
  await expect(store.sh('touch .queries/north/new')).rejects.toThrow('Read-only file system');
  add('bergen', '5,60,6,61');
  await store.client.call('sync', {});
  await store.check();

  const rebuilt = storeAt(join(store.home, 'rebuilt'), store.mnt);
  await store.ok('rebuild', rebuilt.store, '--library', join(store.store, 'library'));
  await rebuilt.mount();
  expect(await rebuilt.sh('readlink .queries/north/*')).toBe('../../bergen\n../../oslo\n');
  expect(await found(rebuilt, { where: 'true', nearest: { point: [0, 60] }, limit: 1 })).toEqual(['bergen']);
  expect(await rebuilt.json('index', 'list', store.mnt)).toMatchObject([{ complete: true, unparsed_files: 1 }]);
});
