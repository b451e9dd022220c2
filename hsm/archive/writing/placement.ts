// Which cartridge takes the next block. Pure.
import type { Cartridge, Traits } from '../../../devices/library.js';

/**
 * Each must leave room for those after it: new data for the data that a repack moves, both for the metadata that
 * describes them, and all for the metadata that must be written before a cartridge can be erased.
 */
export type Purpose = 'data' | 'upkeep' | 'metadata' | 'before-erase';

export interface Candidate extends Pick<Cartridge, 'label' | 'capacityBytes'> {
  /** After the writes that are under way. */
  readonly freeBytes: number;
  readonly blank: boolean;
  readonly busy: boolean;
  /** Set if it must be erased first: its place in the order in which such cartridges are given up. */
  readonly emptied?: number | undefined;
}

export interface PoolFacts {
  /** Online cartridges, whether or not they can take more. */
  readonly cartridges: number;
  readonly capacityBytes: number;
  readonly traits: Pick<Traits, 'deletion' | 'supply' | 'seekCost'>;
  /** A cartridge that holds this much is written last, so that the disk under it has room to repack it. */
  readonly turnBytes?: number;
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
  if (pool.traits.supply === 'on-demand' || need.purpose === 'before-erase') return 0;
  const writeOnce = pool.traits.deletion === 'nothing';
  const forMetadata = Math.min(need.metadataBytes * need.copies, pool.capacityBytes / 4);
  if (need.purpose === 'metadata') return writeOnce ? 0 : forMetadata / 4;
  if (writeOnce) return forMetadata;
  if (need.purpose === 'upkeep') return forMetadata / 2;
  // A repack needs somewhere to put what is live on a cartridge before it can erase it.
  const roomy = pool.cartridges >= 3 * need.copies;
  const forRepack = pool.capacityBytes * (roomy ? need.copies / pool.cartridges : SMALL_POOL_SHARE);
  return Math.max(forRepack + forMetadata / 2, forMetadata);
}

/**
 * Fills started cartridges before blank ones, and those before emptied ones. An object store writes to as many at once
 * as it has drives.
 */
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
    candidate.emptied === undefined
      ? (pool.traits.seekCost === 'none' && candidate.busy ? 2 : 0) + (candidate.blank ? 1 : 0)
      : 4 + candidate.emptied;
  const turnsOf = ({ capacityBytes, freeBytes }: Candidate): number =>
    Math.floor((capacityBytes - freeBytes) / Math.max(1, pool.turnBytes ?? Infinity));
  return fitting
    .filter((candidate) => !excluded.has(candidate.label))
    .sort((a, b) => turnsOf(a) - turnsOf(b) || rank(a) - rank(b) || a.freeBytes - b.freeBytes)[0];
}
