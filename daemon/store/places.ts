// Whether a directory is a fit place for a new library.
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { Failure, UsageError } from '../../base/errors.js';
import { backEndOf, directoryOf, resolveLocation } from '../../devices/back-ends.js';
import type { Config } from '../config.js';
import { FILE_SYSTEM_TYPE, mountAt } from '../fuse/mount-table.js';
import { FILES } from './layout.js';

const isWithin = (path: string, outer: string): boolean => `${path}/`.startsWith(outer === '/' ? '/' : `${outer}/`);

export function requireOutside(store: string, { pools }: Config, name: string): void {
  const directory = directoryOf(store, pools[name]?.library ?? '');
  if (directory !== undefined && (isWithin(store, directory) || isWithin(directory, join(store, FILES.cache)))) {
    throw new UsageError(
      'The library needs a directory of its own, which neither holds the store nor is in its cache.',
    );
  }
}

/** By their names alone, so that the daemon touches no share. Disks that take turns may have one mount point. */
export function requireApart(store: string, config: Config, name: string): void {
  const { pools } = config;
  const library = pools[name]?.library ?? '';
  const [location, directory] = [resolveLocation(store, library), directoryOf(store, library)];
  requireOutside(store, config, name);
  const place = directory ?? location.replace(/\/+$/, '');
  for (const [other, pool] of Object.entries(pools)) {
    const theirs = directoryOf(store, pool.library) ?? pool.library.replace(/\/+$/, '');
    // One server has many names, so the same bucket and prefix are taken for the same place.
    const sameServer =
      directory !== undefined || pool.endpoint === pools[name]?.endpoint || (place === theirs && !pool.adopted);
    if (other === name || !sameServer || !(isWithin(place, theirs) || isWithin(theirs, place))) continue;
    const alike = place === theirs && backEndOf(pool.library) === backEndOf(library) && !pool.adopted;
    if (alike && (pool.away || backEndOf(library).holdsManyPools)) continue;
    const turns =
      alike && directory !== undefined ? ` For disks that take turns there, first export pool ${other}.` : '';
    throw new UsageError(`Pool ${other} is in ${pool.library}. Give each pool a place of its own.${turns}`);
  }
}

function canonical(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(canonical(dirname(path)), basename(path));
}

function mountPointsIn(fstab: string): string[] {
  const lines = existsSync(fstab) ? readFileSync(fstab, 'utf8').split('\n') : [];
  const points = lines.flatMap((line) => /^\s*[^#\s]\S*\s+(\/\S+)/.exec(line)?.[1] ?? []);
  return points.map((point) =>
    point.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8))),
  );
}

/** It touches the directory, so it is for the command and not for the daemon. */
export function requireMounted(directory: string, fstab = '/etc/fstab'): void {
  const path = canonical(directory);
  for (let above = path; above !== '/'; above = dirname(above)) {
    if (mountAt(above)?.type !== FILE_SYSTEM_TYPE) continue;
    throw new UsageError(`${directory} is inside the Varve mount ${above}. Put the library on another file system.`);
  }
  const points = mountPointsIn(fstab).map((point) => point.replace(/\/+$/, ''));
  const empty = points.find(
    (point) => point !== '' && [directory, path].some((some) => isWithin(some, point)) && !mountAt(canonical(point)),
  );
  if (empty !== undefined) {
    throw new Failure(`${fstab} names ${empty}, but nothing is mounted there, so nothing was written. Mount it first.`);
  }
}

/** A warning, since an empty mount point looks like any other directory. It touches the directory too. */
export function onSystemDisk(directory: string): string[] {
  if (statSync(directory, { throwIfNoEntry: false })?.dev !== statSync('/').dev) return [];
  return [
    `${directory} is on the system's own disk. If a share or another disk was meant to be mounted there, it is not.`,
  ];
}
