// Every store under test/fixtures/ was written by some release, and must open whole in this one.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { CURRENT, fill, FIXTURES, observe } from '../support/fixtures.js';
import { makeStore, run, scratch, storeAt, succeed } from '../support/mount.js';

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
  const views = await fill(v);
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
    await v.sh('varve drill .; echo new > new; varve migrate .; varve verify .');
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
