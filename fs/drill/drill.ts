// Proves that the archive alone rebuilds a running store. It writes to no medium, and takes nothing over.
import { pino } from 'pino';
import { Failure, UsageError } from '../../base/errors.js';
import { givingWay } from '../../base/foreground.js';
import { display } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { borrow, closeDevices, type Device, type Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { rebuild, type Rebuilt } from '../recovery/rebuild.js';
import { pathsOf } from '../view.js';
import { Comparison } from './compare.js';
import { Findings } from './findings.js';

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
  /** Cartridges whose sampled data was found but not read, as that would take a restore. */
  readonly cold: readonly string[];
}

/** A problem is named after a file, if one of a segment's first slices is in one. */
const SLICES_SEARCHED = 32;

function report(copy: FileSystem, findings: Findings, slices: readonly number[], fault: string): void {
  const { advisor, present, hsm } = copy;
  const searched = slices.slice(0, SLICES_SEARCHED);
  const inos = searched.flatMap((id) => advisor.currentUsers(id));
  const [path] = inos.flatMap((ino) => pathsOf(present.view, ino));
  const bytes = searched.reduce((sum, id) => sum + (hsm.data.get(id)?.length ?? 0), 0);
  const what = path === undefined ? `At least ${formatSize(bytes)} of history` : `Some data of ${display(path)}`;
  findings.add(`${what} ${fault}`);
}

export function failed(problem: string): Drilled {
  return { problems: [problem], files: 0, archivedThroughUs: 0, sampledBytes: 0, exported: [], cold: [] };
}

async function devicesFor({ hsm, options }: FileSystem, pool: string | undefined): Promise<readonly Device[]> {
  if (pool === undefined) return options.devices;
  const holders = (): Device[] =>
    options.devices.filter(({ library }) => library.cartridges().some((cartridge) => cartridge.pool === pool));
  if (holders().length === 0) await hsm.libraries.survey();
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
  const reachedUs = copy.hsm.archive.throughUs;
  if (reachedUs < promisedUs) {
    const [reached, promised] = [copy.timeline.name(reachedUs), store.timeline.name(promisedUs)];
    findings.add(`The archive rebuilds the store only as of ${reached}, but its recovery point is ${promised}.`);
    // A cartridge that is out of reach is a problem only if the rebuild needed it.
    for (const problem of problems) findings.add(problem);
  }
  const atUs = Math.min(reachedUs, store.hsm.archive.throughUs);
  const files = await new Comparison(store, copy, atUs, findings, request.signal).run();
  const sample = copy.hsm.copies.sample(
    store.hsm.copies,
    (slices, fault) => report(copy, findings, slices, fault),
    request,
  );
  await sample.locate();
  const sampledBytes = await sample.read(request.sampleBytes, request.setTotal);
  const [exported, cold] = [[...sample.exported].sort(), [...sample.cold].sort()];
  if (cold.length > 0) store.options.log.info({ cartridges: cold }, 'a drill left cold data unread');
  return { problems: findings.list(), files, archivedThroughUs: reachedUs, sampledBytes, exported, cold };
}

async function rehearse(
  store: FileSystem,
  scratch: Scratch,
  chosen: readonly Device[],
  promisedUs: number,
  request: DrillRequest,
): Promise<Drilled> {
  const { hsm, options } = store;
  const { pool, signal } = request;
  const devices = chosen.map((device) => borrow(device, { pool, written: true, clock: options.clock, signal }));
  const own = {
    ...scratch,
    devices,
    clock: givingWay(options.clock),
    volumes: undefined,
    log: pino({ level: 'silent' }),
  };
  let rebuilt: Rebuilt | undefined;
  try {
    rebuilt = await rebuild({ ...options, ...own, replica: true, readOnly: false }, hsm.lineage.storeId);
    return await examine(store, rebuilt, promisedUs, request);
  } catch (error) {
    signal?.throwIfAborted();
    if (!(error instanceof Failure)) throw error;
    return failed(error.message);
  } finally {
    await (rebuilt ? rebuilt.fs.close() : closeDevices(devices));
  }
}

/** The caller runs it within `libraries.holdingStill`. */
export async function drill(store: FileSystem, scratch: Scratch, request: DrillRequest): Promise<Drilled> {
  const { hsm } = store;
  const promisedUs = hsm.archive.throughUs;
  const chosen = await devicesFor(store, request.pool);
  if (hsm.gate.behind) return failed(hsm.gate.behind);
  if (promisedUs === 0) return failed('Nothing is archived yet. Run `varve sync`.');
  const drilled = await rehearse(store, scratch, chosen, promisedUs, request);
  // The store would otherwise go on adding to a chain that is broken.
  if (drilled.archivedThroughUs < promisedUs) await hsm.copies.judgeMetadata(chosen, request.signal);
  return drilled;
}
