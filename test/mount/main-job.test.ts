import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { DRIVERS, instant, MAIN, makeStore, mounted, start, storeAt, scratch, until } from '../support/mount.js';
import { bytesIn, describeTree, MiB, writeRandom } from '../support/trees.js';

describe.each(DRIVERS)('%s', (driver) => {
  const digits = driver === 'kernel' ? 9 : 3;
  // Walking all of /usr/include again and again takes minutes, so a part is used unless VARVE_WHOLE_TREE is set.
  const whole = process.env.VARVE_WHOLE_TREE !== undefined;

  test('write, change, migrate, remount, read back, look into the past', async () => {
    const v = await mounted({ driver });
    const [big] = writeRandom(v.home, 1, 200 * MiB);
    const source = whole ? '/usr/include' : join(v.home, 'include');
    if (!whole) await v.sh(`mkdir ${source}; cp -a /usr/include/{*.h,linux} ${source}`);
    await v.sh(`cp -a ${source} include; cp -p ${big} big`);
    const before = await instant();
    await v.sh('echo edit >> include/stdio.h; rm -r include/linux');
    const edited = await describeTree(v.mnt, digits);
    expect(bytesIn(join(v.store, 'cache'))).toBeGreaterThan(200 * MiB);

    await v.ok('migrate', v.mnt);
    expect(bytesIn(join(v.store, 'cache'))).toBeLessThan(MiB);
    expect(bytesIn(join(v.store, 'library'))).toBeGreaterThan(200 * MiB);
    await v.remount();

    await v.sh('ls -lR > /dev/null');
    expect((await v.status()).library.loads).toBe(0);
    await v.sh('dd if=big bs=4k skip=25600 count=1 of=/dev/null');
    expect((await v.status()).library.segments_read).toBeLessThanOrEqual(2);
    expect(await v.json('state', v.path('big'))).toMatchObject([
      { state: 'partial', size_bytes: 200 * MiB, copies: 1 },
    ]);

    expect(await describeTree(v.mnt, digits)).toBe(edited);
    expect(await describeTree(v.path('.at', before, 'include'), digits)).toBe(await describeTree(source, digits));
    await v.sh(`cmp ${big} big; cmp ${big} .at/${before}/big`);
    await v.check();
  });

  test('a file passes through every state', async () => {
    const v = await mounted({ driver });
    const state = () => v.sh('getfattr --only-values -n user.varve.state f');
    await v.sh('head -c 4M /dev/urandom > f; echo other > g');
    expect(await state()).toBe('resident');
    expect(await v.attempt('release', v.path('f'))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/not archived/),
    });
    await v.ok('archive', v.mnt);
    expect(await state()).toBe('archived');
    await v.ok('release', v.path('f'), '--range', '1MiB-3MiB');
    expect(await v.json('state', v.mnt)).toMatchObject([
      { path: v.path('f'), state: 'partial', online_bytes: 2 * MiB },
      { path: v.path('g'), state: 'archived' },
    ]);
    await v.ok('release', v.path('f'));
    expect(await state()).toBe('released');
    const before = (await v.status()).library;
    await v.sh('echo more >> f');
    expect((await v.status()).library.bytes_read).toBe(before.bytes_read);
    await v.ok('pin', v.path('f'));
    expect(await v.json('state', v.path('f'))).toMatchObject([{ state: 'resident', pinned: true }]);
    await v.ok('migrate', v.path('f'));
    expect(await v.attempt('release', v.path('f'))).toMatchObject({ code: 1, stderr: expect.stringMatching(/pinned/) });
    await v.sh('varve unpin f; varve release f');
    expect(await state()).toBe('released');
    expect(await v.sh('getfattr -d f')).toBe('');
  });

  test('after kill -9 a plain mount works, and what was synced is there', async () => {
    const v = await mounted({ driver });
    const [source] = writeRandom(v.home, 1, 3 * MiB);
    await v.sh(`mkdir d; dd if=${source} of=d/f bs=64k conv=fsync`);
    await v.kill();
    expect(await v.attempt('status', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringMatching(/not running/) });
    await v.mount();
    expect(readFileSync(v.path('d/f')).equals(readFileSync(source))).toBe(true);
    await v.check();
  });

  test.each(['SIGINT', 'SIGTERM'] as const)('%s unmounts, also when the mount is busy', async (signal) => {
    const v = await makeStore({ driver });
    const daemon = start(process.execPath, [MAIN, 'mount', v.store, v.mnt, '--driver', driver]);
    await until(() => daemon.output.stderr.includes('"mounted"'));
    const user = v.script('exec 3> f; echo unsynced >&3; echo ready; sleep 100');
    await until(() => user.output.stdout);
    expect(await v.attempt('unmount', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringMatching(/busy/) });
    daemon.child.kill(signal);
    expect((await daemon.done).code).toBe(0);
    expect(mountAt(v.mnt)).toBeUndefined();
    await v.mount();
    expect(await v.sh('cat f')).toBe('unsynced\n');
  });

  test('odd paths stay text', async () => {
    const home = join(scratch(), `a b,c"d'e$(touch x)\\f%2C#\u00e9`, 'g'.repeat(200));
    const v = storeAt(join(home, '-store,allow_other'), join(home, 'mnt; `id`'), { driver });
    await v.ok('init', v.store);
    await v.mount();
    await v.sh('echo hello > f; varve migrate f');
    expect(await v.json('status', v.mnt)).toMatchObject({ store: v.store, mountpoint: v.mnt });
    await v.remount();
    expect(await v.sh('cat f')).toBe('hello\n');
    await v.check();
  });

  test('times survive a late flush, archive, release and recall', async () => {
    const v = await mounted({ driver });
    await v.sh(
      `echo x > ${v.home}/f; touch -d 2003-04-05T06:07:08.5Z ${v.home}/f; touch -a ${v.home}/f; cp -p ${v.home}/f f`,
    );
    const times = () => v.sh('stat -c "%.1Y %.3X %.3Z" f');
    const before = await times();
    expect(before).toMatch(/^1049522828\.5 /);
    await v.sh('sleep 0.3; varve migrate f');
    await v.remount();
    await v.ok('recall', v.path('f'));
    expect(await times()).toBe(before);
  });

  test('a released file is not taken for a hole', async () => {
    const v = await mounted({ driver });
    const [source] = writeRandom(v.home, 1, 2 * MiB);
    await v.sh(`cp ${source} f; cp ${source} g; varve migrate f g`);
    await v.remount();
    expect(await v.sh('stat -c %b f')).toBe('4096\n');
    await v.sh(
      `tar -Scf - f | tar -xOf - | cmp - ${source}; cp --sparse=always g ${v.home}/g; cmp ${v.home}/g ${source}`,
    );
  });

  test('--read-only refuses changes, and still recalls', async () => {
    const v = await mounted({ driver });
    await v.sh('echo x > f; varve migrate f');
    await v.unmount();
    await v.mount('--read-only');
    expect(await v.sh('cat f; fails touch g 2>&1')).toMatch(/^x\n.*Read-only file system/);
    expect((await v.attempt('restore', v.path('f'), '--at', 'now', '--to', v.path('g'))).stderr).toMatch(/read-only/);
  });
});

