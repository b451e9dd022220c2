import { expect, test } from 'vitest';
import { until } from '../support/mount.js';
import { MiB } from '../support/trees.js';
import { onSmallDisk, type Layout, type Setup } from './disks.js';

type Small = Awaited<ReturnType<typeof onSmallDisk>>;

const complaints = async (v: Small) => (await v.status()).attention.filter((line) => /is full|No room/.test(line));

test.each<Layout>(['everything', 'cache', 'catalog', 'library'])(
  'another program fills the disk that holds %s',
  async (layout) => {
    const v = await onSmallDisk(layout, { init: ['--cache-size', '8MiB'] });
    await v.sh(`for f in cold junk; do head -c 3M /dev/urandom > $f; done
      head -c 100K /dev/urandom > ${v.home}/warm; md5sum cold > ${v.home}/sums; varve migrate .
      cp ${v.home}/warm warm; md5sum warm >> ${v.home}/sums`);
    await v.fill();
    await v.writeUntilRefused('more');
    expect(v.freeBytes()).toBeLessThan(MiB);
    expect(await complaints(v)).toContainEqual(expect.stringContaining('The disk under'));

    await v.sh('sync .');
    await v.kill();
    await v.fill();
    await v.mount();
    await v.sh(`md5sum --check ${v.home}/sums; rm -f junk more; varve prune . --before now`);
    expect((await v.status()).history.bytes).toBe(0);

    v.unfill();
    await v.sh(`head -c 10M /dev/urandom > again; md5sum again >> ${v.home}/sums`);
    await v.client.call('sync', {});
    await until(async () => (await complaints(v)).length === 0);
    await v.sh(`md5sum --check ${v.home}/sums`);
    await v.check();
  },
);

test.each<[Layout, Setup]>([
  ['everything', {}],
  ['everything', { segment: '16MiB' }],
  ['library', { init: ['--cache-size', '8MiB', '--copies', '2'] }],
])('the store fills the disk that holds %s as far as df said, and deleting makes room (%j)', async (layout, setup) => {
  const v = await onSmallDisk(layout, { ...setup, mebibytes: 64 });
  expect(v.warnings.includes('share a disk')).toBe(layout === 'everything');
  await v.sh(`head -c 2M /dev/urandom > kept; md5sum kept > ${v.home}/sums`);
  const offered = v.freeBytes();
  const taken = await v.writeUntilRefused('big');
  expect(taken).toBeGreaterThanOrEqual(offered);
  expect(offered).toBeGreaterThan(0.7 * taken);
  expect(v.freeBytes()).toBeLessThan(MiB);
  await v.remount();
  await v.sh(`md5sum --check ${v.home}/sums; cat big > /dev/null; rm big; varve prune . --before now; varve repack .`);
  expect(v.freeBytes()).toBeGreaterThan(0.8 * offered);
  await v.sh(`head -c ${v.freeBytes()} /dev/urandom > again; md5sum --check ${v.home}/sums`);
  await v.check();
});

test('df -i counts down to the first file that cannot be made, and all of them can be deleted', async () => {
  const v = await onSmallDisk('cache and catalog', { mebibytes: 8 });
  const offered = v.freeInodes();
  const made = Number(await v.sh('mkdir d; i=0; while true 2> /dev/null > d/file-$i; do i=$((i + 1)); done; echo $i'));
  expect(made).toBeGreaterThanOrEqual(offered);
  expect(offered).toBeGreaterThan(made / 4);
  expect(v.freeInodes()).toBe(0);
  expect(await v.sh('df --output=iused . | tail -1')).toMatch(` ${made + 2}\n`);
  await v.sh('rm -r d 2>&1 | tail -3; varve prune . --before now; varve sync .');
  await until(() => v.freeInodes() > offered / 2, 'the room came back');
  expect(await v.sh('echo again > again; df --output=iused . | tail -1')).toMatch(' 2\n');
  await v.check();
});

test('a disk that has no inodes left is survived like a full one', async () => {
  const v = await onSmallDisk('everything', { inodes: 100, init: ['--tapes', '4'] });
  await v.sh(`head -c 2M /dev/urandom > kept; md5sum kept > ${v.home}/sums; echo > junk; varve migrate .`);
  await v.unmount();
  await v.sh(`mkdir ${v.disk}/filler; fails touch ${v.disk}/filler/{1..200}`);
  await v.mount();
  await v.writeUntilRefused('more');
  expect(await complaints(v)).toContainEqual(expect.stringContaining('no inodes left'));
  await v.sh(`md5sum --check ${v.home}/sums; rm junk; varve prune . --before now`);
  v.unfill();
  await v.sh('head -c 5M /dev/urandom > again; varve sync .');
  await v.check();
});
