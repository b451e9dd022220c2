// Takes a pool off site as a set that rebuilds the store alone, and takes it back.
import { join } from 'node:path';
import { Failure, messageOf, UsageError } from '../../base/errors.js';
import { backEndOf, directoryOf } from '../../devices/back-ends.js';
import { AbsentLibrary } from '../../devices/library-errors.js';
import { LibraryError } from '../../devices/library.js';
import { closeDevices, isOnline, type Arrangement, type Device, type OffSiteSet } from '../../hsm/index.js';
import type { Running } from '../jobs.js';
import type { Service } from '../methods/method.js';
import { assessorOf } from '../protection/assessor.js';
import { deviceOf, enact, requirePool, requireWriter, settingsOf, storeOf } from './arrange.js';
import type { Change } from './settings-file.js';

export interface Exported {
  readonly pool: string;
  readonly library: string;
  /** The directory of a disk, the files of a robot's cartridges, or the labels of real ones. */
  readonly carry: readonly string[];
  readonly cartridges: readonly string[];
  readonly bytes: number;
  /** Null if it is not known how much of the store the set rebuilds. */
  readonly archived_through: string | null;
  /** What no pool that stays has a copy of, and so cannot be read until the set is back. */
  readonly only_in_set_bytes: number;
  /** What else is on the disk that would be carried, which suggests that the right one was not mounted. */
  readonly on_disk_of: string | null;
  /** Files that the store has lost, and that the set lacks too. */
  readonly lost_files: number;
  readonly encrypted: boolean;
}

function markAway(pool: string, away: boolean): Change {
  return (_, config) => (settingsOf(config, pool) ? [{ path: ['pools', pool, 'away'], value: away || undefined }] : []);
}

export function requirePortable(service: Service, pool: string): void {
  requireWriter(service);
  requirePool(service, pool);
  const settings = settingsOf(service.config, pool);
  if (settings?.adopted) throw new UsageError(`Pool ${pool} is an adopted archive, which this store only reads.`);
  if (settings && deviceOf(service, pool)?.library.traits.portable === false) {
    throw new UsageError(`Pool ${pool} is in ${backEndOf(settings.library).name}, so there is nothing to carry.`);
  }
  if (!settings && service.config.archive.mirrors.includes(pool)) {
    throw new UsageError(`The mirror ${pool} has no table in varve.toml. Add [pools.${pool}] with its library.`);
  }
}

/** Opens the library of a pool that went with it. It rejects unless that is there, and as this store left it. */
export async function reopen(service: Service, pool: string): Promise<Device> {
  const { hsm, options } = service.fs;
  const device = await service.openPool(pool, service.config, () => options.devices);
  try {
    await hsm.pools.vet(device);
    hsm.pools.note(pool, { refusal: undefined });
    return device;
  } catch (error) {
    await closeDevices([device]);
    const afresh = `If the disk of pool ${pool} is lost or was wiped, run \`varve pool remove\` and add the pool anew.`;
    if (error instanceof AbsentLibrary) throw new AbsentLibrary(error.finding, `Mount its disk. ${afresh}`);
    if (error instanceof LibraryError && error.fault === 'fenced')
      hsm.pools.note(pool, { refusal: error.message, throughUs: 0 });
    throw error;
  }
}

/** Puts a pool that is away back into use, with the cartridges that are named or else all of its sets'. */
export async function bringBack(
  service: Service,
  pool: string,
  labels: readonly string[] | undefined,
  signal?: AbortSignal,
): Promise<string[]> {
  const { hsm } = service.fs;
  const attached = deviceOf(service, pool);
  const device = attached ?? (await reopen(service, pool));
  const { library, scheduler } = device;
  const sets = hsm.pools.away().filter((set) => set.pool === pool);
  const wanted = new Set(labels ?? sets.flatMap((set) => set.labels));
  const decide = (): Arrangement => {
    const exported = library.cartridges().filter(({ label, place }) => place === 'exported' && wanted.has(label));
    for (const { label } of exported) library.changer?.import(label);
    const out = new Set(library.cartridges().flatMap(({ label, place }) => (place === 'exported' ? [label] : [])));
    // One cartridge that is fetched for a file does not end the set's absence.
    const ends =
      wanted.size === 0 || sets.length === 0 || sets.some((set) => !set.labels.some((label) => out.has(label)));
    return enact(service, ends ? markAway(pool, false) : () => [], { add: attached ? [] : [device] });
  };
  try {
    await hsm.pools.rearrange(decide, signal);
  } finally {
    if (!service.fs.options.devices.includes(device)) await closeDevices([device]);
  }
  await hsm.libraries.refresh([device]);
  scheduler.recheck();
  await hsm.gate.confirm(signal).catch((error: unknown) => {
    if (!(error instanceof Failure)) throw error;
  });
  return [...wanted].sort();
}

