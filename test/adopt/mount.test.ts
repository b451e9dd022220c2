// Adoption through real mounts, with the reader in a process of its own.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { editSettings } from '../../daemon/pools/settings-text.js';
import { FIXTURES } from '../support/fixtures.js';
import { instant, makeStore, mounted, scratch, storeAt, until } from '../support/mount.js';
import { describeTree, VARIETY } from '../support/trees.js';

type Mount = ReturnType<typeof storeAt>;

const SMALL = ['--segment-size', '256KiB', '--cache-size', '64MiB'];

/** Every byte, name and time of change below a directory. */
function fingerprint(directory: string): string {
  const listing = execFileSync('find', [directory, '-printf', '%p %s %m %T@ %C@\\n'], { encoding: 'utf8' });
  return listing + execFileSync('find', [directory, '-type', 'f', '-exec', 'md5sum', '{}', '+'], { encoding: 'utf8' });
}

const move = async (v: Mount, action: 'release' | 'archive', path: string) =>
  expect((await v.client.call('move', { action, paths: [path] })).result).toMatchObject({ failures: [] });
const stateOf = async (v: Mount, path: string) => v.sh(`getfattr --only-values -n user.varve.state '${path}'`);
const poolsOf = async (v: Mount) => (await v.client.call('poolList', {})).map(({ name }) => name);
const adoptedBytes = async (v: Mount) => (await v.status()).protection.adopted_bytes;

test('the whole life of a tree from the robot of a running store', async () => {
  const [source, v] = await Promise.all([mounted({ init: SMALL }), mounted({ init: SMALL, mount: ['--allow-other'] })]);
  const library = join(source.store, 'library');
  await source.sh(`${VARIETY}; echo x > $'n\\xfe'; setfacl -m u:77:r a/b/random; setfacl -d -m u:77:rx a
    setfattr -n user.n -v 7 a/b/random; setfattr -n user.clash -v 1 sparse`);
  await source.client.call('indexCreate', { attribute: 'user.n', type: 'number' });
  await source.client.call('indexCreate', { attribute: 'user.clash', type: 'number' });
  await v.client.call('indexCreate', { attribute: 'user.clash', type: 'set' });
  const [truth, acls] = [await describeTree(source.mnt), await source.sh('getfacl -n a a/b/random')];
  const early = await instant();
  await source.sh('echo x > su; chmod 6755 su; setfattr -n trusted.t -v 1 su; mknod null c 1 3; echo two >> a/one');
  await source.client.call('sync', {});
  const untouched = fingerprint(library);

  // The kernel remembers that the name is absent.
  expect(existsSync(v.path('in/old'))).toBe(false);
  const config = readFileSync(join(v.store, 'varve.toml'), 'utf8');
  const flags = ['adopt', v.mnt, '--library', library];
  expect(await v.json(...flags, '--to', 'in/old', '--dry-run')).toMatchObject({ dry_run: true, files: 6 });
  expect([await v.sh('ls -A'), readFileSync(join(v.store, 'varve.toml'), 'utf8')]).toEqual(['', config]);
  const said = await v.ok(...flags, '--to', v.path('in/old'), '--at', early);
  expect(said).toMatch(/Adopted 5 files in 4 directories.*\nIndexed: user.n.\nLeft out: an index, as user.clash is/);
  expect(said).toContain(
    `still needed, as pool adopted. Do not delete or repack it.\n\`varve pool remove ${v.mnt} adopted\``,
  );
  expect(existsSync(join(v.store, 'adopting'))).toBe(false);

  expect(await v.sh('varve find . --where "user.n > 5"')).toBe('./in/old/a/b/random\n');
  expect(await stateOf(v, 'in/old/a/b/random')).toBe('released');
  expect(await describeTree(v.path('in/old'))).toBe(truth);
  expect(await v.sh('cd in/old; getfacl -n a a/b/random')).toBe(acls);
  expect(statSync(v.path('in/old/sparse')).blocks).toBe(8);
  expect((await v.status()).attention.join()).toContain('pool adopted, which is still needed');

  // A second time, into an empty directory, and now with what gives privilege.
  await v.sh('mkdir again; ls again');
  expect((await v.client.call('adopt', { library, to: 'again' })).result).toMatchObject({
    pool: 'adopted-2',
    left_out: [
      { reason: 'device', paths: ['null'] },
      { reason: 'set-id', paths: ['su'] },
      { reason: 'attribute', paths: ['su'] },
    ],
  });
  expect(await v.sh('stat -c %a again/su; getfattr -m trusted again/su; cat again/hard')).toBe('755\none\ntwo\n');

  await move(v, 'release', '');
  await v.check();
  await v.mount();
  await v.sh('echo mine >> in/old/a/one');
  expect(await v.sh('cat .versions/in/old/a/one/*')).toBe('one\none\nmine\n');
  expect(fingerprint(library)).toBe(untouched);
  await source.sh('echo later > later');
  await source.client.call('sync', {});
  expect((await source.status()).attention).toEqual([]);
  await source.check();

  await v.unmount();
  renameSync(library, `${library}.away`);
  await v.mount();
  expect(() => readFileSync(v.path('again/a/b/random'))).toThrow('EIO');
  expect(await v.client.call('poolList', {})).toContainEqual(
    expect.objectContaining({ name: 'adopted-2', state: 'absent' }),
  );
  await expect(v.client.call('poolRemove', { pool: 'adopted-2' })).rejects.toThrow('was not removed');
  renameSync(`${library}.away`, library);
  const random = readFileSync(v.path('again/a/b/random'));
  expect(readFileSync(v.path('in/old/a/b/random'))).toEqual(random);

  // Its own archive gets the tree, but not the adopted data.
  await move(v, 'release', 'again');
  await v.sh('echo own > own');
  await v.client.call('prune', { before: 'now' });
  await move(v, 'archive', 'own');
  expect(await adoptedBytes(v)).toBeGreaterThan(0);
  expect((await v.client.call('verify', { labels: [] })).result).toMatchObject({ lostFiles: [], problems: [] });
  await v.client.call('repack', { labels: [] });
  const own = join(v.store, 'library');
  await expect(v.client.call('adopt', { library: own, to: 'self' })).rejects.toThrow("this store's own archive");
  execFileSync('ln', ['-s', own, join(v.home, 'alias')]);
  await expect(v.client.call('adopt', { library: join(v.home, 'alias'), to: 'self' })).rejects.toThrow('own archive');
  const follower = storeAt(join(v.home, 'follower'), join(v.home, 'follower-mnt'));
  await follower.ok('init', follower.store, '--follow', own);
  await follower.mount();
  expect(await follower.sh('ls again/a; cat own; fails cat again/a/b/random')).toBe('b\none\nown\n');
  await v.check();

  const heir = storeAt(join(v.home, 'heir'), v.mnt);
  expect(await heir.json('rebuild', heir.store, '--library', own)).toMatchObject({ lost: [] });
  await heir.mount();
  expect(readFileSync(heir.path('again/a/b/random'))).toEqual(random);
  const whole = await describeTree(heir.mnt);
  for (const pool of ['adopted', 'adopted-2']) await heir.client.call('poolRemove', { pool });
  rmSync(source.store, { recursive: true });
  expect([await poolsOf(heir), await adoptedBytes(heir)]).toEqual([['main'], 0]);
  expect((await heir.client.call('drill', { sampleBytes: 2 ** 30 })).result).toMatchObject({ ok: true });
  await heir.check();
  await until(() =>
    follower.sh('cmp again/a/b/random in/old/a/b/random').then(
      () => true,
      () => false,
    ),
  );

  const last = storeAt(join(v.home, 'last'), v.mnt);
  await last.ok('rebuild', last.store, '--library', own);
  await last.mount();
  expect([await poolsOf(last), await describeTree(last.mnt)]).toEqual([['main'], whole]);
});

