import { appendFileSync, cpSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { instant, mounted, storeAt, until, type Store } from '../support/mount.js';
import { describeTree, MiB, VARIETY, writeRandom } from '../support/trees.js';

const SMALL = ['--segment-size', '64KiB', '--cache-size', '32MiB'];
const settingsOf = (v: Store) => readFileSync(join(v.store, 'varve.toml'), 'utf8');
const sync = (v: Pick<Store, 'client'>) => v.client.call('sync', {});
const attention = async (v: Store) => (await v.status()).attention;

async function rebuilt(v: Store, name: string, library: string, ...flags: string[]) {
  const heir = storeAt(join(v.home, name), join(v.home, `${name}-mnt`));
  expect(await heir.json('rebuild', heir.store, '--library', library, ...flags)).toMatchObject({ lost: [] });
  await heir.mount('--read-only');
  return heir;
}

test('a new mirror is filled across a crash, takes the place of the main pool, and rebuilds alone', async () => {
  const v = await mounted({ init: SMALL });
  const library = `file://${v.home}/nas`;
  await v.sh(VARIETY);
  const [then, past] = [await instant(), await describeTree(v.mnt)];
  writeRandom(v.path('bulk'), 6, MiB);
  await v.sh('rm -r a/b; varve migrate .');
  appendFileSync(join(v.store, 'varve.toml'), '# The admin was here.\n');
  const before = settingsOf(v);

  for (const [flags, cause] of [
    [['main', '--library', library], 'has a pool main already'],
    [['x', '--library', `file://${v.mnt}/x`], 'inside the Varve mount'],
    [['x', '--library', `file://${v.store}/library/x`], 'a place of its own'],
    [['x', '--library', `file://${v.home}`], 'a directory of its own'],
    [['x', '--library', library, '--s3-region', 'north'], 'not for a pool in a directory'],
  ] as const) {
    expect((await v.attempt('pool', 'add', v.mnt, ...flags)).stderr).toContain(cause);
  }
  await expect(v.client.call('poolRemove', { pool: 'main' })).rejects.toThrow('the only one that takes data');
  expect(await v.json('pool', 'add', v.mnt, 'nas', '--library', library, '--mirror', '--dry-run')).toMatchObject({
    bytes: expect.toSatisfy((bytes: number) => bytes > 6 * MiB),
  });
  expect([settingsOf(v), readdirSync(v.home).includes('nas')]).toEqual([before, false]);

  await v.client.call('poolAdd', { name: 'nas', library, mirror: true, wait: false });
  await until(async () =>
    (await v.client.call('queue', {})).jobs.some((job) => job.action === 'fill' && job.done_bytes > 0),
  );
  await v.kill();
  await v.mount();
  expect(settingsOf(v).split('\n')).toEqual(expect.arrayContaining([...before.split('\n'), 'mirrors = ["nas"]']));
  await until(
    async () =>
      (await v.client.call('poolList', {})).every(({ state }) => state === 'online') &&
      (await attention(v)).length === 0,
  );

  await v.ok('pool', 'remove', v.mnt, 'main');
  rmSync(join(v.store, 'library'), { recursive: true });
  const present = await describeTree(v.mnt);
  expect([await attention(v), await v.json('pool', 'list', v.mnt)]).toMatchObject([
    [],
    [{ name: 'nas', role: 'main' }],
  ]);
  await v.check();
  rmSync(v.store, { recursive: true });
  const heir = await rebuilt(v, 'heir', library);
  expect([await describeTree(heir.mnt), await describeTree(heir.path('.at', then))]).toEqual([present, past]);
});

test('a pool with a size overflows, and removing a pool moves what only it holds or says why not', async () => {
  const v = await mounted({ init: SMALL });
  const add = (name: string, sizeBytes?: number) =>
    v.client.call('poolAdd', { name, library: `file://${v.home}/${name}`, sizeBytes });
  const remove = (pool: string, allowMissing = false) => v.client.call('poolRemove', { pool, allowMissing });
  await add('small', 3 * MiB);
  await remove('main');
  writeRandom(v.mnt, 4, MiB);
  const tree = await describeTree(v.mnt);
  await expect(sync(v)).rejects.toThrow('all that its size in varve.toml allows');
  await add('large');
  await v.sh('varve migrate .');
  const [small, large] = await v.client.call('poolList', {});
  expect([small!.used_bytes <= 3 * MiB, small!.only_here_bytes > MiB, large!.role]).toEqual([true, true, 'overflow']);

  renameSync(join(v.home, 'small'), join(v.home, 'away'));
  await expect(remove('small')).rejects.toThrow('may hold the only copy');
  await expect(add('small', 4 * MiB)).rejects.toThrow('went away');
  expect(readdirSync(v.home)).not.toContain('small');
  renameSync(join(v.home, 'away'), join(v.home, 'small'));
  await remove('small');
  rmSync(join(v.home, 'small'), { recursive: true });
  expect([await describeTree(v.mnt), await attention(v)]).toEqual([tree, []]);
  expect((await v.client.call('drill', { sampleBytes: 8 * MiB })).result).toMatchObject({ ok: true });

  await add('gone');
  await v.sh('echo lost > doomed; varve migrate doomed --pool gone');
  rmSync(join(v.home, 'gone'), { recursive: true });
  await remove('gone', true);
  expect((await attention(v)).join()).toMatch(/Lost files.*doomed/);
});

test('a disk that is off site is not missed, stays whole while it catches up, and is noticed when it is back', async () => {
  const v = await mounted({ init: SMALL });
  const [place, vault] = [join(v.home, 'usb'), join(v.home, 'vault')];
  writeRandom(v.mnt, 3, 100_000);
  await v.client.call('poolAdd', { name: 'usb', library: `file://${place}`, mirror: true });
  const first = await describeTree(v.mnt);
  const set = await v.json('library', 'export', v.mnt, '--pool', 'usb');
  expect(set).toMatchObject({
    carry: [place],
    only_in_set_bytes: 0,
    archived_through: (await v.status()).archived_through,
  });
  renameSync(place, vault);

  // The repack gives all data new segments, of which the disk has none.
  await v.sh('rm f0; echo more > g');
  await sync(v);
  const used = (await v.client.call('libraryStatus', {})).cartridges.filter(
    (some) => some.pool === 'main' && some.used_bytes > 0,
  );
  await v.client.call('repack', { labels: used.map(({ label }) => label) });
  await v.remount();
  expect(await v.status()).toMatchObject({
    attention: [],
    off_site: [{ pool: 'usb', archived_through: set.archived_through }],
  });
  await until(() =>
    v
      .sh(`sqlite3 -readonly "$STORE/catalog.db" "SELECT value FROM settings"`)
      .then((text) => text.includes('"left":true')),
  );

  await v.client.call('libraryPause', { paused: true });
  renameSync(vault, place);
  await until(async () => (await v.status()).off_site.length === 0);
  await v.client.call('libraryPause', { paused: false });
  await v.sh('echo newest > h; varve archive h');
  cpSync(place, vault, { recursive: true });
  await sync(v);
  const second = await describeTree(v.mnt);
  expect(await attention(v)).toEqual([]);
  expect([first, second]).toContain(
    await describeTree((await rebuilt(v, 'half', `file://${vault}`, '--allow-missing')).mnt),
  );
  expect(await describeTree((await rebuilt(v, 'whole', `file://${place}`)).mnt)).toBe(second);

  renameSync(place, `${vault}-2`);
  await v.sh('echo unplugged > i');
  await expect(sync(v)).rejects.toThrow('does not exist');
  expect((await attention(v)).join()).toContain('--pool usb --as-is');
  await v.ok('library', 'export', v.mnt, '--pool', 'usb', '--as-is');
  await sync(v);
  expect(await v.status()).toMatchObject({ attention: [], off_site: [{ age_seconds: expect.any(Number) }] });
});

test('an export replaces the files that its set has lost, and a removed pool counts again when it is back', async () => {
  const v = await mounted({ init: SMALL });
  const add = (name: string, mirror: boolean) =>
    v.client.call('poolAdd', { name, library: `file://${v.home}/${name}`, mirror });
  const spoil = (how: string) =>
    v.sh(`for f in $(find ../usb/blocks -type f -size +30k -name '0*0000000000000000'); do ${how}; done`);
  await add('nas', false);
  await v.client.call('poolRemove', { pool: 'main' });
  await add('usb', true);
  writeRandom(v.mnt, 3, 300_000);
  const tree = await describeTree(v.mnt);
  await v.sh('varve migrate .');
  await spoil('truncate -s 9000 $f');
  expect((await v.client.call('poolExport', { pool: 'usb' })).result).toMatchObject({ on_disk_of: 'the store' });
  expect(await describeTree((await rebuilt(v, 'heir', `file://${v.home}/usb`)).mnt)).toBe(tree);

  await v.client.call('poolImport', { pool: 'usb' });
  await sync(v);
  await v.sh(
    `for f in $(find ../usb/blocks -type f -size +30k); do echo rot | dd of=$f bs=1 seek=5000 conv=notrunc status=none; done`,
  );
  await v.client.call('poolRemove', { pool: 'nas' });
  expect((await v.client.call('verify', { labels: [] })).result!.lostFiles).not.toEqual([]);
  await add('nas', false);
  await sync(v);
  expect([await describeTree(v.mnt), await attention(v)]).toEqual([tree, []]);
});

test('two sets of cartridges take turns in one pool, and each rebuilds alone', async () => {
  const v = await mounted({ init: SMALL });
  await v.client.call('poolAdd', { name: 'off', library: join(v.home, 'robot'), mirror: true, sizeBytes: 16 * MiB });
  const carry = async (name: string) => {
    await v.sh(`head -c 100000 /dev/urandom > ${name}`);
    const { result } = await v.client.call('poolExport', { pool: 'off' });
    mkdirSync(join(v.home, name));
    for (const file of result!.carry) renameSync(file, join(v.home, name, basename(file)));
    expect(await describeTree((await rebuilt(v, `${name}-heir`, join(v.home, name))).mnt)).toBe(
      await describeTree(v.mnt),
    );
    return result!;
  };
  const first = await carry('first');
  await carry('second');
  expect(await v.status()).toMatchObject({ attention: [], off_site: [{ pool: 'off' }, { pool: 'off' }] });
  for (const file of first.carry) cpSync(join(v.home, 'first', basename(file)), file);
  await v.ok('library', 'import', v.mnt, ...first.cartridges);
  expect((await carry('third')).cartridges).toEqual(expect.arrayContaining([...first.cartridges]));
  expect(await v.status()).toMatchObject({ attention: [], off_site: [{ pool: 'off' }, { pool: 'off' }] });
});
