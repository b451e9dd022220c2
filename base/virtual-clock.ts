// The clock of tests and simulations.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cancel, Clock } from './clock.js';
import { Heap } from './heap.js';

interface Timer {
  readonly dueUs: number;
  readonly sequence: number;
  action: (() => void) | undefined;
}

const FILE_REQUESTS = new Set(['FSReqCallback', 'FSReqPromise', 'CloseReq']);
// Work that breathes in a loop until a timer fires must not hold time still for ever.
const MOST_TURNS_PER_INSTANT = 10_000;

/** Waits until microtasks, file I/O and work that is only breathing have come to rest. */
async function settle(isOver: () => boolean): Promise<void> {
  for (let turns = 0; turns < MOST_TURNS_PER_INSTANT;) {
    await nextTurn();
    const active = process.getActiveResourcesInfo();
    if (isOver()) return;
    if (active.some((kind) => FILE_REQUESTS.has(kind))) continue;
    if (!active.includes('Immediate')) return;
    turns++;
  }
}

/** A clock whose time passes only in `advance` and `run`. */
export class VirtualClock implements Clock {
  readonly #timers = new Heap<Timer>((a, b) => a.dueUs - b.dueUs || a.sequence - b.sequence);
  readonly #idleRuns = new Set<() => void>();
  #originUs: number;
  #elapsedUs = 0;
  #sequence = 0;

  constructor(startUs: number) {
    this.#originUs = startUs;
  }

  nowUs(): number {
    return this.#originUs + this.#elapsedUs;
  }

  monotonicUs(): number {
    return this.#elapsedUs;
  }

  after(delayMs: number, action: () => void): Cancel {
    const dueUs = this.#elapsedUs + Math.max(0, Math.ceil(delayMs * 1000));
    const timer: Timer = { dueUs, sequence: this.#sequence++, action };
    this.#timers.push(timer);
    for (const wake of this.#idleRuns) wake();
    return () => {
      timer.action = undefined;
    };
  }

  breathe(): Promise<void> {
    return nextTurn();
  }

  /** Fires the timers of the next `ms` in order, including those that they set. */
  async advance(ms: number): Promise<void> {
    const untilUs = this.#elapsedUs + Math.round(ms * 1000);
    do await settle(() => false);
    while (this.#fireNext(untilUs));
    this.#elapsedUs = Math.max(this.#elapsedUs, untilUs);
  }

  /** Sets the wall time ahead, or back if `ms` is negative. Timers keep their delays, as the system's do. */
  jump(ms: number): void {
    this.#originUs += Math.round(ms * 1000);
  }

  stepBack(ms: number): void {
    this.jump(-ms);
  }

  /** Fires timers in order until `work` settles. */
  async run<T>(work: Promise<T>): Promise<T> {
    let over = false;
    let wake = (): void => {};
    const finish = (): void => {
      over = true;
      wake();
    };
    work.then(finish, finish);
    for (;;) {
      await settle(() => over);
      if (over) return work;
      if (this.#fireNext(Infinity)) continue;
      await new Promise<void>((resolve) => this.#idleRuns.add((wake = resolve)));
      this.#idleRuns.delete(wake);
    }
  }

  #fireNext(untilUs: number): boolean {
    for (let timer = this.#timers.peek(); timer && timer.dueUs <= untilUs; timer = this.#timers.peek()) {
      this.#timers.pop();
      if (!timer.action) continue;
      this.#elapsedUs = Math.max(this.#elapsedUs, timer.dueUs);
      timer.action();
      return true;
    }
    return false;
  }
}
