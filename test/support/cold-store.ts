// Stores on a bucket in memory, on a virtual clock.
import { VirtualClock } from '../../base/virtual-clock.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { BucketMedium, type BucketTerms } from '../sim/admin/site/bucket.js';
import { Power } from '../sim/power.js';
import { Random } from '../sim/random.js';

export const HOUR_MS = 3_600_000;
export const DAY_MS = 24 * HOUR_MS;
export const DEEP = {
  storageClass: 'DEEP_ARCHIVE',
  restoreMs: 11 * HOUR_MS,
  restoredMs: DAY_MS,
  dayMs: DAY_MS,
} as const;

export const virtualClock = () => new VirtualClock(Date.UTC(2026, 0) * 1000);

export function bucketOn(clock: VirtualClock, pool: string, terms: Omit<BucketTerms, 'clock'> = {}) {
  const medium = new BucketMedium(pool, new Random(1), { clock, ...terms });
  const open = async () => {
    const library = await medium.open({ power: new Power(), clock, onChange() {} });
    return { library, scheduler: new Scheduler(library, { longestWaitSeconds: 600, clock }) };
  };
  const total = () => Object.values(medium.requests).reduce((sum, count) => sum + count);
  return { medium, open, total, requests: medium.requests };
}
