// The robot's own time, and the pace at which it passes.
import type { Cancel, Clock } from '../../base/clock.js';
import { asError } from '../../base/errors.js';

interface Step {
  readonly endSeconds: number;
  readonly finish: () => void;
  waitedOut: boolean;
  workDone: boolean;
}

/** A step that starts this soon after another ends follows it directly, as a drive's buffer bridges such a gap. */
const BRIDGED_GAP_US = 100_000;
/** How much lateness of timers and disk later steps may make up for. */
const MOST_LAG_US = 1_000_000;
/** A timer can fire a little early; more than this means that the wall clock stepped back. */
const MOST_LEAD_US = 10_000;

/**
 * Simulated time, which passes only while some step is under way. Steps end in the order of their simulated ends, at
 * any time scale, so drives overlap in the count just as they would in the room.
 */
export class Timeline {
  readonly #clock: Clock;
  readonly #usPerSecond: number;
  readonly #steps = new Set<Step>();
  #seconds = 0;
  /** The wall time that simulated time 0 stands for. Deadlines are counted from it, so lateness does not add up. */
  #originUs = 0;
  #lastEndUs = -Infinity;
  #cancelTimer: Cancel | undefined;
  #waking = false;

  constructor(clock: Clock, timeScale: number) {
    this.#clock = clock;
    this.#usPerSecond = timeScale * 1e6;
  }

  get seconds(): number {
    return this.#seconds;
  }

  /** The simulated time at which a step would start now. */
  now(): number {
    if (this.#usPerSecond === 0) return this.#seconds;
    const nowUs = this.#clock.nowUs();
    if (Math.abs(nowUs - this.#lastEndUs) <= BRIDGED_GAP_US) return this.#seconds;
    const first = this.#first();
    if (first) {
      const seconds = (nowUs - this.#originUs) / this.#usPerSecond;
      this.#seconds = Math.max(this.#seconds, Math.min(seconds, first.endSeconds));
    } else {
      this.#originUs = nowUs - this.#seconds * this.#usPerSecond;
    }
    return this.#seconds;
  }

  /** Resolves when the time has passed and `work`, the real I/O that goes on meanwhile, is done. */
  spend(seconds: number, signal: AbortSignal, work?: Promise<unknown>): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        signal.removeEventListener('abort', abort);
        this.#steps.delete(step);
        this.#wake();
      };
      const fail = (error: unknown): void => {
        leave();
        reject(asError(error));
      };
      const abort = (): void => fail(signal.reason);
      const finish = (): void => {
        leave();
        resolve();
      };
      const step: Step = { endSeconds: this.now() + seconds, finish, waitedOut: false, workDone: !work };
      this.#steps.add(step);
      work?.then(() => {
        step.workDone = true;
        this.#wake();
      }, fail);
      signal.addEventListener('abort', abort);
      if (signal.aborted) abort();
      this.#wake();
    });
  }

  #first(): Step | undefined {
    let first: Step | undefined;
    for (const step of this.#steps) if (!first || step.endSeconds < first.endSeconds) first = step;
    return first;
  }

  // Whoever was just answered gets a full turn to start its next step before another drive moves time on.
  #wake(): void {
    this.#cancelTimer?.();
    if (this.#waking) return;
    this.#waking = true;
    void (async () => {
      await this.#clock.breathe();
      if (this.#steps.size > 0) await this.#clock.breathe();
      this.#waking = false;
      this.#endFirst();
    })();
  }

  #endFirst(): void {
    const step = this.#first();
    if (!step) return;
    const nowUs = this.#clock.nowUs();
    if (this.#usPerSecond > 0 && !step.waitedOut) {
      if (this.#lagUs(nowUs, this.#seconds) < -MOST_LEAD_US) this.#originUs += this.#lagUs(nowUs, this.#seconds);
      const leftUs = -this.#lagUs(nowUs, step.endSeconds);
      if (leftUs > 0) {
        this.#cancelTimer = this.#clock.after(leftUs / 1000, () => {
          step.waitedOut = true;
          this.#wake();
        });
        return;
      }
    }
    if (!step.workDone) return;
    this.#seconds = Math.max(this.#seconds, step.endSeconds);
    this.#originUs += Math.max(0, this.#lagUs(nowUs, this.#seconds) - MOST_LAG_US);
    this.#lastEndUs = nowUs;
    step.finish();
  }

  #lagUs(nowUs: number, seconds: number): number {
    return nowUs - this.#originUs - seconds * this.#usPerSecond;
  }
}
