import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import { expect, test } from 'vitest';
import { makeStore, mounted, scratch, varve } from '../support/mount.js';
import { describeTree } from '../support/trees.js';

async function expectRefusal(args: string[], code: number, cause: RegExp) {
  const { stderr, ...rest } = await varve(...args);
  expect({ args, ...rest }).toEqual({ args, code, stdout: '' });
  expect(stderr).toMatch(cause);
  expect(stderr).toMatch(/^varve: .*\n(\(Did you mean.*\n)?(Add --help.*\n)?$/);
}

test('init refuses, and leaves nothing behind', async () => {
  const v = await makeStore();
  const before = await describeTree(v.home);
  await expectRefusal(['init', v.store], 1, /already a Varve store/);
  await expectRefusal(['init', v.home], 1, /not empty/);
  const fresh = join(scratch(), 'new/store');
  for (const [flags, code, cause] of [
    [['--library', join(v.store, 'library')], 1, /library.*not empty/],
    [['--library', 'gs://lab/x'], 2, /no library like.*s3:\/\//],
    [['--library', 's3:/lab/x'], 2, /no library like/],
    [['--cache-sise', '1g'], 2, /unknown option/],
    [['--cache-size', 'big'], 2, /not a size/],
    [['--preset', 'dat'], 2, /lto9/],
    [['--copies', '3', '--tapes', '2'], 2, /at least 3 cartridges/],
    [['--segment-size', '16MiB', '--tape-size', '1MiB'], 2, /two segments/],
    [['--time-zone', 'Mars'], 2, /not a time zone/],
    [['--key-file', '/no/such/key'], 2, /does not exist/],
  ] as const) {
    await expectRefusal(['init', fresh, ...flags], code, cause);
    expect(existsSync(join(fresh, '..'))).toBe(false);
  }
  expect(await describeTree(v.home)).toBe(before);
});

test('mount refuses a wrong store or mount point', async () => {
  const [v, other] = await Promise.all([mounted(), makeStore()]);
  const free = join(v.home, 'free');
  mkdirSync(free);
  await expectRefusal(['mount', v.store, free, '--background'], 1, /already mounted/);
  await expectRefusal(['mount', v.store, v.mnt], 1, /already mounted/);
  await expectRefusal(['check', v.store], 1, /already mounted.*Unmount/);
  await expectRefusal(['mount', other.store, v.mnt], 1, /busy/);
  await expectRefusal(['mount', other.store, v.home], 1, /not empty/);
  await expectRefusal(['mount', other.store, join(v.home, 'missing'), '--background'], 2, /does not exist/);
  await expectRefusal(['mount', other.store, join(v.store, 'varve.toml')], 2, /not a directory/);
  await expectRefusal(['mount', free, other.mnt], 2, /not a Varve store/);
  await expectRefusal(['check', v.mnt], 2, /a mount of one. Name the store, \/.*store/);
  expect(await v.sh('echo fine > f; cat f')).toBe('fine\n');
});

test('a newer format is refused, and left as it is', async () => {
  const v = await makeStore();
  const [config, catalog] = ['varve.toml', 'catalog.db'].map((name) => join(v.store, name));
  const text = readFileSync(config, 'utf8');
  writeFileSync(config, text.replace('format = 1', 'format = 2\nnovelty = true'));
  await expectRefusal(['mount', v.store, v.mnt], 2, /format version 2, newer/);
  writeFileSync(config, text);
  const db = new Database(catalog);
  db.pragma('user_version = 99');
  db.close();
  const bytes = readFileSync(catalog);
  await expectRefusal(['mount', v.store, v.mnt], 2, /format version 99, newer/);
  expect(readFileSync(catalog).equals(bytes)).toBe(true);
});

test('a wrong value or a missing file is named, and the rest is done', async () => {
  const v = await mounted();
  await v.sh('echo x > f');
  for (const [args, code, cause] of [
    [['archive'], 2, /at least one path/],
    [['archive', v.mnt, '--pool', 'nowhere'], 2, /no pool nowhere/],
    [['recall', v.mnt, '--range', '5-1'], 2, /after its start/],
    [['release', '--from', '/no/such/list'], 2, /does not exist/],
    [['cancel', v.mnt, '77'], 1, /no job 77/],
    [['repack', v.mnt, 'XX\x1b9'], 2, /no cartridge XX\\x1b9/],
    [['library', 'export', v.mnt, 'XX9'], 2, /no cartridge XX9/],
    [['library', 'add', v.mnt, '--tapes', '0'], 2, /whole number/],
    [['snapshot', 'delete', v.mnt, 'none'], 1, /no snapshot/],
    [['log', v.path('never')], 1, /does not exist/],
    [['restore', v.path('never'), '--at', 'now'], 1, /did not exist/],
    [['prune', v.mnt, '--before', '2999-01-01'], 2, /future/],
    [['txn', 'commit', v.mnt, 'abc'], 1, /no open transaction/],
    [['txn', v.mnt, '--', 'no-such-program'], 1, /no such program/],
    [['rebuild', join(v.home, 'new'), '--library', '/no/such/library'], 2, /does not exist/],
  ] as const) {
    await expectRefusal([...args], code, cause);
  }
  expect(await varve('migrate', v.path('missing'), v.path('f'))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/missing: There is no such/),
  });
  expect(await v.json('state', v.mnt)).toMatchObject([{ state: 'released' }]);
});
