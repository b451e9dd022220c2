// What `varve status` and `varve library status` report. Scripts rely on the field names.
import type { LibraryCounters } from '../../devices/library.js';
import type { FileSystem } from '../../fs/file-system.js';
import { HistoryCost } from '../../fs/history/cost.js';
import { isOnline, oldestUnarchivedUs, type Hsm } from '../../hsm/index.js';
import type { JobView } from '../jobs.js';
import type { Service } from '../methods/method.js';
import { offSiteRows, type OffSiteRow } from '../pools/list.js';
import { assessorOf } from '../protection/assessor.js';
import { keyFileFault } from '../protection/key-file.js';
import { protectionOf, type ProtectionStatus } from '../protection/report.js';
import { attentionOf } from './attention.js';
import { needRows, type NeedRow } from './queue.js';

export interface DriveRow {
  readonly library: string;
  readonly drive: number;
  readonly working: boolean;
  readonly loaded: string | null;
}

export interface CartridgeRow {
  readonly label: string;
  readonly pool: string;
  readonly place: string;
  readonly state: string;
  readonly capacity_bytes: number;
  readonly used_bytes: number;
  readonly live_bytes: number;
  readonly bad_copies: number;
  /** What a real cartridge holds that another program has written. */
  readonly holds?: string;
}

type Counter =
  'loads' | 'seeks' | 'backward_seeks' | 'segments_read' | 'bytes_read' | 'bytes_written' | 'simulated_seconds';

export interface Status {
  readonly attention: readonly string[];
  readonly pid: number;
  readonly store: string | null;
  readonly mountpoint: string | null;
  readonly driver: string | null;
  readonly read_only: boolean;
  readonly archived_through: string | null;
  readonly protection: ProtectionStatus;
  readonly off_site: readonly OffSiteRow[];
  readonly migrator: { readonly running: boolean };
  /** Null unless the store follows another. */
  readonly lag_seconds: number | null;
  readonly cache: Readonly<Record<'used_bytes' | 'limit_bytes' | 'unarchived_bytes' | 'unarchived_seconds', number>>;
  readonly library: Readonly<Record<Counter | 'waiting' | 'cartridges' | 'blank_cartridges' | 'used_bytes', number>> & {
    readonly paused: boolean;
    readonly drives: readonly DriveRow[];
    readonly unread_cartridges: number;
    readonly needs: readonly NeedRow[];
  };
  readonly history: {
    readonly oldest: string;
    /** Null while the first count of a large store is under way. */
    readonly bytes: number | null;
    readonly snapshots: number;
    /** Null for `forever`. */
    readonly retention_seconds: number | null;
  };
  readonly jobs: readonly JobView[];
}

const costs = new WeakMap<FileSystem, HistoryCost>();

export function driveRows({ options }: FileSystem): DriveRow[] {
  return options.devices.flatMap(({ library }) =>
    (library.traits.seekCost === 'none' ? [] : library.drives()).map(({ working, loaded = null }, drive) => {
      return { library: library.location, drive, working, loaded };
    }),
  );
}

/** What is known of each cartridge without a pass over all copies. */
export function cartridgeOutlines(hsm: Hsm): Omit<CartridgeRow, 'live_bytes' | 'bad_copies'>[] {
  let used: ReadonlySet<string> | undefined;
  const isUsed = (label: string): boolean => (used ??= new Set(hsm.libraries.use().map((use) => use.label))).has(label);
  const shown = hsm.libraries
    .all()
    .filter(({ device, usedBytes }) => usedBytes > 0 || device.library.traits.supply === 'fixed');
  return shown.map(({ label, pool, place, capacityBytes, usedBytes, unread, foreign }) => {
    const known = hsm.libraries.stateOf(label);
    const state = known === 'blank' && unread ? 'unread' : known;
    const stranger = state === 'blank' && usedBytes > 0;
    return {
      label,
      pool,
      place,
      state: foreign ? 'foreign' : !stranger ? state : isUsed(label) ? 'open' : 'foreign',
      capacity_bytes: capacityBytes,
      used_bytes: usedBytes,
      ...(foreign !== undefined && { holds: foreign }),
    };
  });
}

export function cartridgeRows(hsm: Hsm): CartridgeRow[] {
  const uses = new Map(hsm.libraries.use().map((use) => [use.label, use]));
  return cartridgeOutlines(hsm).map((row) => {
    const { liveBytes = 0, badCopies = 0 } = uses.get(row.label) ?? {};
    return { ...row, live_bytes: liveBytes, bad_copies: badCopies };
  });
}

function libraryOf(fs: FileSystem): Status['library'] {
  const {
    hsm,
    options: { devices },
  } = fs;
  const total = (name: keyof LibraryCounters): number =>
    devices.reduce((sum, { library }) => sum + library.counters[name], 0);
  const cartridges = hsm.libraries.all();
  return {
    loads: total('loads'),
    seeks: total('seeks'),
    backward_seeks: total('backwardSeeks'),
    segments_read: total('blocksRead'),
    bytes_read: total('bytesRead'),
    bytes_written: total('bytesWritten'),
    simulated_seconds: total('simulatedSeconds'),
    waiting: devices.reduce((sum, { scheduler }) => sum + scheduler.waiting().length, 0),
    cartridges: cartridges.length,
    blank_cartridges: cartridges.filter((some) => isOnline(some) && some.usedBytes === 0 && !some.unread).length,
    used_bytes: cartridges.reduce((sum, { usedBytes }) => sum + usedBytes, 0),
    paused: devices.some(({ library }) => library.changer?.paused),
    drives: driveRows(fs),
    unread_cartridges: cartridges.filter((some) => isOnline(some) && some.unread).length,
    needs: needRows([...devices, ...hsm.pools.sources()]),
  };
}

export async function statusOf(service: Service): Promise<Status> {
  const { fs, config, jobs, mounted } = service;
  const { hsm, timeline, options } = fs;
  const cost = costs.get(fs) ?? new HistoryCost(fs);
  costs.set(fs, cost);
  const historyBytes = await cost.bytes();
  const assessor = assessorOf(fs);
  const keyFault = keyFileFault(service);
  const assessment = { ...(await assessor.assess()), keyProblem: keyFault?.certain ? keyFault.problem : undefined };
  const archivedThroughUs = hsm.archive.throughUs;
  const unarchivedSeconds = timeline.ageUs(oldestUnarchivedUs(options.catalog) ?? Infinity) / 1e6;
  const { retention } = config.history;
  return {
    attention: attentionOf(service, assessment, unarchivedSeconds),
    pid: process.pid,
    store: mounted?.store ?? null,
    mountpoint: mounted?.mountpoint ?? null,
    driver: mounted?.driver ?? null,
    read_only: options.readOnly || hsm.journal.readOnly !== undefined,
    archived_through: archivedThroughUs > 0 ? timeline.name(archivedThroughUs) : null,
    protection: protectionOf(fs, assessment),
    off_site: offSiteRows(fs),
    migrator: { running: assessor.migrators.size > 0 },
    lag_seconds: mounted?.lagSeconds() ?? null,
    cache: {
      used_bytes: hsm.cache.usedBytes,
      limit_bytes: config.cache.size,
      unarchived_bytes: hsm.cache.unarchivedBytes,
      unarchived_seconds: unarchivedSeconds,
    },
    library: libraryOf(fs),
    history: {
      oldest: timeline.name(timeline.horizonUs),
      bytes: historyBytes ?? null,
      snapshots: timeline.snapshots().length,
      retention_seconds: retention === Infinity ? null : retention / 1000,
    },
    jobs: jobs.list(),
  };
}
