import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Clock } from '../../devices/clock.js';
import { RealDirectory } from '../../devices/directory.js';
import { UsageError } from '../../devices/errors.js';
import type { Library } from '../../devices/library.js';
import { Robot } from '../../devices/robot/robot.js';
import type { RealVolumes } from '../../devices/volume/real-volumes.js';
import { closeDevices, type Device } from '../../hsm/archive/cartridges.js';
import { ArchiveKey } from '../../hsm/archive/cipher.js';
import { Scheduler } from '../../hsm/archive/scheduler.js';
import { isS3, type Config, type PoolConfig } from '../config.js';
import { readUserFile } from '../text-file.js';

const KEY_BYTES = { least: 16, most: 4096 };

async function openLibrary(
  location: string,
  name: string,
  pool: PoolConfig,
  clock: Clock,
  volumes?: RealVolumes,
): Promise<Library> {
  if (isS3(location)) {
    // The SDK takes longer to load than all the rest.
    const { S3Library } = await import('../../devices/s3/library.js');
    return S3Library.open({ url: location, endpoint: pool.endpoint, region: pool.region, pool: name }, clock);
  }
  if (!existsSync(location)) throw new UsageError(`The library ${location} does not exist.`);
  return Robot.open(volumes?.libraryDirectory(location) ?? new RealDirectory(location), clock, {
    timeScale: pool.time_scale ?? 0,
  });
}

/** One device for each library that the pools name. Relative paths start at the store. */
export async function openDevices(
  store: string,
  config: Config,
  clock: Clock,
  volumes?: RealVolumes,
): Promise<Device[]> {
  const devices = new Map<string, Device>();
  try {
    for (const [name, pool] of Object.entries(config.pools)) {
      const location = isS3(pool.library) ? pool.library : resolve(store, pool.library);
      if (devices.has(location) && isS3(location))
        throw new UsageError(`Two pools name ${location}. Give each its own prefix.`);
      if (devices.has(location)) continue;
      const library = await openLibrary(location, name, pool, clock, volumes);
      const longestWaitSeconds = config.archive.longest_wait / 1000;
      devices.set(location, { library, scheduler: new Scheduler(library, { longestWaitSeconds, clock }) });
    }
    const labels = [...devices.values()].flatMap(({ library }) => library.cartridges().map(({ label }) => label));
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
    if (!(library instanceof Robot)) continue;
    for (const { label, place } of library.cartridges()) if (place === 'exported') library.import(label);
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
