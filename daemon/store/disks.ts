// The disks under a store that is not open: its first reserves, room to open it, and what `init` warns of.
import { statfsSync } from 'node:fs';
import { join } from 'node:path';
import { formatSize } from '../../base/text/units.js';
import type { BackEnd } from '../../devices/back-end.js';
import { backEndOf, directoryOf } from '../../devices/back-ends.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { RealVolumes } from '../../devices/volume/real-volumes.js';
import { baseReserveBytes } from '../../hsm/index.js';
import type { Config } from '../config.js';
import { FILES } from './layout.js';
import { onSystemDisk } from './places.js';

export function volumesOf(store: string): RealVolumes {
  return new RealVolumes(store, join(store, FILES.cache));
}

/** Call it before anything is made in the store, as even a lock or a log needs an inode. */
export function makeRoomToOpen(store: string): void {
  volumesOf(store).catalog.makeRoomToOpen();
}

/** The local directories of the libraries that the store writes, each with its back end. */
function localLibraries(store: string, { pools, follow }: Config): Map<string, BackEnd> {
  const found = new Map<string, BackEnd>();
  for (const { library, adopted } of follow ? [] : Object.values(pools)) {
    if (adopted) continue;
    const directory = directoryOf(store, library);
    if (directory !== undefined) found.set(directory, backEndOf(library));
  }
  return found;
}

/** So that a store whose disk fills before its first mount can be mounted. */
export function layReserves(store: string, config: Config): void {
  const volumes = volumesOf(store);
  const robots = [...localLibraries(store, config)].filter(([, { furnish }]) => furnish);
  const libraries = robots.map(([location]) => volumes.addLibrary(location));
  for (const volume of new Set([volumes.catalog, ...libraries])) volume.hold(baseReserveBytes(volume.look()));
}

function freeBytesAt(path: string): number {
  const { blocks, bavail, bsize } = statfsSync(path);
  return blocks > 0 ? bavail * bsize : Infinity;
}

export function diskWarnings(store: string, config: Config): string[] {
  const cache = new RealDirectory(join(store, FILES.cache));
  const warnings: string[] = [];
  if (config.cache.size > freeBytesAt(cache.path)) {
    warnings.push(
      `The cache may take ${formatSize(config.cache.size)}, but its disk has only ` +
        `${formatSize(freeBytesAt(cache.path))} free. It will stay within what the disk has.`,
    );
  }
  for (const [location, backEnd] of localLibraries(store, config)) {
    const library = new RealDirectory(location);
    if (library.disk === cache.disk) {
      warnings.push(
        'The cache and the library share a disk. That one disk holds every copy, so losing it loses everything, and ' +
          'the two share its space, so releasing files frees little. For data that matters, put --library on another disk or in S3.',
      );
    }
    if (library.disk !== cache.disk) warnings.push(...onSystemDisk(location));
    const capacityBytes = backEnd.capacityBytes?.(library) ?? 0;
    if (capacityBytes > freeBytesAt(location)) {
      warnings.push(
        `The cartridges could hold ${formatSize(capacityBytes)}, but the disk under them has only ` +
          `${formatSize(freeBytesAt(location))} free. \`df\` on the mount shows what can be stored.`,
      );
    }
  }
  return warnings;
}