test('names are bytes, to programs and to commands', async () => {
  const v = await mounted();
  await v.sh(String.raw`echo 1 > $'n\xfe'; echo 2 > $'n\xff'; echo 3 > $'esc\e[2J\n'; varve migrate $'n\xfe'`);
  await v.remount();
  expect(await v.sh(String.raw`cat $'n\xff'; varve state .`)).toMatch(
    /^2\n.*\n.*esc\\x1b\[2J\\x0a\nreleased.*n\\xfe\nresident.*n\\xff\n$/,
  );
  const rows = JSON.parse(await v.sh(String.raw`printf 'n\xff\0' | varve state --from - -0 --json`));
  expect(rows).toMatchObject([{ path: 'n\udcff', state: 'resident' }]);
});

test('fuse-native refuses what it cannot do', async () => {
  const v = await makeStore({ driver: 'fuse-native' });
  const shared = await v.attempt('mount', v.store, v.mnt, '--driver', 'fuse-native', '--allow-other');
  expect(shared).toMatchObject({ code: 2, stderr: expect.stringMatching(/--allow-other/) });
  await v.mount();
  expect(await v.sh(String.raw`fails touch $'n\xfe' 2>&1`)).toMatch(/Invalid or incomplete multibyte/);
});

test('fuse-native needs no libfuse 2 from the system', async () => {
  const v = await mounted({ driver: 'fuse-native' });
  const mapped = readFileSync(`/proc/${(await v.status()).pid}/maps`, 'utf8').match(/\S*libfuse\.so\S*/g);
  expect([...new Set(mapped)]).toEqual([expect.stringContaining('/node_modules/')]);
});
