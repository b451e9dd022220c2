// Stores whose parts lie on real, small file systems.
import { mkdirSync, rmSync, statfsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { run, scratch, storeAt, succeed, type StoreOptions } from '../support/mount.js';
import { strictly } from '../support/shell.js';

/** What the small disk holds. The other parts are on the disk of the scratch directory. */
export type Layout = 'everything' | 'cache and catalog' | 'cache' | 'catalog' | 'library';

export interface Setup extends StoreOptions {
  mebibytes?: number;
  inodes?: number;
  segment?: string;
}

async function mountAt(place: string, ...args: string[]) {
  mkdirSync(place, { recursive: true });
  await succeed(run('mount', [...args, place]));
  onTestFinished(async () => void (await run('umount', ['-l', place])));
}

/** A tmpfs, or with VARVE_SMALL_DISK=ext4 an image on a loop device. */
async function smallDisk(place: string, { mebibytes = 48, inodes = 1000 }: Setup) {
  if (process.env.VARVE_SMALL_DISK !== 'ext4')
    return mountAt(place, '-t', 'tmpfs', '-o', `size=${mebibytes}M,nr_inodes=${inodes}`, 'none');
  const image = `${place}.image`;
  await succeed(run('mkfs.ext4', ['-q', '-b', '4096', '-N', `${inodes}`, image, `${mebibytes}M`]));
  return mountAt(place, '-o', 'loop', image);
}

export async function onSmallDisk(layout: Layout, setup: Setup = {}) {
  const home = scratch();
  const disk = join(home, 'disk');
  await smallDisk(disk, setup);
  const store = join(layout === 'cache' || layout === 'library' ? home : disk, 'store');
  const library = join(layout === 'everything' || layout === 'library' ? disk : home, 'library');
  const flags = ['--library', library, '--segment-size', setup.segment ?? '1MiB', ...(setup.init ?? [])];
  const made = await storeAt(store, join(home, 'mnt'), setup).attempt('init', store, ...flags);
  expect(made).toMatchObject({ code: 0 });
  if (layout === 'cache' || layout === 'catalog') {
    const [cache, elsewhere] = [join(store, 'cache'), join(layout === 'cache' ? disk : home, 'cache')];
    await succeed(run('cp', ['-a', cache, elsewhere]));
    await mountAt(cache, '--bind', elsewhere);
  }
  const v = storeAt(store, join(home, 'mnt'), setup);
  await v.mount();
  const filler = join(disk, 'filler');
  return {
    ...v,
    home,
    disk,
    library,
    warnings: made.stderr,
    /** Another program takes every byte that is free. */
    fill: () =>
      succeed(
        run('bash', strictly(`fails cat /dev/zero >> ${filler}; sync -f ${disk}; fails cat /dev/zero >> ${filler}`)),
      ),
    unfill: () => rmSync(filler, { recursive: true }),
    freeBytes: () => statfsSync(v.mnt).bavail * statfsSync(v.mnt).bsize,
    freeInodes: () => statfsSync(v.mnt).ffree,
    /** Returns how much was taken. */
    async writeUntilRefused(name: string) {
      expect(await v.sh(`fails dd if=/dev/urandom of=${name} bs=256K count=1000 2>&1`)).toMatch(/No space left/);
      return statSync(v.path(name), { throwIfNoEntry: false })?.size ?? 0;
    },
  };
}
