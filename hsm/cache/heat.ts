// Remembers recent reads, so that what is in use is released last.
import { LRUCache } from 'lru-cache';
import type { Clock } from '../../base/clock.js';

interface Reading {
  /** On the monotonic clock, so that data cools at the same pace however the wall clock is set. */
  lastUs: number;
  /** The span that has been read. */
  start: number;
  end: number;
}

/** Which slices were read lately. It is kept in memory only: after a mount everything is cold. */
export class Heat {
  readonly #readings = new LRUCache<number, Reading>({ maxSize: 65_536, sizeCalculation: () => 1 });

  constructor(private readonly clock: Clock) {}

  /** Returns whether this part of the slice was read before, as opposed to being the next part of one scan. */
  note(slice: number, start: number, length: number): boolean {
    const lastUs = this.clock.monotonicUs();
    const end = start + length;
    const reading = this.#readings.get(slice);
    if (!reading) {
      this.#readings.set(slice, { lastUs, start, end });
      return false;
    }
    const again = start >= reading.start && end <= reading.end;
    reading.lastUs = lastUs;
    reading.start = Math.min(start, reading.start);
    reading.end = Math.max(end, reading.end);
    return again;
  }

  /** By the wall clock as it is set now. */
  lastReadUs(slice: number): number | undefined {
    const reading = this.#readings.peek(slice);
    return reading && this.clock.nowUs() - (this.clock.monotonicUs() - reading.lastUs);
  }

  /** A slice that has left the cache starts afresh. */
  forget(slice: number): void {
    this.#readings.delete(slice);
  }
}
