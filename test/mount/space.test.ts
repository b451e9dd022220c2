import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { instant, mounted, run, scratch, storeAt, succeed, until } from '../support/mount.js';
import { bytesIn, describeTree, MiB, writeRandom } from '../support/trees.js';

const STREAM_MIB = Number(process.env.VARVE_STREAM_MIB ?? 256);

test(`one open file of ${STREAM_MIB} MiB passes through a cache of 64 MiB`, async () => {
  const v = await mounted({ init: ['--cache-size', '64MiB'] });
  const [seed] = writeRandom(v.home, 1, 32 * MiB + 1);
  const stream = `for i in $(seq ${STREAM_MIB / 32}); do cat ${seed}; done`;
  let largest = 0;
  const watch = setInterval(() => (largest = Math.max(largest, bytesIn(join(v.store, 'cache')))), 20);
  onTestFinished(() => clearInterval(watch));
  await v.sh(`${stream} | dd of=f bs=1M; ${stream} | cmp - f`);
  clearInterval(watch);
  expect(largest).toBeGreaterThan(32 * MiB);
  expect(largest).toBeLessThan(80 * MiB);
  await v.check();
});

test('a full cache and full tapes give ENOSPC, and deleting recovers', async () => {
  const v = await mounted({ init: ['--cache-size', '16MiB', '--tapes', '4', '--tape-size', '16MiB'] });
  writeRandom(v.path('keep'), 4, MiB);
  const kept = await describeTree(v.path('keep'));
  expect(await v.sh('fails dd if=/dev/urandom of=filler bs=1M count=200 2>&1')).toMatch(/No space left/);
  expect(await v.attempt('status', v.mnt, '--check')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^ATTENTION/),
  });
  await v.sh('rm filler; varve prune . --before now; varve repack .; head -c 30M /dev/urandom > again');
  await v.remount();
  expect(await describeTree(v.path('keep'))).toBe(kept);
  await v.check();
});

test('a disk that is smaller than the cache only makes the cache smaller', async () => {
  const home = scratch();
  const disk = join(home, 'disk');
  mkdirSync(disk);
  await succeed(run('mount', ['-t', 'tmpfs', '-o', 'size=96M', 'none', disk]));
  onTestFinished(async () => void (await run('umount', ['-l', disk])));
  const v = storeAt(join(disk, 'store'), join(home, 'mnt'));
  await v.ok('init', v.store, '--library', join(home, 'library'), '--segment-size', '4MiB');
  await v.mount();
  const [source] = writeRandom(home, 1, 150 * MiB);
  await v.sh(`cp ${source} f; cmp ${source} f`);
  await v.check();
});

test('a writer waits for a paused robot, and can be interrupted', async () => {
  const v = await mounted({ init: ['--cache-size', '8MiB'] });
  await v.ok('library', 'pause', v.mnt);
  const writer = v.script('head -c 20M /dev/urandom > f');
  await until(async () => (await v.status()).library.waiting > 0);
  expect((await v.script('timeout 1 dd if=/dev/zero of=g bs=1M').done).code).toBe(124);
  await v.ok('library', 'resume', v.mnt);
  expect(await writer.done).toMatchObject({ code: 0 });
  expect(await v.sh('stat -c %s f')).toBe(`${20 * MiB}\n`);
});

test('prune and repack give back what 20 overwrites took, but for a snapshot', async () => {
  const sizeMiB = Number(process.env.VARVE_OVERWRITE_MIB ?? 10);
  const v = await mounted({ init: ['--tapes', '30', '--tape-size', `${3 * sizeMiB}MiB`, '--segment-size', '2MiB'] });
  const stored = async () => {
    await v.sh('varve prune . --before now; varve repack .');
    const { library, cache } = await v.status();
    return [library.used_bytes, cache.used_bytes].map((bytes) => Math.round(bytes / (sizeMiB * MiB)));
  };
  let pruned;
  for (let round = 0; round < 20; round++) {
    await v.sh(`dd if=/dev/urandom of=f bs=1M count=${sizeMiB} conv=notrunc`);
    if (round === 3) await v.ok('snapshot', 'create', v.mnt, 'old');
    if (round === 7) pruned = await instant();
    await v.client.call('sync', {});
  }
  expect((await v.status()).history.bytes).toBe(19 * sizeMiB * MiB);
  const old = await v.sh('md5sum < .snapshots/old/f');
  expect(await stored()).toEqual([2, 2]);
  expect(
    await v.sh(`varve release .; md5sum < .snapshots/old/f; test ! -e .at/${pruned}; varve recall f > /dev/null`),
  ).toContain(old);
  await v.ok('snapshot', 'delete', v.mnt, 'old');
  expect(await stored()).toEqual([1, 1]);
  await v.check();
});