test('an encrypted directory, with wrong keys and places, and repacked under the tree', async () => {
  const home = scratch();
  const [key, wrong, shelf] = [join(home, 'key'), join(home, 'wrong'), join(home, 'nas')];
  for (const file of [key, wrong]) writeFileSync(file, randomBytes(32));
  const library = `file://${shelf}`;
  const [source, v] = await Promise.all([
    makeStore({ init: [...SMALL, '--library', library, '--key-file', key] }),
    mounted({ init: ['--segment-size', '64KiB', '--cache-size', '1MiB'] }),
  ]);
  const settings = join(source.store, 'varve.toml');
  writeFileSync(
    settings,
    editSettings(readFileSync(settings, 'utf8'), [{ path: ['archive', 'follower_grace'], value: '0s' }]),
  );
  await source.mount();
  await source.sh('seq 50000 > long; head -c 100000 /dev/urandom > gone');
  await source.client.call('sync', {});
  const [truth, untouched] = [await describeTree(source.mnt), fingerprint(shelf)];

  await v.sh('mkdir full; touch full/x; ln -s full link');
  const adopt = (more: object) => v.client.call('adopt', { library, to: 'old', keyFile: key, ...more });
  for (const [more, message] of [
    [{ keyFile: undefined }, 'The archive is encrypted'],
    [{ keyFile: wrong }, 'Wrong key'],
    [{ keyFile: v.path('full/x') }, 'inside the mount'],
    [{ library: `file://${home}/none` }, 'There is no archive in'],
    [{ at: '2001-01-01' }, 'before the store was made'],
    [{ pool: 'main' }, 'is in use'],
    [{ to: 'full' }, 'is not empty'],
    [{ to: 'full/x/y' }, 'is not a directory'],
    [{ to: 'link/y' }, 'is a symbolic link'],
    [{ to: 'full/../y' }, 'cannot have ".."'],
    [{ to: '.at/now/y' }, 'special path'],
    [{ to: '' }, 'below the root'],
  ] as const) {
    await expect(adopt(more), message).rejects.toThrow(message);
  }
  const outside = await v.attempt('adopt', v.mnt, '--library', library, '--to', home);
  expect(outside).toMatchObject({ code: 2, stderr: expect.stringContaining('is not inside the mount') });
  expect([await v.sh('ls -A'), await poolsOf(v), existsSync(`${home}/none`)]).toEqual([
    'full\nlink\n',
    ['main'],
    false,
  ]);

  const copied = await v.json('adopt', v.mnt, '--library', library, '--key-file', key, '--to', 'copied', '--copy');
  expect(copied).toMatchObject({ source_needed: false, pool: null, problems: [] });
  await adopt({ wait: false, pool: 'nas' });
  await until(() => existsSync(v.path('old')));
  expect(await describeTree(v.path('old'))).toBe(truth);
  await adopt({ to: 'late', pool: 'late' });
  expect(fingerprint(shelf)).toBe(untouched);

  // A wrong key says nothing against the copies.
  await v.unmount();
  const secret = readFileSync(key);
  writeFileSync(key, readFileSync(wrong));
  await v.mount();
  expect(() => readFileSync(v.path('late/long'))).toThrow('EIO');
  expect(v.log()).toContain('does not give the key of that archive');
  writeFileSync(key, secret);
  await v.remount();
  await v.client.call('poolRemove', { pool: 'nas' });

  await source.sh('rm gone');
  await source.client.call('prune', { before: 'now' });
  await source.client.call('sync', {});
  await source.client.call('repack', { labels: readdirSync(join(shelf, 'blocks')) });
  expect(() => readFileSync(v.path('late/gone'))).toThrow('EIO');
  await move(v, 'release', 'copied');
  expect([await describeTree(v.path('old')), await describeTree(v.path('copied'))]).toEqual([truth, truth]);
});

