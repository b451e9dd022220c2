// Adopts another store's tree: makes its archive a pool that is only read, and undoes that if the tree never arrives.
import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { Failure, messageOf, UsageError } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import { isWithin, toText, type Bytes } from '../../base/text/names.js';
import { assertKnownScheme, backEndOf, directoryOf } from '../../devices/back-ends.js';
import { adoptTree, clashOf, requireRoom, takeSurvey } from '../../fs/adopt/adopt.js';
import { findDestination } from '../../fs/adopt/destination.js';
import type { Omission, Survey } from '../../fs/adopt/items.js';
import { ownArchive, type Selection } from '../../fs/adopt/read.js';
import { dropTree, unfinishedOf, unfinishedOp } from '../../fs/adopt/unfinished.js';
import type { Running } from '../jobs.js';
import type { Service } from '../methods/method.js';
import { enact, poolNames, requireWriter, settingsOf, storeOf } from '../pools/arrange.js';
import { removePool } from '../pools/remove.js';
import { openSource } from '../store/libraries.js';
import { requireApart } from '../store/places.js';
import { boundsFor, readInChild, type Reader } from './reader.js';
import { scratchOf, type Order } from './wire.js';

export interface Wanted extends Selection {
  /** A path in these two is absolute. */
  readonly library: string;
  readonly keyFile?: string | undefined;
  readonly endpoint?: string | undefined;
  readonly region?: string | undefined;
  readonly to: Bytes;
  readonly pool?: string | undefined;
  /** Copies the data in at once. */
  readonly copy: boolean;
  readonly dryRun: boolean;
}

/** Scripts rely on the field names. */
export interface Adopted {
  readonly store_id: string;
  readonly at: string;
  readonly files: number;
  readonly directories: number;
  readonly bytes: number;
  readonly source_needed: boolean;
  /** The source's name among the pools, while it is needed. */
  readonly pool: string | null;
  readonly indexes: readonly string[];
  readonly index_clashes: readonly string[];
  readonly left_out: readonly { reason: Omission; count: number; paths: string[] }[];
  readonly wanted_cartridges: readonly string[];
  readonly warnings: readonly string[];
  /** Why the data could not all be copied in. The tree is adopted all the same. */
  readonly problems: readonly string[];
}

const STOP_LOOK_MS = 200;

function nameFor(service: Service, wanted: string | undefined): string {
  const { fs, config } = service;
  const others = [...poolNames(service), ...config.archive.pools, ...config.archive.mirrors];
  // A pool that was taken out of varve.toml by hand still has its copies, and its ids.
  const isFree = (name: string): boolean => !others.includes(name) && !fs.hsm.adoption.countsOn(name);
  if (wanted !== undefined && !isFree(wanted))
    throw new UsageError(`The pool name ${wanted} is in use. Choose another.`);
  let name = wanted ?? 'adopted';
  for (let count = 2; !isFree(name); count++) name = `adopted-${count}`;
  return name;
}

/** Throws for all that can be told without reading the archive. */
export function orderFor(service: Service, wanted: Wanted): Order {
  const { fs, config, mounted } = service;
  const { library, keyFile, endpoint, region, storeId, at, allowMissing } = wanted;
  const store = storeOf(service);
  requireWriter(service);
  findDestination(fs.editorOf(fs.present).view, wanted.to);
  assertKnownScheme(library);
  if ((endpoint ?? region) !== undefined && !('endpoint' in backEndOf(library).settings)) {
    throw new UsageError('--s3-endpoint and --s3-region are only for a library in S3.');
  }
  const directory = directoryOf(store, library);
  for (const path of [directory, keyFile]) {
    if (path === undefined || !mounted || !isWithin(path, mounted.mountpoint)) continue;
    throw new UsageError(`${path} is inside the mount, which the daemon cannot read. Put it on another file system.`);
  }
  // The pool of an adoption that never ended is about to go, so its name is free.
  const stale = unfinishedOf(fs)?.pool;
  const pool = stale !== undefined && stale === (wanted.pool ?? stale) ? stale : nameFor(service, wanted.pool);
  const given = Object.entries({ key_file: keyFile, endpoint, region }).filter(([, value]) => value !== undefined);
  const table = { library, adopted: true, ...Object.fromEntries(given) };
  const next = service.settings.preview(() => [{ path: ['pools', pool] }, { path: ['pools', pool], value: table }]);
  const own = Object.entries(config.pools).filter(([, { adopted }]) => !adopted);
  if (own.some(([, some]) => directory !== undefined && directoryOf(store, some.library) === directory)) {
    throw ownArchive(library);
  }
  // One archive may be adopted again and again, as nothing is written to it.
  const pools = Object.entries(next.pools).filter(([name, { adopted }]) => !adopted || name === pool);
  requireApart(store, { ...next, pools: Object.fromEntries(pools) }, pool);
  return {
    store,
    adopter: fs.hsm.lineage.storeId,
    pool,
    table,
    timeZone: fs.options.timeZone,
    storeId,
    at,
    allowMissing,
  };
}

