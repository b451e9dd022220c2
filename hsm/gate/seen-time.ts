// One clock reading proves nothing, so what is destroyed for its age is judged by the time that the store saw pass.
import type { Journal } from '../log/journal.js';

/**
 * A leap ahead looks like a long shutdown, so neither counts. A store that was rebuilt, caught up or written by
 * version 1 has seen nothing yet: all its history starts to age now.
 */
export class SeenTime {
  constructor(private readonly journal: Journal) {}

  /** How far pruning may go if nobody names a time: the latest instant that is `retentionMs` old for sure, or 0. */
  horizonUs(retentionMs: number): number {
    this.journal.settle();
    return this.journal.time.tickSeenAgo(Math.ceil(retentionMs * 1000));
  }

  /** How old an instant is for sure. */
  ageUs(timeUs: number): number {
    this.journal.stamp();
    return this.journal.time.seenSinceUs(timeUs);
  }
}
