// Retries and time limits for S3 requests.
import { setMaxListeners } from 'node:events';
import { type Cancel, type Clock, sleep } from '../../base/clock.js';
import { closedError } from '../library-errors.js';
import { LibraryError } from '../library.js';
import { refusalOf, unreachableError } from './errors.js';

export interface Patience {
  readonly attempts: number;
  /** The longest pause after the first failure. It doubles each time. */
  readonly backOffMs: number;
  /** How long a request may go without moving a byte. */
  readonly stallMs: number;
}

export const DEFAULT_PATIENCE: Patience = { attempts: 6, backOffMs: 250, stallMs: 20_000 };

export interface Attempt {
  readonly abortSignal: AbortSignal;
  /** Call when bytes have moved. */
  readonly progress: () => void;
}

/** Repeats a request until it is answered, refused, or out of attempts. */
export class Retrier {
  readonly #closing = new AbortController();
  readonly #location: string;
  readonly #bucket: string;
  readonly #patience: Patience;
  readonly #clock: Clock;

  constructor(location: string, bucket: string, patience: Patience, clock: Clock) {
    this.#location = location;
    this.#bucket = bucket;
    this.#patience = patience;
    this.#clock = clock;
    setMaxListeners(0, this.#closing.signal);
  }

  /** `guard` runs before each attempt, and its failure is final. */
  async run<T>(request: (attempt: Attempt) => Promise<T>, guard?: () => Promise<void>): Promise<T> {
    const { attempts, backOffMs } = this.#patience;
    for (let attempt = 1; ; attempt++) {
      await guard?.();
      this.#closing.signal.throwIfAborted();
      try {
        return await this.#attempt(request);
      } catch (error) {
        if (error instanceof LibraryError) throw error;
        const refusal = refusalOf(error, this.#location, this.#bucket);
        if (refusal) throw refusal;
        if (attempt >= attempts) throw unreachableError(error, this.#location, attempts);
      }
      const jitter = 0.5 + Math.random() / 2;
      await sleep(this.#clock, backOffMs * 2 ** (attempt - 1) * jitter, this.#closing.signal);
    }
  }

  close(): void {
    this.#closing.abort(closedError(this.#location));
  }

  async #attempt<T>(request: (attempt: Attempt) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    let stop: (error: Error) => void;
    const stopped = new Promise<never>((_, reject) => (stop = reject));
    const onClose = (): void => stop(closedError(this.#location));
    let cancel: Cancel | undefined;
    let moved = true;
    const watch = (): void => {
      if (moved) cancel = this.#clock.after(this.#patience.stallMs, watch);
      else stop(new Error('timed out'));
      moved = false;
    };
    watch();
    this.#closing.signal.addEventListener('abort', onClose);
    try {
      return await Promise.race([stopped, request({ abortSignal: controller.signal, progress: () => (moved = true) })]);
    } catch (error) {
      controller.abort();
      throw error;
    } finally {
      cancel?.();
      this.#closing.signal.removeEventListener('abort', onClose);
    }
  }
}
