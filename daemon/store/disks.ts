// The disks under a store that is not open: its first reserves, room to open it, and what `init` warns of.
import { statfsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { RealDirectory } from '../../devices/directory.js';
import { readManifest } from '../../devices/robot/manifest.js';
import { RealVolumes } from '../../devices/volume/real-volumes.js';
import { formatSize } from '../../fs/text/units.js';
import { baseReserveBytes } from '../../hsm/room/room.js';
import { isS3, type Config } from '../config.js';
import { FILES } from './layout.js';

export function volumesOf(store: string): RealVolumes {
  return new RealVolumes(store, join(store, FILES.cache));
}

/** Call it before anything is made in the store, as even a lock or a log needs an inode. */
export function makeRoomToOpen(store: string): void {
  volumesOf(store).catalog.makeRoomToOpen();
}

function robotsOf(store: string, { pools, follow }: Config): string[] {
  const locations = follow ? [] : Object.values(pools).map(({ library }) => library);
  return [...new Set(locations.filter((location) => !isS3(location)).map((location) => resolve(store, location)))];
}

/** So that a store whose disk fills before its first mount can be mounted. */
export function layReserves(store: string, config: Config): void {
  const volumes = volumesOf(store);
  const libraries = robotsOf(store, config).map((location) => volumes.addLibrary(location));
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
  for (const location of robotsOf(store, config)) {
    const library = new RealDirectory(location);
    if (library.disk === cache.disk) {
      warnings.push(
        'The cache and the library share a disk. That one disk holds every copy, so losing it loses everything, and ' +
          'the two share its space, so releasing files frees little. For data that matters, put --library on another disk or in S3.',
      );
    }
    const cartridges = readManifest(library)?.cartridges ?? [];
    const capacityBytes = cartridges.reduce((sum, cartridge) => sum + cartridge.capacityBytes, 0);
    if (capacityBytes > freeBytesAt(location)) {
      warnings.push(
        `The cartridges could hold ${formatSize(capacityBytes)}, but the disk under them has only ` +
          `${formatSize(freeBytesAt(location))} free. \`df\` on the mount shows what can be stored.`,
      );
    }
  }
  return warnings;
}
