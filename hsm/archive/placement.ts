// Which cartridge takes the next block. Pure.
import type { Cartridge } from '../../devices/library.js';

/** Data must leave room for the work that frees space and for the metadata that describes it. */
export type Purpose = 'data' | 'upkeep' | 'metadata';

export interface Candidate extends Pick<Cartridge, 'label' | 'capacityBytes'> {
  /** After the writes that are under way. */
  readonly freeBytes: number;
  readonly blank: boolean;
  readonly busy: boolean;
}

export interface PoolFacts {
  /** Online cartridges, whether or not they can take more. */
  readonly cartridges: number;
  readonly capacityBytes: number;
  readonly writeOnce: boolean;
  readonly randomAccess: boolean;
}

export interface Need {
  readonly purpose: Purpose;
  readonly bytes: number;
  /** How many copies of each segment this pool takes. */
  readonly copies: number;
  /** A generous guess at the size of a catalog checkpoint. */
  readonly metadataBytes: number;
}

const SMALL_POOL_SHARE = 0.1;

/** The free bytes that a write for this purpose must leave in the pool. */
export function reserveBytes(pool: PoolFacts, need: Need): number {
  if (pool.randomAccess || need.purpose === 'metadata') return 0;
  const forMetadata = Math.min(need.metadataBytes * need.copies, pool.capacityBytes / 4);
  if (need.purpose === 'upkeep' || pool.writeOnce) return forMetadata;
  // A repack needs somewhere to put what is live on a cartridge before it can erase it.
  const roomy = pool.cartridges >= 3 * need.copies;
  const forRepack = pool.capacityBytes * (roomy ? need.copies / pool.cartridges : SMALL_POOL_SHARE);
  return Math.max(forRepack, forMetadata);
}

/** Fills started cartridges before blank ones. An object store writes to as many at once as it has drives. */
export function chooseCartridge(
  pool: PoolFacts,
  writable: readonly Candidate[],
  excluded: ReadonlySet<string>,
  need: Need,
): Candidate | undefined {
  const fitting = writable.filter((candidate) => candidate.freeBytes >= need.bytes);
  const freeBytes = writable.reduce((sum, candidate) => sum + candidate.freeBytes, 0);
  if (freeBytes - need.bytes < reserveBytes(pool, need)) return undefined;
  const rank = (candidate: Candidate): number =>
    (pool.randomAccess && candidate.busy ? 2 : 0) + (candidate.blank ? 1 : 0);
  return fitting
    .filter((candidate) => !excluded.has(candidate.label))
    .sort((a, b) => rank(a) - rank(b) || a.freeBytes - b.freeBytes)[0];
}
