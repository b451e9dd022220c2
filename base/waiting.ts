// Small tools for waiting on promises: with a signal, in turns, or several at a time.
import { assert } from './assert.js';
import { asError } from './errors.js';

/** Stops waiting for `work` when the signal is aborted. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(asError(signal.reason));
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Waits for all, however they end, and then rejects as the first that failed did. */
export async function allSettled(work: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason;
}

export interface Deferred<T> {
  readonly promise: Promise<T>;
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
}

/** A promise settled from outside. Its rejection is not an error if nobody is waiting. */
export function deferred<T = void>(): Deferred<T> {
  let resolve: ((value: T) => void) | undefined;
  let reject: ((error: unknown) => void) | undefined;
  const promise = new Promise<T>((...settlers) => ([resolve, reject] = settlers));
  assert(resolve !== undefined && reject !== undefined, 'a promise runs its executor at once');
  promise.catch(() => undefined);
  return { promise, resolve, reject };
}

/** Runs tasks one at a time, in order of arrival. */
export class Turns {
  busy = false;
  #last: Promise<unknown> = Promise.resolve();

  /** An abort ends the wait for a turn; a task that has begun watches the signal itself. */
  async take<T>(task: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const before = this.#last;
    const done = deferred();
    this.#last = before.then(() => done.promise);
    try {
      await unlessAborted(before, signal);
      this.busy = true;
      try {
        return await task();
      } finally {
        this.busy = false;
      }
    } finally {
      done.resolve();
    }
  }

  async idle(): Promise<void> {
    await this.#last;
  }
}

/** Keeps up to `depth` tasks going. */
export class Pipeline {
  readonly #running = new Set<Promise<void>>();
  #failure: Error | undefined;

  constructor(readonly depth: number) {}

  /** Resolves when there is room for another task; rejects once any has failed. */
  async add(task: Promise<unknown>): Promise<void> {
    const settled: Promise<void> = task
      .catch((error: unknown) => (this.#failure ??= asError(error)))
      .then(() => void this.#running.delete(settled));
    this.#running.add(settled);
    while (this.#running.size >= this.depth) await Promise.race(this.#running);
    if (this.#failure) throw this.#failure;
  }

  /** Runs `feed`, which adds tasks, and waits for them all however it ends. */
  async drive(feed: () => Promise<void>): Promise<void> {
    try {
      await feed();
    } finally {
      await Promise.all(this.#running);
    }
    if (this.#failure) throw this.#failure;
  }
}
