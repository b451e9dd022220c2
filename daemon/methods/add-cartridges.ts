// Adds blank cartridges to the library that a pool has, and makes that library if its directory is empty.
import { UsageError } from '../../base/errors.js';
import { backEndOf, resolveLocation } from '../../devices/back-ends.js';
import type { Library, WantedCartridges } from '../../devices/library.js';
import type { Device } from '../../hsm/index.js';
import { requireNothingAway, settingsOf, storeOf } from '../pools/arrange.js';
import type { Service } from './method.js';

export interface Addition extends WantedCartridges {
  /** The admin's word that an empty directory is not the mount point of a disk that is away. */
  readonly newLibrary: boolean;
}

export interface Added {
  readonly pool: string;
  readonly added: readonly string[];
  readonly library: string;
  readonly new_library: boolean;
}

function needsNone(pool: string, location: string): UsageError {
  const { name } = backEndOf(location);
  return new UsageError(`Pool ${pool} is in ${name}, which needs no cartridges. Name another with --pool.`);
}

/** The library that varve.toml names for the pool, or else the one that has its cartridges, or else `usual`. */
function homeOf(service: Service, pool: string, usual: Library): Device | undefined {
  const { hsm, options } = service.fs;
  const named = settingsOf(service.config, pool)?.library;
  if (named !== undefined && !backEndOf(named).holdsManyPools) throw needsNone(pool, named);
  const location = named && resolveLocation(storeOf(service), named);
  const home =
    options.devices.find(({ library }) => library.location === location) ??
    hsm.libraries.all().find((some) => some.pool === pool)?.device;
  if (home) return home;
  // The pool's cartridges may be in a library that cannot be seen.
  const [absence] = hsm.libraries.absences();
  if (absence) throw absence;
  return options.devices.find(({ library }) => library === usual);
}

export async function addCartridges(service: Service, addition: Addition, usual: Library): Promise<Added> {
  const { hsm, options } = service.fs;
  const { newLibrary, ...wanted } = addition;
  const { pool, tapeBytes } = wanted;
  if (tapeBytes !== undefined && tapeBytes < 2 * options.segmentBytes) {
    throw new UsageError('--tape-size must be at least two segments.');
  }
  await hsm.libraries.look();
  hsm.journal.assertWritable();
  const device = homeOf(service, pool, usual);
  const changer = device?.library.changer;
  if (!device || !changer) throw needsNone(pool, device?.library.location ?? usual.location);
  const { library } = device;
  hsm.libraries.requireOwn(device);

  const absence = library.absence?.();
  let added: string[];
  if (!absence) added = await changer.add(wanted);
  else if (!absence.vacant || !changer.furnish) throw absence;
  else {
    if (!newLibrary) requireNothingAway(service, library.location);
    const others = hsm.libraries.all().filter((some) => some.device.library.traits.supply === 'fixed');
    const taken = [...hsm.libraries.labelsInUse(), ...others.map(({ label }) => label)];
    added = await changer.furnish({ ...wanted, tapeBytes: tapeBytes ?? others.at(-1)?.capacityBytes }, taken);
  }
  await hsm.libraries.refresh([device]);
  device.scheduler.recheck();
  return { pool, added, library: library.location, new_library: absence !== undefined };
}