/**
 * Drops what an adoption left that was cut short, and its pool. The caller holds the turn of the settings, so no
 * adoption is under way.
 */
export async function dropUnfinished(service: Service, signal?: AbortSignal): Promise<void> {
  const { fs } = service;
  const { journal, pools, adoption } = fs.hsm;
  const unfinished = unfinishedOf(fs);
  if (!unfinished || journal.readOnly) return;
  const { pool, top } = unfinished;
  await dropTree(fs, top, signal);
  await journal.sync();
  if (settingsOf(service.config, pool)?.adopted && !adoption.countsOn(pool)) {
    enact(service, () => [{ path: ['pools', pool] }]);
    await pools.detachSource(pool);
  }
  journal.commit([unfinishedOp(undefined)]);
  await journal.sync();
}

/** For the start of a mount, which may follow a crash. */
export function tidyAdoption(service: Service, signal: AbortSignal): Promise<void> {
  return service.settings.turns.take(async () => {
    await dropUnfinished(service, signal);
    const scratch = scratchOf(storeOf(service));
    if (existsSync(scratch)) await rm(scratch, { recursive: true, force: true });
  }, signal);
}

/** An unmount does not wait for this, and leaves the rest to the next mount. */
async function undo(service: Service): Promise<void> {
  const { clock, log } = service.fs.options;
  const unmounting = new AbortController();
  const look = (): void => {
    if (service.mounted?.stopping) unmounting.abort(new Failure('The store was unmounted.'));
    else cancel = clock.after(STOP_LOOK_MS, look);
  };
  let cancel = clock.after(STOP_LOOK_MS, look);
  await dropUnfinished(service, unmounting.signal)
    .catch((error: unknown) => log.warn({ cause: messageOf(error) }, 'cannot drop an unfinished adoption yet'))
    .finally(() => cancel());
}

async function attach(service: Service, { store, pool, table }: Order): Promise<void> {
  enact(service, () => [{ path: ['pools', pool], value: table }]);
  service.fs.hsm.pools.attachSource(await openSource(store, pool, service.config, service.openPool));
}

function reportOf({ fs }: Service, survey: Survey, pool: string | null): Adopted {
  const { store, at, files, directories, bytes, indexes, omitted, wanted, problems } = survey;
  return {
    store_id: store,
    at,
    files,
    directories,
    bytes,
    source_needed: pool !== null,
    pool,
    indexes: indexes.filter((index) => !clashOf(fs, index)).map(({ attribute }) => toText(attribute)),
    index_clashes: indexes.flatMap((index) => clashOf(fs, index) ?? []),
    left_out: omitted.map(({ reason, count, paths }) => ({ reason, count, paths: paths.map(toText) })),
    wanted_cartridges: wanted,
    warnings: problems,
    problems: [],
  };
}

/** The caller holds the turn of the settings. */
export async function adopt(
  service: Service,
  wanted: Wanted,
  running: Running,
  read: Reader = readInChild,
): Promise<Adopted> {
  const { fs } = service;
  const { signal, onProgress } = running;
  const { to, copy, dryRun } = wanted;
  if (!dryRun) await dropUnfinished(service, signal);
  const order = orderFor(service, wanted);
  const { pool } = order;
  const items = read(order, boundsFor(Math.max(0, fs.hsm.disks.catalogSpareBytes() ?? Infinity)), signal);
  let survey: Survey;
  try {
    survey = await takeSurvey(items, signal);
    if (survey.store === order.adopter) throw ownArchive(wanted.library);
    requireRoom(fs, survey);
    const needed = survey.extents > 0;
    if (dryRun) return reportOf(service, survey, needed && !copy ? pool : null);
    running.setTotal(survey.bytes * (copy ? 2 : 1));
    const join = (): Promise<void> => (needed ? attach(service, order) : Promise.resolve());
    await adoptTree(fs, survey, items, { pool, to, uid: ownUid(), signal, onProgress, attach: join });
  } catch (error) {
    await items.return(undefined);
    if (!dryRun) await undo(service);
    throw error;
  } finally {
    await items.return(undefined);
  }
  if (survey.extents === 0 || !copy) return reportOf(service, survey, survey.extents > 0 ? pool : null);
  try {
    const { bytes } = survey;
    await removePool(service, pool, false, { ...running, setTotal: (more) => running.setTotal(bytes + more) });
    return reportOf(service, survey, null);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return { ...reportOf(service, survey, pool), problems: [error.message] };
  }
}
