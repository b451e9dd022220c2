// Makes rules and files that failed wait before they are tried again.
import type { Clock } from '../base/clock.js';
import type { Claim } from '../fs/policy/claims.js';

const FIRST_DELAY_MS = 2000;
const LONGEST_DELAY_MS = 3_600_000;
/** With more failing files than this, the rule as a whole is taken to fail. */
const MOST_FAILING_FILES = 1000;

/** A delay that doubles with each failure in a row. */
export class Backoff {
  #failures = 0;

  constructor(private readonly longestMs = LONGEST_DELAY_MS) {}

  get failing(): boolean {
    return this.#failures > 0;
  }

  get delayMs(): number {
    return this.failing ? Math.min(this.longestMs, FIRST_DELAY_MS * 2 ** (this.#failures - 1)) : 0;
  }

  note(failed: boolean): void {
    this.#failures = failed ? this.#failures + 1 : 0;
  }
}

/** What has lately gone wrong for one rule, and so must wait before it is tried again. */
export class Setbacks {
  readonly #whole = new Backoff();
  #wholeUntilUs = 0;
  readonly #files = new Map<number, { backoff: Backoff; untilUs: number }>();

  constructor(private readonly clock: Clock) {}

  /** Until the rule may run again. */
  get waitMs(): number {
    return Math.max(0, (this.#wholeUntilUs - this.clock.monotonicUs()) / 1000);
  }

  /** For the rules below, which get these files instead. */
  get failed(): Claim['failed'] {
    return this.#whole.failing ? 'all' : [...this.#files.keys()];
  }

  /** The files that the rule must not try yet. */
  get resting(): number[] {
    const nowUs = this.clock.monotonicUs();
    return [...this.#files].flatMap(([ino, { untilUs }]) => (untilUs > nowUs ? ino : []));
  }

  noteRun(failed: boolean): void {
    const overwhelmed = this.#files.size >= MOST_FAILING_FILES;
    if (overwhelmed) this.#files.clear();
    this.#whole.note(failed || overwhelmed);
    this.#wholeUntilUs = this.clock.monotonicUs() + this.#whole.delayMs * 1000;
  }

  noteFile(ino: number, failed: boolean): void {
    if (!failed) return void this.#files.delete(ino);
    if (this.#files.size >= MOST_FAILING_FILES) return;
    const backoff = this.#files.get(ino)?.backoff ?? new Backoff();
    backoff.note(true);
    this.#files.set(ino, { backoff, untilUs: this.clock.monotonicUs() + backoff.delayMs * 1000 });
  }
}
