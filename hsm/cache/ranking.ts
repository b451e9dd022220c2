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
