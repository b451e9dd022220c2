// What `varve pool list` reports, and `varve status` of the sets that are off site. Scripts rely on the field names.
import { formatTime } from '../../base/text/times.js';
import type { FileSystem } from '../../fs/file-system.js';
import type { Service } from '../methods/method.js';
import { deviceOf, poolNames, settingsOf } from './arrange.js';

export interface OffSiteRow {
  readonly pool: string;
  readonly exported: string;
  /** The instant that it rebuilds, and how long ago that was. Null if it left without being whole. */
  readonly archived_through: string | null;
  readonly age_seconds: number | null;
  readonly cartridges: number;
}

export interface PoolRow {
  readonly name: string;
  readonly library: string | null;
  /** `overflow` takes what those before it in `archive.pools` cannot, and `extra` only what names it. */
  readonly role: 'main' | 'overflow' | 'mirror' | 'extra' | 'adopted';
  readonly mirror: boolean;
  readonly state: 'online' | 'absent' | 'off-site' | 'filling';
  readonly cartridges: number;
  readonly used_bytes: number;
  readonly size_bytes: number | null;
  /** Null if it has no limit, or is not at hand. */
  readonly free_bytes: number | null;
  /** The data of which no other pool has a copy at hand. */
  readonly only_here_bytes: number;
  /** For a mirror, what it has still to get. */
  readonly lacking_bytes: number;
}

export function offSiteRows({ hsm, timeline }: FileSystem): OffSiteRow[] {
  return hsm.pools.away().map(({ pool, labels, throughUs, exportedUs }) => ({
    pool,
    exported: formatTime(exportedUs),
    archived_through: throughUs > 0 ? timeline.name(throughUs) : null,
    age_seconds: throughUs > 0 ? timeline.ageUs(throughUs) / 1e6 : null,
    cartridges: labels.length,
  }));
}

export function roleOf({ config }: Service, name: string): PoolRow['role'] {
  const { pools, mirrors } = config.archive;
  if (settingsOf(config, name)?.adopted) return 'adopted';
  if (config.follow || pools[0] === name) return 'main';
  return mirrors.includes(name) ? 'mirror' : pools.includes(name) ? 'overflow' : 'extra';
}

async function rowOf(service: Service, name: string, signal: AbortSignal): Promise<PoolRow> {
  const { hsm } = service.fs;
  const settings = settingsOf(service.config, name);
  const role = roleOf(service, name);
  const device = deviceOf(service, name);
  const absent =
    role === 'adopted' ? !(await hsm.pools.reachesSource(name)) : !device || !(await hsm.pools.reaches(device));
  const { lackedBytes, soleBytes } = await hsm.pools.measure({ pool: name, unseen: false }, signal);
  const members = hsm.libraries.all().filter(({ pool }) => pool === name);
  const usedBytes = members.reduce((sum, cartridge) => sum + cartridge.usedBytes, 0);
  const fixed = device?.library.traits.supply === 'fixed';
  const sizeBytes = fixed ? members.reduce((sum, { capacityBytes }) => sum + capacityBytes, 0) : settings?.size;
  const freeBytes = Math.min(device?.library.freeBytes() ?? Infinity, (sizeBytes ?? Infinity) - usedBytes);
  const filling = role === 'mirror' && lackedBytes > 0;
  return {
    name,
    library: device?.library.location ?? settings?.library ?? null,
    role,
    mirror: role === 'mirror',
    state: settings?.away ? 'off-site' : absent ? 'absent' : filling ? 'filling' : 'online',
    cartridges: members.filter((cartridge) => fixed || cartridge.usedBytes > 0).length,
    used_bytes: usedBytes,
    size_bytes: sizeBytes ?? null,
    free_bytes: absent || settings?.away || freeBytes === Infinity ? null : Math.max(0, freeBytes),
    only_here_bytes: soleBytes,
    lacking_bytes: filling && !absent && !settings?.away ? lackedBytes : 0,
  };
}

export function listPools(service: Service, signal: AbortSignal): Promise<PoolRow[]> {
  return Promise.all(poolNames(service).map((name) => rowOf(service, name, signal)));
}