test('the archives of version 1', async () => {
  const v = await mounted();
  for (const kind of ['plain', 'encrypted']) {
    const [fixture, old] = [join(FIXTURES, `catalog1-log1-archive1-${kind}`), scratch()];
    execFileSync('tar', ['-xzf', `${fixture}.tar.gz`, '-C', old]);
    const { trees } = JSON.parse(readFileSync(`${fixture}.json`, 'utf8')).archived;
    const from = { library: join(old, 'library'), keyFile: kind === 'plain' ? undefined : join(old, 'key') };
    const untouched = fingerprint(old);
    const at = kind === 'plain' ? undefined : 'first';
    await v.client.call('adopt', { ...from, to: kind, at });
    expect(await describeTree(v.path(kind))).toBe(trees[at ? '.snapshots/first' : '']);
    await v.client.call('sync', {});
    expect([await adoptedBytes(v), fingerprint(old)]).toEqual([0, untouched]);
  }
  await v.check();
});

test('a damaged source is never said to be done with, and one that was given up can be read again', async () => {
  const home = scratch();
  const library = `file://${home}/lib`;
  const [source, v] = await Promise.all([
    mounted({ init: [...SMALL, '--library', library] }),
    mounted({ init: SMALL }),
  ]);
  writeFileSync(source.path('f'), randomBytes(100_000));
  await source.client.call('sync', {});
  const find = [join(home, 'lib/blocks'), '-type', 'f', '-size', '+90k'];
  const block = execFileSync('find', find, { encoding: 'utf8' }).trim();
  const whole = readFileSync(block);
  writeFileSync(block, Buffer.from(whole).fill(0, 50_000, 50_100));

  expect(await v.attempt('adopt', v.mnt, '--library', library, '--to', 'old', '--copy')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('still needed'),
  });
  expect((await v.status()).attention.join()).toContain('could not be read');
  expect((await v.client.call('drill', { sampleBytes: 0 })).result).toMatchObject({ ok: false });
  const settings = readFileSync(join(v.store, 'varve.toml'));
  await v.client.call('poolRemove', { pool: 'adopted', allowMissing: true });
  expect(await stateOf(v, 'old/f')).toBe('lost');

  writeFileSync(block, whole);
  writeFileSync(join(v.store, 'varve.toml'), settings);
  await v.remount();
  await v.sh(`cmp old/f ${source.path('f')}`);
  await v.client.call('poolRemove', { pool: 'adopted' });
  await v.client.call('sync', {});
  expect((await v.client.call('drill', { sampleBytes: 2 ** 20 })).result).toMatchObject({ ok: true });
  expect(await v.status()).toMatchObject({ attention: [] });
});
