// Remembers whose data each log file holds, so that the cache can be shared among users.
import type { Clock } from '../../base/clock.js';
import type { CacheFile, CacheFiles } from './files.js';
import type { Holder } from './ranking.js';

/** Data that its user has left alone for this long is no part of their working set. */
const LAPSE_US = 24 * 3600e6;

/** Who brings data to the cache. It is `incidental` if it comes because a read missed, and not by their choice. */
export interface Bringer {
  readonly uid: number;
  readonly incidental: boolean;
}

interface Claim {
  by: Bringer;
  /** By how many bytes `by` leads. Whoever brought most of the log file is left with it (Boyer and Moore's vote). */
  leadBytes: number;
  usedUs: number;
  /** When another user last read it. */
  sharedUs: number;
}

/** It is kept in memory only: after a mount, data belongs to the first who reads it. */
export class Claims {
  readonly #claims = new WeakMap<CacheFile, Claim>();

  constructor(
    private readonly files: CacheFiles,
    private readonly clock: Clock,
  ) {}

  bring(id: number, by: Bringer, bytes: number): void {
    const claim = this.#claim(id, by);
    if (!claim) return;
    claim.leadBytes += claim.by.uid === by.uid ? bytes : -bytes;
    if (claim.leadBytes < 0) [claim.by, claim.leadBytes] = [by, -claim.leadBytes];
    claim.usedUs = this.clock.monotonicUs();
  }

  read(id: number, uid: number): void {
    const claim = this.#claim(id, { uid, incidental: false });
    if (claim) claim[claim.by.uid === uid ? 'usedUs' : 'sharedUs'] = this.clock.monotonicUs();
  }

  /** For data that the cleaner moves. */
  move(from: number, to: number, bytes: number): void {
    const claim = this.#live(this.files.find(from));
    if (claim) this.bring(to, claim.by, bytes);
  }

  holderOf(file: CacheFile): Holder | undefined {
    const claim = this.#live(file);
    return claim && { ...claim.by, shared: this.clock.monotonicUs() - claim.sharedUs < LAPSE_US };
  }

  #live(file: CacheFile | undefined): Claim | undefined {
    const claim = file && this.#claims.get(file);
    return claim && this.clock.monotonicUs() - claim.usedUs < LAPSE_US ? claim : undefined;
  }

  #claim(id: number, by: Bringer): Claim | undefined {
    const file = this.files.find(id);
    let claim = this.#live(file);
    if (file && !claim) {
      claim = { by, leadBytes: 0, usedUs: this.clock.monotonicUs(), sharedUs: -Infinity };
      this.#claims.set(file, claim);
    }
    return claim;
  }
}
