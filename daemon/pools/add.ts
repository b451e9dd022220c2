// Adds a pool to a mounted store.
import { mkdirSync } from 'node:fs';
import { Failure, UsageError } from '../../base/errors.js';
import { assertKnownScheme, backEndOf, directoryOf, resolveLocation } from '../../devices/back-ends.js';
import { unlessAbsent } from '../../devices/library-errors.js';
import { closeDevices, type Device } from '../../hsm/index.js';
import type { Config } from '../config.js';
import type { Service } from '../methods/method.js';
import { exactSize, poolAt } from '../store/flags.js';
import { requireApart } from '../store/places.js';
import { deviceOf, enact, poolNames, requireNothingAway, requireWriter, settingsOf, storeOf } from './arrange.js';
import type { Change } from './settings-file.js';

export interface NewPool {
  readonly name: string;
  /** A path is absolute. */
  readonly library: string;
  readonly mirror: boolean;
  readonly sizeBytes?: number | undefined;
  /** Keys that its back end adds to a pool's table. */
  readonly settings: Readonly<Record<string, string | number>>;
  /** The admin's word that an empty directory is not the mount point of a disk that is away. */
  readonly newLibrary: boolean;
}

/** A repack needs a blank cartridge, so a robot's size is spread over several. */
const NEW_CARTRIDGES = 8;

function changeFor(service: Service, { name, library, mirror, sizeBytes, settings }: NewPool): Change {
  const backEnd = backEndOf(library);
  const size = sizeBytes === undefined || backEnd.furnish ? undefined : exactSize(sizeBytes);
  const table = { library: poolAt(storeOf(service), library, {}).library, size, ...settings };
  // Nothing should fall over unasked into a pool that takes hours to read.
  const list = mirror ? 'mirrors' : 'storage_class' in settings ? undefined : 'pools';
  return (_, config) => {
    const known = settingsOf(config, name);
    if (known && resolveLocation(storeOf(service), known.library) !== resolveLocation(storeOf(service), library)) {
      throw new UsageError(`varve.toml has a pool ${name} already, in ${known.library}. Choose another name.`);
    }
    const { pools, mirrors } = config.archive;
    const given = Object.entries(table).filter(([key, value]) => key !== 'library' && value !== undefined);
    const joins = list && !mirrors.includes(name) && !pools.includes(name);
    const others = pools.filter((pool) => pool !== name);
    const turns = mirror && pools.includes(name) && !mirrors.includes(name);
    if (turns && others.length === 0) throw new UsageError(`Pool ${name} is the main pool, so it cannot be a mirror.`);
    return [
      ...(known
        ? given.map(([key, value]) => ({ path: ['pools', name, key], value }))
        : [{ path: ['pools', name], value: table }]),
      ...(turns ? [{ path: ['archive', 'pools'], value: others }] : []),
      ...(list && (joins || turns) ? [{ path: ['archive', list], value: [...config.archive[list], name] }] : []),
    ];
  };
}

/** Throws unless the pool can be added as far as the settings tell. Returns the settings with it. */
export function planAddition(service: Service, wanted: NewPool): Config {
  const { name, library, settings, sizeBytes } = wanted;
  const { config } = service;
  const store = storeOf(service);
  requireWriter(service);
  assertKnownScheme(library);
  const backEnd = backEndOf(library);
  const stray = Object.keys(settings).find((key) => !(key in backEnd.settings));
  if (stray !== undefined) throw new UsageError(`The setting ${stray} is not for a pool in ${backEnd.name}.`);
  const known = settingsOf(config, name);
  if (known?.adopted) throw new UsageError(`${name} is the name of an adopted archive. Choose another.`);
  if (!known && service.fs.hsm.pools.wasSource(name)) {
    throw new UsageError(
      `${name} was an adopted archive. To read it again, write [pools.${name}] with its library and \`adopted = true\` in varve.toml, and mount again.`,
    );
  }
  if (known?.away)
    throw new UsageError(
      `Pool ${name} is off site. Use \`varve library import --pool ${name}\`. To start it afresh, first run \`varve pool remove\`.`,
    );
  const home = deviceOf(service, name)?.library.location;
  if (!known && poolNames(service).includes(name) && home !== resolveLocation(store, library)) {
    throw new UsageError(`There is a pool ${name} already, in ${home}. Choose another name.`);
  }
  if (sizeBytes !== undefined && backEnd.furnish && sizeBytes < 4 * config.cache.segment_size) {
    throw new UsageError("A robot's --size must be at least four segments.");
  }
  const next = service.settings.preview(changeFor(service, wanted));
  requireApart(store, next, name);
  return next;
}

