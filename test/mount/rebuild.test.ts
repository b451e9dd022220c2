import {
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  readdirSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { instant, isRunning, mounted, scratch, storeAt, until, type Store } from '../support/mount.js';
import { bytesIn, describeTree, MiB, VARIETY, writeRandom } from '../support/trees.js';

const successor = (v: Store) => storeAt(join(v.home, 'rebuilt'), join(v.home, 'mnt2'));
const libraryOf = (v: Store) => join(v.store, 'library');

test('the cartridges alone give back the tree, its past and its settings, from under 5% of their bytes', async () => {
  const v = await mounted({ init: ['--retention', 'forever', '--tape-size', '32MiB'] });
  writeRandom(v.path('data'), 60, MiB);
  await v.sh(`${VARIETY}; varve snapshot create . first; varve archive data`);
  const time = await instant();
  await v.sh('rm -r a/b data/f1*; echo two >> hard; mv data moved; varve sync .');
  const views = ['', `.at/${time}`, '.snapshots/first'];
  const trees = await Promise.all(views.map((view) => describeTree(v.path(view))));
  const log = await v.ok('log', v.mnt);
  await v.unmount();

  for (const name of ['cache', 'catalog.db']) rmSync(join(v.store, name), { recursive: true });
  const report = await v.json('rebuild', v.store, '--library', libraryOf(v));
  expect(report).toMatchObject({ lost: [], problems: [] });
  expect(report.bytes_read).toBeLessThan(0.05 * bytesIn(libraryOf(v)));
  await v.mount();
  expect(await Promise.all(views.map((view) => describeTree(v.path(view))))).toEqual(trees);
  expect(await v.ok('log', v.mnt)).toBe(log);
  await v.sh('echo later > later; varve sync .');
  await v.check();

  const next = successor(v);
  await next.ok('rebuild', next.store, '--library', libraryOf(v));
  await next.mount();
  expect(await next.sh('cat later')).toBe('later\n');
  expect((await next.status()).history.retention_seconds).toBeNull();
});

test('a rebuild has the rules as of the last sync, and says what is left to do', async () => {
  const [v, mirror] = [await mounted(), scratch()];
  await v.sh(`varve pool add . spare --library file://${mirror} --mirror; echo near > f; varve pin f`);
  await v.sh(`echo '# Mine.' >> ${v.store}/rules.toml; varve sync .`);
  await v.unmount();
  const next = successor(v);
  const { advice } = await next.json('rebuild', next.store, '--library', `file://${mirror}`);
  expect(advice).toEqual([
    expect.stringMatching(/also had pool main, in STORE.library,/),
    expect.stringMatching(/^Pinned files/),
  ]);
  expect(readFileSync(join(next.store, 'rules.toml'), 'utf8')).toMatch(/# Mine\.\n$/);
});

test('a store that has lost its directory is unmounted only by force, and its daemon then ends', async () => {
  const v = await mounted();
  const { pid } = await v.client.call('ping', {});
  rmSync(v.store, { recursive: true });
  expect(await v.attempt('unmount', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringContaining('use --force') });
  await v.ok('unmount', v.mnt, '--force');
  expect(readdirSync(v.mnt)).toEqual([]);
  await until(() => !isRunning(pid));
});

test('tiny files with long names that fill cartridges are all described', async () => {
  const count = Number(process.env.VARVE_TINY_FILES ?? 3200);
  const v = await mounted({ init: ['--tape-size', `${count * 1280}B`, '--tapes', '12'] });
  writeRandom(v.mnt, count, 4096, (index) => `${index % 10}/${String(index).padEnd(240, 'n')}`);
  const tree = await describeTree(v.mnt);
  await v.ok('migrate', v.mnt);
  await v.unmount();
  const next = successor(v);
  await next.ok('rebuild', next.store, '--library', libraryOf(v));
  await next.mount();
  expect(await describeTree(next.mnt)).toBe(tree);
});

test('a file whose data never reached the archive comes back lost, and is listed', async () => {
  const v = await mounted();
  await v.sh('echo safe > safe; echo not > unsafe; varve archive safe');
  await v.unmount();
  const next = successor(v);
  expect(await next.attempt('rebuild', next.store, '--library', libraryOf(v))).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^lost: unsafe$/m),
  });
  await next.mount();
  expect((await next.json('state', next.mnt)).map(({ state }) => state)).toEqual(['released', 'lost']);
  expect(() => readFileSync(next.path('unsafe'))).toThrow(/EIO/);
});

test('a kill or a tear while metadata goes to tape leaves the last complete state', async () => {
  const v = await mounted({ init: ['--preset', 'dms', '--tapes', '2'] });
  await v.sh(
    'echo one > one; varve sync .; mkdir torn; varve sync .; mkdir killed; varve library pause .; varve sync . --no-wait',
  );
  await until(async () => (await v.status()).library.waiting > 0);
  await v.kill();
  const sizes = readdirSync(libraryOf(v))
    .map((name) => join(libraryOf(v), name))
    .map((path) => [path, statSync(path).size] as const);
  const [path, size] = sizes.sort((a, b) => b[1] - a[1])[0];
  truncateSync(path, size - 20);
  const next = successor(v);
  await next.ok('rebuild', next.store, '--library', libraryOf(v));
  await next.mount();
  expect(await next.sh('ls; cat one; echo two > two; varve migrate two > /dev/null; cat two')).toBe('one\none\ntwo\n');
  await next.check();
});

