// Time and timers behind one interface, so that tests and simulations can supply their own.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { asError } from './errors.js';
import { sys } from './libc.js';

export type Cancel = () => void;

export interface Clock {
  /** Wall time in whole microseconds since 1970. It can jump either way, by any amount. */
  nowUs(): number;
  /** Whole microseconds since some moment before this process began. Setting the wall time does not move it. */
  monotonicUs(): number;
  /** Runs `action` once, after `delayMs`. */
  after(delayMs: number, action: () => void): Cancel;
  /** Lets waiting requests be served. Long work calls it between steps. */
  breathe(): Promise<void>;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const timespec = new Uint32Array(4);
const timespecView = new DataView(timespec.buffer);

export const systemClock: Clock = {
  // Date.now() rounds down to a millisecond, which would stamp a change before an instant that it followed.
  nowUs(): number {
    sys.clockGettime(0, timespec);
    return timespecView.getUint32(0, true) * 1e6 + Math.floor(timespecView.getUint32(8, true) / 1000);
  },

  monotonicUs: () => Math.floor(performance.now() * 1000),

  after(delayMs: number, action: () => void): Cancel {
    let timer: NodeJS.Timeout;
    const arm = (leftMs: number): void => {
      timer =
        leftMs > LONGEST_TIMER_MS
          ? setTimeout(arm, LONGEST_TIMER_MS, leftMs - LONGEST_TIMER_MS)
          : setTimeout(action, leftMs);
    };
    arm(delayMs);
    return () => clearTimeout(timer);
  },

  breathe: () => nextTurn(),
};

/** Rejects with the signal's reason if it is aborted first. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const abort = (): void => {
      cancel();
      reject(asError(signal?.reason));
    };
    const cancel = clock.after(delayMs, () => {
      signal?.removeEventListener('abort', abort);
      resolve();
    });
    signal?.addEventListener('abort', abort, { once: true });
  });
}
