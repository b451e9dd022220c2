// Takes a pool out of a mounted store, once what only it holds has been moved.
import { Failure, UsageError } from '../../base/errors.js';
import { formatSize } from '../../base/text/units.js';
import { isOnline, type Arrangement } from '../../hsm/index.js';
import type { Config } from '../config.js';
import type { Running } from '../jobs.js';
import type { Service } from '../methods/method.js';
import { deviceOf, enact, poolNames, requirePool, requireWriter, settingsOf } from './arrange.js';
import type { Change } from './settings-file.js';

export interface Removal {
  readonly pool: string;
  readonly library: string | null;
  /** What only it holds. */
  readonly bytes: number;
  /** The pool that becomes the main one in its place, if it was the only one. */
  readonly successor: string | null;
}

function successorOf({ pools, archive }: Config, pool: string): string | undefined {
  if (archive.pools.some((other) => other !== pool)) return undefined;
  const isFit = (name: string): boolean => name !== pool && !pools[name]?.adopted && !pools[name]?.away;
  const successor = [...Object.keys(pools).filter((name) => !archive.mirrors.includes(name)), ...archive.mirrors].find(
    isFit,
  );
  if (successor !== undefined) return successor;
  throw new UsageError(`Pool ${pool} is the only one that takes data. Add another first, with \`varve pool add\`.`);
}

/** From then on nothing new is written to it. */
function retiring(pool: string): Change {
  return (_, config) => {
    const successor = successorOf(config, pool);
    const now = {
      pools: successor === undefined ? config.archive.pools.filter((name) => name !== pool) : [successor],
      mirrors: config.archive.mirrors.filter((name) => name !== pool && name !== successor),
    };
    const changed = (['pools', 'mirrors'] as const).filter((list) => now[list].join() !== config.archive[list].join());
    return changed.map((list) => ({ path: ['archive', list], value: now[list] }));
  };
}

export async function planRemoval(
  service: Service,
  pool: string,
  signal: AbortSignal,
): Promise<Removal & { unseen: boolean }> {
  requireWriter(service);
  requirePool(service, pool);
  const { config, fs } = service;
  const successor = successorOf(config, pool) ?? null;
  service.settings.preview(retiring(pool));
  await fs.hsm.libraries.look();
  const device = deviceOf(service, pool);
  const unseen = device !== undefined && !(await fs.hsm.pools.reaches(device));
  const { soleBytes: bytes } = await fs.hsm.pools.measure({ pool, unseen }, signal);
  const library = device?.library.location ?? settingsOf(config, pool)?.library ?? null;
  return { pool, library, bytes, successor, unseen };
}

function parting(service: Service, pool: string): Arrangement {
  const device = deviceOf(service, pool);
  const own = settingsOf(service.config, pool);
  const sharers = poolNames(service).filter((name) => name !== pool && device && deviceOf(service, name) === device);
  // A robot that other pools use must still be named by one of them.
  const heir = sharers.some((name) => settingsOf(service.config, name)) ? undefined : sharers[0];
  const edits = [
    ...(heir !== undefined && own ? [{ path: ['pools', heir], value: { library: own.library } }] : []),
    { path: ['pools', pool] },
  ];
  const arrangement = enact(service, () => edits, { remove: device && sharers.length === 0 ? [device] : [] });
  for (const cartridge of sharers.length > 0 ? (device?.library.cartridges() ?? []) : []) {
    if (cartridge.pool === pool && isOnline(cartridge)) device?.library.changer?.export(cartridge.label);
  }
  return arrangement;
}

export async function removePool(
  service: Service,
  pool: string,
  allowMissing: boolean,
  running: Running,
): Promise<Removal> {
  const { pools } = service.fs.hsm;
  const { signal } = running;
  const { unseen, ...plan } = await planRemoval(service, pool, signal);
  if ((unseen || settingsOf(service.config, pool)?.away) && plan.bytes > 0 && !allowMissing) {
    throw new Failure(
      `Pool ${pool} is not at hand, and may hold the only copy of ${formatSize(plan.bytes)}, so nothing was changed. ` +
        'Bring it back and try again. If it is gone for good, --allow-missing gives that data up.',
    );
  }
  running.setTotal(plan.bytes);
  const { jobs } = service;
  for (const { id, action, subject } of jobs.list())
    if (action === 'fill' && subject === `pool ${pool}`) jobs.cancel(id);
  await pools.rearrange(() => enact(service, retiring(pool)), signal);
  await pools.remove({ ...running, pool, unseen, allowMissing, finish: () => parting(service, pool) });
  return plan;
}
