// Cuts long work on the catalog into steps, between which other callers are served.
import type { Clock } from '../../base/clock.js';

/** How many rows and extents one step may touch. That takes a few milliseconds. */
const STEP_ROWS = 400;

export class Pace {
  #spent = 0;

  constructor(
    private readonly clock: Pick<Clock, 'breathe'>,
    private readonly signal?: AbortSignal,
    readonly stepRows = STEP_ROWS,
  ) {}

  /** Counts work that was done, and ends the step if it is full. Rejects once the signal is aborted. */
  async spend(rows: number): Promise<void> {
    this.#spent += rows;
    if (this.#spent < this.stepRows) return;
    this.#spent = 0;
    await this.clock.breathe();
    this.signal?.throwIfAborted();
  }

  breathe(): Promise<void> {
    return this.spend(this.stepRows);
  }
}
