// The server's way to the daemon: a few calls at a time, and one answer for a daemon that is away.
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred, unlessAborted, type Deferred } from '../base/waiting.js';
import { DaemonGone, NoWayIn } from '../daemon/control/client.js';
import type { CallOptions, Client } from '../daemon/methods/index.js';
import { Refusal } from './refusal.js';

const MOST_WAITING = 64;
const RETRY_MS = [50, 200];

/** A call that a user has just cancelled counts against their limit for a moment more. */
async function insisting(call: () => Promise<unknown>): Promise<unknown> {
  for (const delayMs of RETRY_MS) {
    try {
      return await call();
    } catch (error) {
      if (!(error instanceof NoWayIn)) throw error;
    }
    await sleep(delayMs);
  }
  return call();
}

/** Further calls wait their turn, and are refused if many do. */
export function throttled(client: Client, most: number): Client {
  const waiting = new Set<Deferred<void>>();
  let running = 0;
  const call = async (name: never, params: never, options: CallOptions<unknown> = {}): Promise<unknown> => {
    while (running >= most) {
      if (waiting.size >= MOST_WAITING) throw new Refusal(429, 'Too many requests are waiting. Try again.');
      const turn = deferred();
      waiting.add(turn);
      await unlessAborted(turn.promise, options.signal).finally(() => waiting.delete(turn));
    }
    running++;
    try {
      return await insisting(() => client.call(name, params, options));
    } catch (error) {
      if (!(error instanceof DaemonGone || error instanceof NoWayIn)) throw error;
      throw new Refusal(
        503,
        'The store is not mounted, or its daemon does not answer. This page goes on when it is back.',
      );
    } finally {
      running--;
      for (const turn of waiting) turn.resolve();
    }
  };
  return { call } as Client;
}
