// Opens the libraries, and reads the key, that a configuration names.
import { resolve } from 'node:path';
import type { Clock } from '../../base/clock.js';
import { UsageError } from '../../base/errors.js';
import { backEndOf, resolveLocation } from '../../devices/back-ends.js';
import { RealDirectory, type Directory } from '../../devices/disk/directory.js';
import type { RealVolumes } from '../../devices/volume/real-volumes.js';
import { ArchiveKey, closeDevices, Scheduler, type Device } from '../../hsm/index.js';
import type { Config } from '../config.js';
import { readUserFile } from '../text-file.js';

const KEY_BYTES = { least: 16, most: 4096 };

/** One device for each library that the pools name. Relative paths start at the store. */
export async function openDevices(
  store: string,
  config: Config,
  clock: Clock,
  { volumes, mayBeAbsent = false }: { volumes?: RealVolumes; mayBeAbsent?: boolean } = {},
): Promise<Device[]> {
  const devices = new Map<string, Device>();
  const directoryAt = (path: string): Directory => volumes?.libraryDirectory(path) ?? new RealDirectory(path);
  const allLabels = (): string[] =>
    [...devices.values()].flatMap(({ library }) => library.cartridges().map(({ label }) => label));
  try {
    for (const [name, pool] of Object.entries(config.pools)) {
      const location = resolveLocation(store, pool.library);
      const backEnd = backEndOf(location);
      if (devices.has(location) && !backEnd.holdsManyPools)
        throw new UsageError(`Two pools name ${location}. Give each its own prefix.`);
      if (devices.has(location)) continue;
      const library = await backEnd.open({
        location,
        pool: name,
        settings: pool,
        clock,
        directoryAt,
        mayBeAbsent,
        otherLabels: allLabels,
      });
      const longestWaitSeconds = config.archive.longest_wait / 1000;
      devices.set(location, { library, scheduler: new Scheduler(library, { longestWaitSeconds, clock }) });
    }
    const labels = allLabels();
    if (new Set(labels).size < labels.length)
      throw new UsageError('Two libraries hold cartridges with the same label.');
    return [...devices.values()];
  } catch (error) {
    await closeDevices([...devices.values()]);
    throw error;
  }
}

/** For a store that cannot be mounted until it has them. */
export function importExported(devices: readonly Device[]): void {
  for (const { library } of devices) {
    for (const { label, place } of library.cartridges()) if (place === 'exported') library.changer?.import(label);
  }
}

export function readKey(store: string, { archive }: Config): ArchiveKey | undefined {
  if (archive.key_file === undefined) return undefined;
  const path = resolve(store, archive.key_file);
  const secret = readUserFile(path, KEY_BYTES.most);
  if (secret.length < KEY_BYTES.least) {
    throw new UsageError(
      `The key file ${path} is shorter than ${KEY_BYTES.least} bytes. Use \`head -c 32 /dev/urandom\`.`,
    );
  }
  return new ArchiveKey(secret);
}
