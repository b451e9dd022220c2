// Proves that the archive alone rebuilds a running store. It writes to no medium, and takes nothing over.
import { pino } from 'pino';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { Failure, UsageError } from '../../base/errors.js';
import { borrow } from '../../hsm/archive/drives/borrowed.js';
import type { Watching } from '../../hsm/archive/recall/bulk-recall.js';
import { closeDevices, type Device } from '../../hsm/archive/cartridges.js';
import type { FileSystem } from '../file-system.js';
import { rebuild, type Rebuilt } from '../recovery/rebuild.js';
import { Comparison } from './compare.js';
import { Findings } from './findings.js';
import { Sample } from './sample.js';

export interface DrillRequest extends Watching {
  /** Uses this pool alone, as if all others were lost. */
  readonly pool?: string | undefined;
  readonly sampleBytes: number;
  readonly setTotal?: (bytes: number) => void;
}

/** An empty catalog and an empty directory, which the caller throws away afterwards. */
export interface Scratch {
  readonly catalog: Catalog;
  readonly directory: Directory;
}

export interface Drilled {
  /** The drill has passed if there are none. */
  readonly problems: readonly string[];
  readonly files: number;
  /** How far the rebuild got. 0 if it failed. */
  readonly archivedThroughUs: number;
  readonly sampledBytes: number;
  /** Cartridges that a rebuild would need for some data, and that are out of the library. */
  readonly exported: readonly string[];
}

function failed(problem: string): Drilled {
  return { problems: [problem], files: 0, archivedThroughUs: 0, sampledBytes: 0, exported: [] };
}

async function devicesFor({ hsm }: FileSystem, pool: string | undefined): Promise<readonly Device[]> {
  const { cartridges } = hsm;
  if (pool === undefined) return cartridges.devices;
  const holders = (): Device[] =>
    cartridges.devices.filter(({ library }) => library.cartridges().some((cartridge) => cartridge.pool === pool));
  if (holders().length === 0) await cartridges.survey();
  if (holders().length === 0) throw new UsageError(`There is no pool ${pool}. See \`varve library status\`.`);
  return holders();
}

async function examine(
  store: FileSystem,
  { fs: copy, problems }: Rebuilt,
  promisedUs: number,
  request: DrillRequest,
): Promise<Drilled> {
  const findings = new Findings();
  const reachedUs = copy.hsm.shipper.archivedThroughUs;
  if (reachedUs < promisedUs) {
    const [reached, promised] = [copy.timeline.name(reachedUs), store.timeline.name(promisedUs)];
    findings.add(`The archive rebuilds the store only as of ${reached}, but its recovery point is ${promised}.`);
    // A cartridge that is out of reach is a problem only if the rebuild needed it.
    for (const problem of problems) findings.add(problem);
  }
  const atUs = Math.min(reachedUs, store.hsm.shipper.archivedThroughUs);
  const files = await new Comparison(store, copy, atUs, findings, request.signal).run();
  const sample = new Sample(store, copy, findings, request);
  await sample.locate();
  const sampledBytes = await sample.read(request.sampleBytes, request.setTotal);
  const exported = [...sample.exported].sort();
  return { problems: findings.list(), files, archivedThroughUs: reachedUs, sampledBytes, exported };
}

/** The caller holds `protection.standstill`, so that no cartridge is emptied meanwhile. */
export async function drill(store: FileSystem, scratch: Scratch, request: DrillRequest): Promise<Drilled> {
  const { hsm, options } = store;
  const { pool, signal } = request;
  const promisedUs = hsm.shipper.archivedThroughUs;
  const chosen = await devicesFor(store, pool);
  if (hsm.gate.behind) return failed(hsm.gate.behind);
  if (promisedUs === 0) return failed('Nothing is archived yet. Run `varve sync`.');

  const devices = chosen.map((device) => borrow(device, { pool, clock: options.clock, signal }));
  const own = { ...scratch, devices, volumes: undefined, log: pino({ level: 'silent' }) };
  let rebuilt: Rebuilt | undefined;
  try {
    rebuilt = await rebuild({ ...options, ...own, replica: true, readOnly: false }, hsm.identity.store);
    return await examine(store, rebuilt, promisedUs, request);
  } catch (error) {
    signal?.throwIfAborted();
    if (!(error instanceof Failure)) throw error;
    return failed(error.message);
  } finally {
    await (rebuilt ? rebuilt.fs.close() : closeDevices(devices));
  }
}
