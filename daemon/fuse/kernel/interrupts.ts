// Decides when a signal to a waiting process ends its request.
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { must } from '../../../base/assert.js';
import type { Cancel, Clock } from '../../../base/clock.js';
import { codeOf, Errno } from '../../../base/errors.js';

const { SIGKILL, SIGTERM, SIGINT, SIGHUP, SIGQUIT } = constants.signals;
const ENDING = [SIGKILL, SIGTERM, SIGINT, SIGHUP, SIGQUIT].reduce((mask, signal) => mask | (1 << (signal - 1)), 0);
const RECHECK_MS = 100;

/** True also for a process that cannot be seen. */
function isToldToEnd(pid: number): boolean {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    const mask = (name: string): number => {
      const [, digits] = new RegExp(`^${name}:.*(.{8})$`, 'm').exec(status) ?? [];
      return parseInt(must(digits, 'the status of a process lists its signals'), 16);
    };
    return ((mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk') & ENDING) !== 0;
  } catch {
    return true;
  }
}

/** False for a process that cannot be seen: failing the read of one that lives would give it EIO. */
function isGone(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return /^State:\s+[ZX]/m.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  } catch (error) {
    return codeOf(error) === 'ESRCH';
  }
}

/**
 * The requests that are waiting. The kernel reports any signal, once. Programs expect no EINTR from a disk, so only a
 * signal that asks the process to end stops a wait, and after any other the process is watched for one.
 */
export class Waits {
  readonly #waiting = new Map<number, { pid: number; abort: AbortController; timer?: Cancel }>();

  constructor(private readonly clock: Clock) {}

  get size(): number {
    return this.#waiting.size;
  }

  signalOf({ unique, pid }: { unique: number; pid: number }): AbortSignal {
    const wait = this.#waiting.get(unique) ?? { pid, abort: new AbortController() };
    this.#waiting.set(unique, wait);
    return wait.abort.signal;
  }

  /** For read-ahead, of which the kernel reports no signal. Whoever else wants those pages asks for them again. */
  watch(request: { unique: number; pid: number }): AbortSignal {
    const signal = this.signalOf(request);
    const wait = this.#waiting.get(request.unique);
    const look = (): void => {
      if (!wait || wait.pid === 0) return;
      wait.timer = this.clock.after(RECHECK_MS, () =>
        isGone(wait.pid) ? wait.abort.abort(new Errno('EINTR')) : look(),
      );
    };
    look();
    return signal;
  }

  interrupt(unique: number): void {
    const wait = this.#waiting.get(unique);
    if (!wait) return;
    wait.timer?.();
    if (isToldToEnd(wait.pid)) wait.abort.abort(new Errno('EINTR'));
    else wait.timer = this.clock.after(RECHECK_MS, () => this.interrupt(unique));
  }

  end(unique: number): void {
    this.#waiting.get(unique)?.timer?.();
    this.#waiting.delete(unique);
  }

  abortAll(): void {
    for (const { abort } of this.#waiting.values()) abort.abort(new Errno('EIO'));
  }
}