async function bringUpToDate(service: Service, pool: string, running: Running): Promise<void> {
  const { hsm } = service.fs;
  const { signal } = running;
  try {
    // The set that is out of a robot stays out, and its blank cartridges become the next one.
    const inRobot = deviceOf(service, pool) !== undefined;
    if (settingsOf(service.config, pool)?.away) await bringBack(service, pool, inRobot ? [] : undefined, signal);
    await hsm.libraries.refresh([deviceOf(service, pool) ?? []].flat());
  } catch (error) {
    if (!(error instanceof Failure) || signal.aborted) throw error;
    const advice = settingsOf(service.config, pool)?.away
      ? 'It counts as off site already.'
      : 'If it has gone off site already, add --as-is, and the store goes on without it.';
    throw new Failure(`Pool ${pool} cannot be brought up to date. ${messageOf(error)} ${advice}`);
  }
  const { lackedBytes } = await hsm.pools.measure({ pool, unseen: false }, signal);
  running.setTotal(hsm.cache.unarchivedBytes + lackedBytes);
  await hsm.archive.sync(running);
  await hsm.pools.takeIn(undefined, running);
}

export async function exportPool(service: Service, pool: string, asItIs: boolean, running: Running): Promise<Exported> {
  const { hsm, timeline, options } = service.fs;
  const mirror = service.config.archive.mirrors.includes(pool);
  service.settings.preview(markAway(pool, true));
  if (asItIs && settingsOf(service.config, pool)?.away) throw new Failure(`Pool ${pool} is off site already.`);
  if (!asItIs) await bringUpToDate(service, pool, running);
  const device = deviceOf(service, pool);
  if (!device) throw new Failure(`Pool ${pool} has no library. See \`varve pool list\`.`);
  const { library } = device;
  const gone = asItIs && !(await hsm.pools.reaches(device));
  const changer = gone ? undefined : library.changer;
  // A write that waits for it has the writer's turn. Once it is closed there is no way back, so nothing cancels the rest.
  if (gone) await closeDevices([device]);
  const leave = ({ labels }: OffSiteSet): Arrangement => {
    const members = library.cartridges().filter((some) => labels.includes(some.label) && isOnline(some));
    for (const { label } of members) changer?.export(label);
    // The main pool of a robot goes on with its blank cartridges.
    return enact(service, markAway(pool, mirror || !changer), { remove: changer ? [] : [device] });
  };
  const set = await hsm.pools.takeOut(pool, leave, { ...(gone ? {} : running), asItIs });
  const { labels, throughUs, bytes, beside, neighbour } = set;
  if (gone) hsm.pools.note(pool, { left: true });
  if (changer) await hsm.libraries.refresh([device]).then(() => device.scheduler.recheck());
  const directory = directoryOf(storeOf(service), library.location);
  const { fileOf } = backEndOf(library.location);
  const carry = !directory ? labels : fileOf ? labels.map((label) => join(directory, fileOf(label))) : [directory];
  return {
    pool,
    library: library.location,
    carry: gone ? [] : carry,
    cartridges: labels,
    bytes,
    archived_through: throughUs > 0 ? timeline.name(throughUs) : null,
    only_in_set_bytes: (await hsm.pools.measure({ pool, unseen: false })).soleBytes,
    on_disk_of: gone || changer ? null : beside ? 'the store' : neighbour === undefined ? null : `pool ${neighbour}`,
    lost_files: (await assessorOf(service.fs).assess()).loss?.files ?? 0,
    encrypted: options.key !== undefined,
  };
}
