// Which history is old enough to go. An age is counted in the time that the store has seen pass.
import { UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { distanceMs, distanceText } from '../../base/text/times.js';
import { ambiguityOf } from '../../base/text/units.js';
import { retentionOf } from '../retention/retention.js';
import { prune } from './prune.js';

/** How far a prune goes. */
export interface Reach {
  readonly beforeUs: number;
  /** How far it would go if the clock were believed. */
  readonly byClockUs: number;
}

/** Whether moving the horizon to `beforeUs` would forget anything. If not, an idle store need write nothing. */
export function hasExpired(fs: FileSystem, beforeUs: number, sinceUs = fs.timeline.horizonUs): boolean {
  const sql = 'SELECT 1 FROM old_inodes INDEXED BY old_inodes_by_time WHERE died > ? AND died <= ?';
  return beforeUs > sinceUs && fs.tables.catalog.value(sql, sinceUs, beforeUs) !== undefined;
}

/** The horizon is the same for all paths, so it waits for the one that is kept longest. */
function longestOf(fs: FileSystem, retentionMs: number): number {
  return Math.max(retentionMs, ...retentionOf(fs).rules.settings.paths.map(({ retention }) => retention));
}

/** Prunes what the store has seen outlive its retention. Returns how many inodes it touched. */
export async function pruneExpired(fs: FileSystem, retentionMs: number, signal?: AbortSignal): Promise<number> {
  if (fs.hsm.journal.readOnly) return 0;
  const beforeUs = fs.hsm.gate.seenTime.horizonUs(longestOf(fs, retentionMs));
  return hasExpired(fs, beforeUs) ? prune(fs, beforeUs, signal) : 0;
}

/** The reach of a prune that somebody asked for. A date is taken at its word, but an age must also have been seen. */
export function reachOf(fs: FileSystem, usualMs: number, before?: string): Reach {
  const retentionMs = longestOf(fs, usualMs);
  const { timeline, hsm } = fs;
  const nowUs = timeline.now();
  if (before === undefined) {
    const byClockUs = retentionMs === Infinity ? 0 : timeline.read(`${Math.round(retentionMs)}ms-ago`, nowUs);
    return { beforeUs: hsm.gate.seenTime.horizonUs(retentionMs), byClockUs };
  }
  const ambiguity = ambiguityOf(distanceText(before.trim()) ?? '');
  if (ambiguity) throw new UsageError(ambiguity);
  const byClockUs = Math.max(0, timeline.read(before, nowUs));
  if (byClockUs > nowUs) throw new UsageError(`${before} is in the future.`);
  const ageMs = distanceMs(before.trim());
  return { beforeUs: ageMs ? Math.min(byClockUs, hsm.gate.seenTime.horizonUs(ageMs)) : byClockUs, byClockUs };
}