function requireReplaceable(service: Service, { name, library, newLibrary }: NewPool, device: Device): void {
  const shown = device.library.cartridges().some(({ usedBytes }) => usedBytes > 0);
  if (shown) {
    throw new Failure(
      `${library} went away during this mount. Mount its disk. To replace it, first run \`varve pool remove MNT ${name}\`.`,
    );
  }
  if (!newLibrary) requireNothingAway(service, library);
}

async function furnish(service: Service, wanted: NewPool, device: Device, present: Device | undefined): Promise<void> {
  const { hsm, options } = service.fs;
  const { library } = device;
  const { name: pool, sizeBytes } = wanted;
  const isNew = !present;
  // A robot that is not there cannot tell whether its place is vacant until its directory exists.
  if (isNew && library.changer?.furnish && library.absence?.())
    mkdirSync(library.location, { recursive: true, mode: 0o700 });
  await library.refresh().catch(unlessAbsent);
  const absence = library.absence?.();
  if (absence && !absence.vacant) {
    const advice = "A new pool needs an empty directory. To take in another store's files, use `varve adopt`.";
    throw isNew && directoryOf('.', library.location) ? new Failure(`${absence.finding} ${advice}`) : absence;
  }
  if (absence && present) requireReplaceable(service, wanted, present);
  if (absence) await library.establish?.();
  else if (isNew) await hsm.pools.vet(device);
  const twin =
    isNew &&
    library.cartridges().find(({ label }) => options.devices.includes(hsm.libraries.find(label)?.device ?? device));
  if (twin)
    throw new Failure(
      `${library.location} holds cartridge ${twin.label} of another pool. Give this one a place of its own.`,
    );
  const { changer } = library;
  if (!changer || library.cartridges().some((some) => some.pool === pool && some.place !== 'exported')) return;

  // Real cartridges have their own sizes and labels.
  if (!changer.furnish) return void (await changer.add({ pool, count: NEW_CARTRIDGES }));
  const others = hsm.libraries.all().filter((some) => some.device.library.changer?.furnish !== undefined);
  const count = Math.min(NEW_CARTRIDGES, Math.floor((sizeBytes ?? Infinity) / (2 * options.segmentBytes)));
  const tapeBytes = sizeBytes === undefined ? others.at(-1)?.capacityBytes : Math.floor(sizeBytes / count);
  const taken = [...hsm.libraries.labelsInUse(), ...others.map(({ label }) => label)];
  if (absence) await changer.furnish({ pool, count, tapeBytes }, taken);
  else await changer.add({ pool, count, tapeBytes });
}

/** Adding a pool again changes only what is given anew, and makes its library if that is still to be made. */
export async function addPool(service: Service, wanted: NewPool, signal: AbortSignal): Promise<void> {
  const { hsm, options } = service.fs;
  const { name } = wanted;
  const next = planAddition(service, wanted);
  const location = resolveLocation(storeOf(service), wanted.library);
  const backEnd = backEndOf(location);
  await hsm.libraries.look();
  hsm.journal.assertWritable();
  const robot = backEnd.holdsManyPools
    ? options.devices.find(({ library }) => library.location === location)
    : undefined;
  const present = deviceOf(service, name) ?? robot;
  // A library is opened with its settings, so one that gets new ones is opened anew.
  const reopens = !robot && (wanted.sizeBytes !== undefined || Object.keys(wanted.settings).length > 0);
  const device = present && !reopens ? present : await service.openPool(name, next, () => options.devices);
  try {
    if (present) hsm.libraries.requireOwn(present);
    await furnish(service, wanted, device, present);
    await hsm.pools.claim(device);
    const moved = device === present ? {} : { add: [device], remove: present ? [present] : [] };
    await hsm.pools.rearrange(() => enact(service, changeFor(service, wanted), moved), signal);
  } finally {
    if (!options.devices.includes(device)) await closeDevices([device]);
  }
  await hsm.libraries.refresh([device]);
  device.scheduler.recheck();
}
