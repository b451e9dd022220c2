// Thins out the log's lines about refused reads.
import { LRUCache } from 'lru-cache';

const TELL_EVERY_US = 60e6;

/** Counts refused reads, so that an indexer which tries a million files leaves a line a minute in the log. */
export class RefusalCounts {
  readonly #told = new LRUCache<string, { atUs: number; untold: number }>({ max: 1024 });

  /** If it is time for a line, how many reads of this user and program it stands for. */
  note(uid: number, program: string | undefined, nowUs: number): number | undefined {
    const key = `${uid} ${program}`;
    const last = this.#told.get(key) ?? { atUs: -Infinity, untold: 0 };
    last.untold++;
    if (nowUs - last.atUs < TELL_EVERY_US) return undefined;
    this.#told.set(key, { atUs: nowUs, untold: 0 });
    return last.untold;
  }
}
