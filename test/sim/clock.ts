import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cancel, Clock } from '../../base/clock.js';
import { Heap } from '../../base/heap.js';

interface Event {
  readonly dueUs: number;
  readonly sequence: number;
  action: (() => void) | undefined;
}

const MOST_EVENTS_PER_RUN = 500_000;
const EVENTS_PER_TURN = 1000;

/** Node runs a tick once no promise can go on, which costs far less than a turn of the event loop. */
const promisesAtRest = () => new Promise<void>((resolve) => queueMicrotask(() => process.nextTick(resolve)));

/** Every wait, a breath included, is an event in one queue. So a run can be replayed, and a hang shows at once. */
export class SimulatedClock implements Clock {
  elapsedUs = 0;
  #originUs = 1_700_000_000_000_000;
  #events = SimulatedClock.#queue();
  #sequence = 0;
  #fired = 0;

  /** `finishOutside` ends one piece of work that runs on a real thread, if there is any. No time passes meanwhile. */
  constructor(private readonly finishOutside: () => Promise<void> | undefined = () => undefined) {}

  static #queue() {
    return new Heap<Event>((a, b) => a.dueUs - b.dueUs || a.sequence - b.sequence);
  }

  nowUs(): number {
    return this.#originUs + this.elapsedUs;
  }

  monotonicUs(): number {
    return this.elapsedUs;
  }

  after(delayMs: number, action: () => void): Cancel {
    const event: Event = { dueUs: this.elapsedUs + Math.ceil(delayMs * 1000), sequence: this.#sequence++, action };
    this.#events.push(event);
    return () => (event.action = undefined);
  }

  breathe(): Promise<void> {
    return new Promise((resolve) => this.after(0.001, resolve));
  }

  /** Sets the wall time ahead, or back if `ms` is negative. Timers keep their delays. */
  jump(ms: number): void {
    this.#originUs += Math.round(ms * 1000);
  }

  stepBack(ms: number): void {
    this.jump(-ms);
  }

  /** Whatever was waiting never goes on, as when its process ends. */
  dropEvents(): void {
    this.#events = SimulatedClock.#queue();
  }

  /** Fires events until `work` settles. `watch` is called between them, and may throw to stop. */
  async run<T>(work: Promise<T>, watch = () => {}): Promise<T> {
    let over = false;
    const finish = () => (over = true);
    work.then(finish, finish);
    for (let fired = 0; fired < MOST_EVENTS_PER_RUN; fired++) {
      await (++this.#fired % EVENTS_PER_TURN === 0 ? nextTurn() : promisesAtRest());
      for (let outside; (outside = this.finishOutside()); await promisesAtRest()) await outside;
      watch();
      if (over) return work;
      let event = this.#events.pop();
      while (event && !event.action) event = this.#events.pop();
      if (!event) throw new Error('Deadlock: the work waits, and nothing is left to happen.');
      this.elapsedUs = event.dueUs;
      event.action!();
    }
    throw new Error('Livelock: the work does not end.');
  }
}
