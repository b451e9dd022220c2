// Shares the daemon's one thread: users take turns with each other, and all of them together with the mount.
import { sleep, type Clock } from '../../base/clock.js';
import { Turns } from '../../base/waiting.js';

/** After this long a step should end. */
const STEP_MS = 2;
/** A step that could not be cut short, and took longer than this, is followed by a rest as long. */
const LONG_STEP_MS = 10;
const LONGEST_REST_MS = 2000;

export class Pace {
  /** In the order of their turns. A user with many calls gets no more turns than a user with one. */
  readonly #waiting = new Map<number, (() => void)[]>();
  readonly #changes = new Turns();
  #isRunning = false;
  #stepMs = 0;
  #nextChangeMs = 0;

  constructor(private readonly clock: Clock) {}

  /** Whether the step that is under way has had its time. */
  isDue(): boolean {
    return performance.now() - this.#stepMs >= STEP_MS;
  }

  /** Resolves when the user may take a step. There is one for each turn of the event loop, however many wait. */
  turn(uid: number): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#waiting.get(uid)?.push(resolve)) this.#waiting.set(uid, [resolve]);
      if (!this.#isRunning) this.#next();
    });
  }

  /** For a change to the tree, which is planned and made in steps that cannot be cut. The next one waits as long. */
  alone<T>(change: () => Promise<T>, signal: AbortSignal): Promise<T> {
    return this.#changes.take(async () => {
      const restMs = Math.min(this.#nextChangeMs - performance.now(), LONGEST_REST_MS);
      if (restMs > LONG_STEP_MS) await sleep(this.clock, restMs, signal);
      const startMs = performance.now();
      return change().finally(() => (this.#nextChangeMs = 2 * performance.now() - startMs));
    }, signal);
  }

  #next(): void {
    const [first] = this.#waiting;
    this.#isRunning = first !== undefined;
    if (!first) return;
    // Nothing runs between two immediates but the promises that the first settles, so the second times the step.
    setImmediate(() => {
      const [uid, calls] = first;
      const resume = calls.shift();
      this.#waiting.delete(uid);
      if (calls.length > 0) this.#waiting.set(uid, calls);
      this.#stepMs = performance.now();
      resume?.();
    });
    setImmediate(() => {
      const tookMs = performance.now() - this.#stepMs;
      if (tookMs > LONG_STEP_MS) this.clock.after(Math.min(tookMs, LONGEST_REST_MS), () => this.#next());
      else this.#next();
    });
  }
}
