// One connection carries one call: a line of JSON in, then any number of events and one outcome out. Closing the
// connection cancels the call.
import { closeSync, constants, openSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { UsageError } from '../../base/errors.js';
import { FILES } from '../store/layout.js';

export const PROTOCOL_VERSION = 1;
export const REQUEST_LIMIT_BYTES = 64 * 2 ** 20;
export const USER_REQUEST_LIMIT_BYTES = 2 ** 20;
/** The attribute of a mount's root that holds a `Pass`. No listing shows it. */
export const PASS_ATTRIBUTE = 'system.varve.pass';
/** A line that comes a byte at a time would otherwise take a buffer for each. */
const MOST_PARTS = 2048;

/**
 * What the mount tells one user, so that they can call its daemon. On the users' socket the daemon speaks first, and
 * says `greeting`; the request then carries `key`.
 */
export interface Pass {
  /** In the abstract namespace, without the leading NUL. */
  readonly socket: string;
  readonly greeting: string;
  readonly key: string;
}

export type Reply = { event: unknown } | { result: unknown } | { error: string; exitCode: number };

export function tooLarge(limitBytes: number): UsageError {
  return new UsageError(`The request is larger than the limit of ${limitBytes >> 20} MiB. Name fewer paths.`);
}

/** A socket's path holds about 107 bytes, so it is reached through a descriptor of its directory. */
export function socketAddress(store: string): { path: string; close(): void } {
  const fd = openSync(join(store, FILES.run), constants.O_RDONLY | constants.O_DIRECTORY);
  return { path: `/proc/self/fd/${fd}/control`, close: () => closeSync(fd) };
}

/** Leaves the stream open when its consumer stops. */
export async function* linesOf(stream: Readable, limitBytes = Infinity): AsyncGenerator<string> {
  let parts: Buffer[] = [];
  let sizeBytes = 0;
  for await (let chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    while (chunk.length > 0) {
      const end = chunk.indexOf('\n');
      sizeBytes += end < 0 ? chunk.length : end;
      if (sizeBytes > limitBytes) throw tooLarge(limitBytes);
      if (parts.length >= MOST_PARTS) parts = [Buffer.concat(parts)];
      parts.push(end < 0 ? chunk : chunk.subarray(0, end));
      if (end < 0) break;
      yield Buffer.concat(parts).toString();
      [parts, sizeBytes, chunk] = [[], 0, chunk.subarray(end + 1)];
    }
  }
}

/** A call in progress, as the one who answers it sees it. */
export interface Call<Event> {
  /** Who is calling, as the kernel says. A call from within the daemon has none. */
  readonly uid?: number | undefined;
  /** Aborted when the caller has gone. */
  readonly signal: AbortSignal;
  /** Resolves when the caller can take more. */
  readonly send: (event: Event) => Promise<void>;
}
