// Opens the libraries, and reads the key, that a configuration names.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Logger } from 'pino';
import { must } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { messageOf, UsageError } from '../../base/errors.js';
import { backEndOf, directoryOf, resolveLocation } from '../../devices/back-ends.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { AbsentLibrary } from '../../devices/library-errors.js';
import type { RealVolumes } from '../../devices/volume/real-volumes.js';
import { ArchiveKey, closeDevices, Scheduler, type Device, type SourceLibrary } from '../../hsm/index.js';
import type { Config } from '../config.js';
import { standardError } from '../logging.js';
import { readUserFile } from '../text-file.js';
import { FILES } from './layout.js';

const KEY_BYTES = { least: 16, most: 4096 };

/** Opens the library of one pool. */
export type PoolOpener = (name: string, config: Config, others: () => readonly Device[]) => Promise<Device>;

interface Circumstances {
  readonly volumes?: RealVolumes | undefined;
  readonly mayBeAbsent?: boolean;
  /** Tells a person which cartridge to put in. Without it, that goes to standard error. */
  readonly announce?: ((sentence: string) => void) | undefined;
  /** Makes the libraries that need only an empty place. */
  readonly establish?: boolean;
}

function labelsIn(devices: readonly Device[]): string[] {
  return devices.flatMap(({ library }) => library.cartridges().map(({ label }) => label));
}

/** Relative paths start at the store. */
export function poolOpener(store: string, clock: Clock, circumstances: Circumstances): PoolOpener {
  const { volumes, mayBeAbsent = false, announce = (sentence) => standardError.write(`${sentence}\n`) } = circumstances;
  return async (name, { pools, archive }, others) => {
    const settings = must(pools[name], 'only a pool of the settings is opened');
    const location = resolveLocation(store, settings.library);
    const own = !settings.adopted;
    const siblings = Object.keys(pools).filter((other) => other !== name && !pools[other]?.adopted);
    const placeOf = (library = ''): string | undefined => directoryOf(store, library);
    const twin = own && siblings.some((other) => placeOf(pools[other]?.library) === placeOf(location));
    const library = await backEndOf(location).open({
      location,
      pool: name,
      settings,
      clock,
      // A reserve is a write, and an adopted archive gets none.
      directoryAt: (path) => (own ? volumes?.libraryDirectory(path) : undefined) ?? new RealDirectory(path),
      mayBeAbsent: mayBeAbsent || !own,
      announce,
      otherLabels: () => (own ? labelsIn(others()) : []),
      // A rebuild's pools have no names yet, and only a mount lets its libraries be absent.
      accepts: twin ? { only: name } : { not: own && mayBeAbsent ? siblings : [] },
    });
    const scheduler = new Scheduler(library, { longestWaitSeconds: archive.longest_wait / 1000, clock });
    return { library, scheduler, limitBytes: settings.size };
  };
}

async function requirePresent({ library }: Device, pool: string, store: string): Promise<void> {
  if (!library.absence?.()) return;
  await library.epoch().catch((error: unknown) => {
    if (!(error instanceof AbsentLibrary)) throw error;
    const orMark = `, or write \`away = true\` under [pools.${pool}] in varve.toml`;
    const without = `leave it out of --library${existsSync(join(store, FILES.config)) ? orMark : ''}`;
    throw new UsageError(`${error.finding} Check the path, and mount its disk. To go on without it, ${without}.`);
  });
}

/** One device for each library that the store writes. A robot stays when its pool goes off site, if it is there. */
export async function openDevices(
  store: string,
  config: Config,
  clock: Clock,
  circumstances: Circumstances = {},
): Promise<Device[]> {
  const devices = new Map<string, Device>();
  const all = (): Device[] => [...devices.values()];
  const pools = Object.entries(config.pools).filter(([, { adopted }]) => !adopted);
  try {
    for (const [name, { library, away }] of pools.toSorted(([, a], [, b]) => Number(!!a.away) - Number(!!b.away))) {
      const location = resolveLocation(store, library);
      const { holdsManyPools, bearsName } = backEndOf(location);
      if (holdsManyPools ? devices.has(location) : away) continue;
      if (devices.has(location)) throw new UsageError(`Two pools name ${location}. Give each a place of its own.`);
      const open = poolOpener(store, clock, { ...circumstances, mayBeAbsent: away || circumstances.mayBeAbsent });
      const device = await open(name, config, all);
      if (away && device.library.absence?.()) await closeDevices([device]);
      else devices.set(bearsName ? `${location} ${name}` : location, device);
      if (circumstances.establish) await device.library.establish?.();
      if (!away && !circumstances.mayBeAbsent) await requirePresent(device, name, store);
    }
    const labels = labelsIn(all());
    if (new Set(labels).size < labels.length)
      throw new UsageError('Two libraries hold cartridges with the same label.');
    return all();
  } catch (error) {
    await closeDevices(all());
    throw error;
  }
}

/** The archive from which a tree was adopted. It touches nothing there. */
export async function openSource(
  store: string,
  name: string,
  config: Config,
  open: PoolOpener,
): Promise<SourceLibrary> {
  const key = readKeyFile(store, config.pools[name]?.key_file);
  const { library } = await open(name, config, () => []);
  return { name, library, key, longestWaitSeconds: config.archive.longest_wait / 1000 };
}

/** One that cannot be opened is left out, as only its own files need it. */
export async function openSources(
  store: string,
  config: Config,
  open: PoolOpener,
  log: Logger,
): Promise<SourceLibrary[]> {
  const sources: SourceLibrary[] = [];
  for (const name of Object.keys(config.pools).filter((some) => config.pools[some]?.adopted)) {
    try {
      sources.push(await openSource(store, name, config, open));
    } catch (error) {
      log.error({ pool: name, cause: messageOf(error) }, 'cannot open an adopted archive');
    }
  }
  return sources;
}

/** For a store that cannot be mounted until it has them. */
export function importExported(devices: readonly Device[]): void {
  for (const { library } of devices) {
    for (const { label, place } of library.cartridges()) if (place === 'exported') library.changer?.import(label);
  }
}

export function readKey(store: string, { archive }: Config): ArchiveKey | undefined {
  return readKeyFile(store, archive.key_file);
}

export function readKeyFile(store: string, file: string | undefined): ArchiveKey | undefined {
  if (file === undefined) return undefined;
  const path = resolve(store, file);
  const secret = readUserFile(path, KEY_BYTES.most);
  if (secret.length < KEY_BYTES.least) {
    throw new UsageError(
      `The key file ${path} is shorter than ${KEY_BYTES.least} bytes. Use \`head -c 32 /dev/urandom\`.`,
    );
  }
  return new ArchiveKey(secret);
}
