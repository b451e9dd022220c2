// Which log files to clean and to evict. Pure.
import type { CacheFile } from './files.js';

type AgeOf = (file: CacheFile) => number;

/**
 * Log files no fuller than `maxUtilisation`, best first by the cost-benefit rule of Sprite LFS: the space gained,
 * weighted by how long it is likely to stay free, over the cost of reading and rewriting what is live.
 */
export function cleaningOrder(files: readonly CacheFile[], maxUtilisation: number, ageOf: AgeOf): CacheFile[] {
  const benefit = (file: CacheFile): number => {
    const utilisation = file.live / file.size;
    return ((1 - utilisation) * (1 + ageOf(file))) / (1 + utilisation);
  };
  return files
    .filter((file) => file.live > 0 && file.live <= file.size * maxUtilisation)
    .sort((a, b) => benefit(b) - benefit(a));
}

/** The share of log files that reuse can protect. The rest is room for newcomers to prove themselves. */
const PROTECTED_SHARE = 0.7;

/** Coldest first. What was read at most once goes before what was read again, so one scan cannot flush the cache. */
export function evictionOrder(files: readonly CacheFile[]): CacheFile[] {
  const byRecency = [...files].sort((a, b) => a.touched - b.touched);
  const reused = byRecency.filter((file) => file.reused);
  const guarded = new Set(reused.slice(Math.max(0, reused.length - Math.floor(files.length * PROTECTED_SHARE))));
  return [...byRecency.filter((file) => !guarded.has(file)), ...guarded];
}

/** The user whose data a log file holds. */
export interface Holder {
  readonly uid: number;
  /** It was recalled because a read missed. */
  readonly incidental: boolean;
  /** Another user reads it too. */
  readonly shared: boolean;
}

/** What a sweep leaves behind counts this many times against its user. */
const SWEEP_WEIGHT = 3;

/**
 * Reorders `coldestFirst` so that what nobody uses goes first, and after that always the coldest of whoever holds most.
 * With a single user it changes nothing.
 */
export function fairOrder(
  coldestFirst: readonly CacheFile[],
  holderOf: (file: CacheFile) => Holder | undefined,
): CacheFile[] {
  const held = coldestFirst.map((file) => ({ file, holder: holderOf(file), load: Number.MAX_VALUE }));
  if (new Set(held.flatMap(({ holder }) => holder?.uid ?? [])).size < 2) return [...coldestFirst];
  const loads = new Map<number, number>();
  // A file's load is what its user still holds when its turn comes.
  for (const entry of held.toSorted((a, b) => Number(!!a.holder?.shared) - Number(!!b.holder?.shared)).reverse()) {
    const { file, holder } = entry;
    if (!holder) continue;
    entry.load = (loads.get(holder.uid) ?? 0) + file.live * (holder.incidental && !file.reused ? SWEEP_WEIGHT : 1);
    loads.set(holder.uid, entry.load);
  }
  return held.sort((a, b) => b.load - a.load).map(({ file }) => file);
}
