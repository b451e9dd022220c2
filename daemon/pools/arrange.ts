// What the commands on pools share: finding a pool's library, and putting a change of the settings in force.
import { dirname } from 'node:path';
import { Failure, UsageError } from '../../base/errors.js';
import { resolveLocation } from '../../devices/back-ends.js';
import type { Arrangement, Device } from '../../hsm/index.js';
import { awayOf, targetOf, type Config, type PoolConfig } from '../config.js';
import type { Service } from '../methods/method.js';
import { FILES } from '../store/layout.js';
import type { Change } from './settings-file.js';

export function storeOf({ fs }: Service): string {
  return dirname(fs.options.catalog.path);
}

export function settingsOf({ pools }: Config, name: string): PoolConfig | undefined {
  return Object.hasOwn(pools, name) ? pools[name] : undefined;
}

/** Undefined while its library is away, and for an adopted archive. */
export function deviceOf(service: Service, pool: string): Device | undefined {
  const { devices } = service.fs.options;
  const named = settingsOf(service.config, pool)?.library;
  const location = named && resolveLocation(storeOf(service), named);
  return (
    devices.find(({ library }) => library.cartridges().some((cartridge) => cartridge.pool === pool)) ??
    devices.find(({ library }) => library.traits.supply === 'fixed' && library.location === location)
  );
}

/** Those of the settings, and those that only a robot's cartridges name. */
export function poolNames({ config, fs: { hsm } }: Service): string[] {
  const shown = hsm.libraries
    .all()
    .filter(({ place, pool }) => place !== 'exported' || config.archive.pools.includes(pool));
  return [...new Set([...Object.keys(config.pools), ...shown.map(({ pool }) => pool)])];
}

export function requirePool(service: Service, pool: string): void {
  const names = poolNames(service);
  if (!names.includes(pool)) throw new UsageError(`There is no pool ${pool}. The pools are: ${names.join(', ')}.`);
}

/** Whether another pool that is in use has cartridges in the library, or names it. */
export function isShared(service: Service, pool: string, device: Device): boolean {
  const others = poolNames(service).filter((name) => name !== pool && !settingsOf(service.config, name)?.away);
  return others.some((name) => deviceOf(service, name) === device);
}

export function requireWriter({ config, fs }: Service): void {
  if (config.follow) throw new UsageError('This store follows another, and has only the pool that it follows.');
  fs.hsm.journal.assertWritable();
}

/** Saves the change in varve.toml and in the running settings. The caller hands the result to `hsm.pools`. */
export function enact(service: Service, change: Change, moved: Pick<Arrangement, 'add' | 'remove'> = {}): Arrangement {
  const { pools, archive } = service.settings.commit(change);
  const config = (service.config = { ...service.config, pools, archive });
  const { lineage, journal } = service.fs.hsm;
  if (!journal.readOnly) lineage.saveSettings({ [FILES.config]: service.settings.lasting });
  return { ...moved, target: targetOf(config), away: awayOf(config) };
}

/** A library's disk may only be unmounted, and a new library in its mount point would hide that. */
export function requireNothingAway({ fs: { hsm } }: Service, location: string): void {
  const [away] = hsm.libraries.labelsInUse().filter((label) => !hsm.libraries.find(label));
  if (away === undefined) return;
  throw new Failure(
    `${location} is empty, and cartridge ${away} is in no library, so a disk may not be mounted there. ` +
      'Mount it, or add --new-library to make a new library in that directory all the same.',
  );
}