test('an encrypted archive shows neither names nor contents, and a wrong key is named', async () => {
  const [key, wrong] = writeRandom(scratch(), 2, 32);
  const v = await mounted({ init: ['--key-file', key] });
  await v.sh('head -c 100 /dev/urandom | base64 -w0 > secret-name; varve sync .');
  const secret = readFileSync(v.path('secret-name'), 'utf8');
  expect((await v.script(`grep -rlF -e secret-name -e '${secret}' "$STORE/library"`).done).code).toBe(1);
  await v.unmount();

  const next = successor(v);
  const rebuild = (...flags: string[]) => next.attempt('rebuild', next.store, '--library', libraryOf(v), ...flags);
  expect(await rebuild()).toMatchObject({ code: 2, stderr: expect.stringMatching(/is encrypted/) });
  expect(await rebuild('--key-file', wrong)).toMatchObject({ code: 2, stderr: expect.stringMatching(/Wrong key/) });
  expect(existsSync(next.store)).toBe(false);
  expect((await rebuild('--key-file', key)).code).toBe(0);
  await next.mount();
  expect(await next.sh('cat secret-name')).toBe(secret);
  cpSync(wrong, key);
  expect((await v.attempt('mount', v.store, v.mnt)).stderr).toMatch(/Wrong key/);
});

test('the old store goes read-only once its successor has written', async () => {
  const v = await mounted();
  await v.sh('echo one > one; varve sync .');
  const next = successor(v);
  await next.ok('rebuild', next.store, '--library', libraryOf(v));
  await next.mount();
  await next.sh('echo two > two; varve sync .');
  expect(await v.sh('echo late > late; fails varve sync . 2>&1; fails touch more 2>&1')).toMatch(
    /taken over.*\n.*Read-only/,
  );
  expect(await next.sh('varve migrate . > /dev/null; cat *')).toBe('one\ntwo\n');
});

test.each(['agrees', 'has more'])(
  'a main pool that a rebuild left out, and that %s, is brought back',
  async (state) => {
    const top = scratch();
    const [nas, disk] = ['nas', 'disk'].map((name) => ['--library', `file://${top}/${name}`]);
    const v = await mounted({ init: nas });
    await v.sh(`varve pool add . disk2 ${disk.join(' ')} --mirror; echo one > one; varve sync .`);
    if (state === 'has more') await v.sh('varve library export . --pool disk2 --as-is; echo dear > dear; varve sync .');
    await v.unmount();
    const [second, third] = ['second', 'third'].map((name) => storeAt(join(top, name), join(top, `${name}-mnt`)));
    await second.ok('rebuild', second.store, ...disk);
    await second.mount();
    await second.sh('echo new > new; varve sync .');
    await second.unmount();
    expect((await v.attempt('rebuild', `${top}/nas`, ...nas, ...disk)).stderr).toContain('a directory of its own');

    if (state === 'has more') {
      const refused = await third.attempt('rebuild', third.store, ...nas, ...disk);
      expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/nas holds changes that the rest/) });
      await third.ok('rebuild', third.store, ...nas);
      await third.mount('--read-only');
      expect(await third.sh('cat dear')).toBe('dear\n');
      return;
    }
    writeFileSync(join(mkdirSync(third.store, { recursive: true })!, 'rules.toml'), '# Left over.\n');
    expect((await third.json('rebuild', third.store, ...nas, ...disk)).advice).toEqual([
      expect.stringContaining('varve pool add MNT main'),
      expect.stringContaining('rules.toml.from-archive'),
    ]);
    await third.mount();
    expect(await third.sh(`cat one new; varve pool add . main ${nas.join(' ')} --mirror >&2; varve sync . >&2`)).toBe(
      'one\nnew\n',
    );
    expect(await third.json('pool', 'list', third.mnt)).toMatchObject([
      { name: 'main', role: 'mirror', library: nas[1] },
      { name: 'disk2', role: 'main', library: disk[1] },
    ]);
    expect(await third.json('drill', third.mnt, '--pool', 'main')).toMatchObject({ ok: true, files: 2 });
  },
);

test('a rebuild fails on a damaged link in the metadata, and a drill has the store mend it', async () => {
  const pool = scratch();
  const library = ['--library', `file://${pool}`];
  const v = await mounted({ init: library });
  await v.sh(`echo 0 > r0; varve sync .; echo 1 > r1; varve sync .
    block=$(find ${pool}/blocks -type f -printf '%T@ %p\\n' | sort -n | tail -1 | cut -d' ' -f2)
    echo 2 > r2; varve sync .
    printf damage | dd of="$block" bs=1 seek=$(($(stat -c %s "$block") - 20)) conv=notrunc status=none`);
  const next = successor(v);
  const short = await next.attempt('rebuild', next.store, ...library);
  expect(short).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/lacks changes that had been archived, up to 2/),
  });
  expect((await v.attempt('drill', v.mnt)).code).toBe(1);
  await v.sh('echo 3 > r3; varve sync .');
  expect(await v.json('drill', v.mnt)).toMatchObject({ ok: true, files: 4 });
});
