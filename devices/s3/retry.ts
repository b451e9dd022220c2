// Retries and time limits for S3 requests.
import { setMaxListeners } from 'node:events';
import type { S3Client } from '@aws-sdk/client-s3';
import { type Cancel, type Clock, sleep } from '../../base/clock.js';
import { closedError } from '../library-errors.js';
import { LibraryError } from '../library.js';
import type { Connection } from './connection.js';
import { isThrottling, refusalOf, retryAfterMs, unreachableError } from './errors.js';

export interface Patience {
  /** A server that asks to slow down gets twice as many. */
  readonly attempts: number;
  /** The longest pause after the first failure. It doubles each time. */
  readonly backOffMs: number;
  /** How long a request may go without moving a byte. */
  readonly stallMs: number;
  /** How slowly bytes may be moving on once they are out of this machine's sight. */
  readonly leastBytesPerSecond: number;
}

export const DEFAULT_PATIENCE: Patience = { attempts: 6, backOffMs: 250, stallMs: 20_000, leastBytesPerSecond: 16_384 };

const LONGEST_PAUSE_MS = 20_000;
/** For a new region, and then for new credentials. */
const MOST_ADAPTATIONS = 2;

/** An upload whose bytes may be moving although the process has handed over none. */
export interface Outflow {
  /** Whether the kernel has got rid of some since the last call. */
  hasDrained(): boolean;
  /** The most that may be waiting in a proxy, or in the server's own buffers. */
  readonly unseenBytes: number;
}

export interface Attempt {
  readonly client: S3Client;
  readonly abortSignal: AbortSignal;
  /** Call when bytes have moved. */
  readonly progress: () => void;
  /** Calls `go` after a pause of the caller's own choice, which is no stall. */
  readonly rest: (ms: number, go: () => void) => void;
  readonly follow: (outflow: Outflow) => void;
}

/** Repeats a request until it is answered, refused, or out of attempts. */
export class Retrier {
  readonly #closing = new AbortController();

  constructor(
    private readonly connection: Connection,
    private readonly names: { readonly location: string; readonly bucket: string },
    private readonly patience: Patience,
    private readonly clock: Clock,
  ) {
    setMaxListeners(0, this.#closing.signal);
  }

  /** `guard` runs before each attempt, and its failure is final. */
  async run<T>(request: (attempt: Attempt) => Promise<T>, guard?: () => Promise<void>): Promise<T> {
    const { attempts, backOffMs } = this.patience;
    const { location, bucket } = this.names;
    for (let [failures, adaptations] = [0, 0]; ;) {
      await guard?.();
      this.#closing.signal.throwIfAborted();
      const { client } = this.connection;
      try {
        return await this.#attempt(client, request);
      } catch (error) {
        if (error instanceof LibraryError) throw error;
        if (adaptations < MOST_ADAPTATIONS && (await this.connection.adapt(error, client))) {
          adaptations++;
          continue;
        }
        const refusal = refusalOf(error, location, bucket);
        if (refusal) throw refusal;
        if (++failures >= (isThrottling(error) ? 2 * attempts : attempts)) {
          throw unreachableError(error, location, failures, this.connection.route);
        }
        const pauseMs = backOffMs * 2 ** (failures - 1) * (0.5 + Math.random() / 2);
        const askedMs = retryAfterMs(error);
        await sleep(this.clock, Math.min(LONGEST_PAUSE_MS, Math.max(pauseMs, askedMs)), this.#closing.signal);
      }
    }
  }

  close(): void {
    this.#closing.abort(closedError(this.names.location));
  }

  async #attempt<T>(client: S3Client, request: (attempt: Attempt) => Promise<T>): Promise<T> {
    const { stallMs, leastBytesPerSecond } = this.patience;
    const controller = new AbortController();
    let stop: (error: Error) => void;
    const stopped = new Promise<never>((_, reject) => (stop = reject));
    const onClose = (): void => stop(closedError(this.names.location));
    let cancel: Cancel | undefined;
    let outflow: Outflow | undefined;
    let endRest: Cancel | undefined;
    let moved = true;
    let quietMs = 0;
    const watch = (): void => {
      quietMs = moved || endRest || outflow?.hasDrained() ? 0 : quietMs + stallMs;
      moved = false;
      const unseenMs = (1000 * (outflow?.unseenBytes ?? 0)) / leastBytesPerSecond;
      if (quietMs >= Math.max(stallMs, unseenMs)) stop(new Error('timed out'));
      else cancel = this.clock.after(stallMs, watch);
    };
    const rest = (ms: number, go: () => void): void => {
      endRest = this.clock.after(ms, () => {
        [endRest, moved] = [undefined, true];
        go();
      });
    };
    watch();
    this.#closing.signal.addEventListener('abort', onClose);
    try {
      const [progress, follow] = [() => void (moved = true), (upload: Outflow) => void (outflow = upload)];
      return await Promise.race([stopped, request({ client, abortSignal: controller.signal, progress, rest, follow })]);
    } catch (error) {
      controller.abort();
      throw error;
    } finally {
      cancel?.();
      endRest?.();
      this.#closing.signal.removeEventListener('abort', onClose);
    }
  }
}
