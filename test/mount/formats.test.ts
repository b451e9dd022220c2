// Every store under test/fixtures/ was written by some release, and must open whole in this one.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { CATALOG_VERSION } from '../../devices/catalog.js';
import { ARCHIVE_VERSION } from '../../hsm/archive/block.js';
import { LOG_VERSION } from '../../hsm/log/frame.js';
import { instant, makeStore, PROJECT, run, scratch, storeAt, succeed } from '../support/mount.js';
import { describeTree, VARIETY } from '../support/trees.js';

const FIXTURES = join(PROJECT, 'test/fixtures');
const CURRENT = `catalog${CATALOG_VERSION}-log${LOG_VERSION}-archive${ARCHIVE_VERSION}`;

async function observe(v: ReturnType<typeof storeAt>, views: string[]) {
  const trees = await Promise.all(views.map(async (view) => [view, await describeTree(v.path(view))]));
  const versions = await v.sh(
    'cat .versions/a/one/*; ls .queries/tagged; varve find . --where "user.bbox intersects (0, 0, 2, 2)"',
  );
  return { trees: Object.fromEntries(trees), versions };
}

/** Leaves a checkpoint and records in the archive, data in every state, and a log that the catalog has not seen. */
async function writeFixture(path: string, encrypted: boolean) {
  const v = await makeStore({
    init: '--retention forever --time-zone UTC --preset dms --tapes 6 --tape-size 2MiB --copies 2'.split(' '),
  });
  if (encrypted) {
    writeFileSync(join(v.store, 'key'), 'a key that is no secret');
    const config = join(v.store, 'varve.toml');
    writeFileSync(config, readFileSync(config, 'utf8').replace(/# key_file = \S+/, 'key_file = "key"'));
  }
  await v.mount();
  await v.sh(`${VARIETY.replace('300000', '3000')}; seq 100000 > long; echo x > $'n\\xfe'; setfattr -n user.bbox -v 1,1,3,3 long
    varve index create . user.bbox box; varve query save . tagged --where "user.bbox intersects (0, 0, 9, 9)"
    varve snapshot create . first; varve migrate .; echo two >> a/one; echo gone > gone; rm gone; varve prune . --before now`);
  const past = await instant();
  await v.sh('varve txn . -- sh -c "echo three >> a/one; mv long moved"; varve pin a/b/random; varve sync .');
  const views = ['', `.at/${past}`, '.snapshots/first'];
  const archived = await observe(v, views);
  await v.sh('varve release moved; echo unarchived > late; sync late');
  await v.kill();
  await succeed(
    run('tar', ['-czf', path, '-C', v.store, '--exclude=./run', '--exclude=./varve.log', '--exclude=./lock', '.']),
  );
  await v.mount();
  writeFileSync(
    path.replace('.tar.gz', '.json'),
    `${JSON.stringify({ archived, stored: await observe(v, views) }, undefined, 2)}\n`,
  );
}

// With VARVE_ADD_FIXTURES=1 it writes those that are missing.
test.each(['plain', 'encrypted'])('the present formats have their %s store', async (kind) => {
  const path = join(FIXTURES, `${CURRENT}-${kind}.tar.gz`);
  if (process.env.VARVE_ADD_FIXTURES && !existsSync(path)) await writeFixture(path, kind === 'encrypted');
  expect(existsSync(path)).toBe(true);
});

describe.each(readdirSync(FIXTURES).filter((name) => name.endsWith('.tar.gz')))('%s', (name) => {
  const { archived, stored } = JSON.parse(readFileSync(join(FIXTURES, name.replace('.tar.gz', '.json')), 'utf8'));
  const unpack = async () => {
    const store = scratch();
    await succeed(run('tar', ['-xzf', join(FIXTURES, name), '-C', store]));
    return storeAt(store, scratch());
  };

  test('opens whole, and takes changes', async () => {
    const v = await unpack();
    await v.mount();
    expect(await observe(v, Object.keys(stored.trees))).toEqual(stored);
    await v.sh('echo new > new; varve migrate .; varve verify .');
    await v.check();
  });

  test('is rebuilt whole from its cartridges', async () => {
    const { store } = await unpack();
    const v = storeAt(join(scratch(), 'store'), scratch());
    const key = name.includes('encrypted') ? ['--key-file', join(store, 'key')] : [];
    await v.ok('rebuild', v.store, '--library', join(store, 'library'), ...key);
    await v.mount();
    expect(await observe(v, Object.keys(archived.trees))).toEqual(archived);
  });
});
