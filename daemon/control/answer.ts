// Carries one call on one connection, for both of the daemon's sockets.
import { once } from 'node:events';
import type { Socket } from 'node:net';
import type { Logger } from 'pino';
import { z } from 'zod';
import { Failure, messageOf, UsageError } from '../../base/errors.js';
import { linesOf, PROTOCOL_VERSION, type Call, type Reply } from './protocol.js';

const requestShape = z.object({
  version: z.number(),
  method: z.string().max(64),
  params: z.unknown(),
  key: z.string().max(256).optional(),
});

export type Request = z.infer<typeof requestShape>;

export interface Terms {
  readonly requestBytes: number;
  /** For a caller who is not trusted. */
  readonly guard?: {
    /** Within this time the whole request must have come. */
    readonly requestMs: number;
    /** For this long an answer may lie unread. */
    readonly unreadMs: number;
    /** Awaited before the request is parsed. */
    turn(): Promise<void>;
  };
}

function parseRequest(line: string): Request {
  let request;
  try {
    request = requestShape.parse(JSON.parse(line));
  } catch {
    throw new UsageError('The request is not a JSON object with version, method and params.');
  }
  if (request.version === PROTOCOL_VERSION) return request;
  throw new UsageError('The daemon is of another release than this command. Unmount and mount again.');
}

/** Resolves when the call has ended and its connection is closed. It never rejects. */
export async function answer(
  socket: Socket,
  run: (request: Request, call: Call<unknown>) => Promise<unknown>,
  { requestBytes, guard }: Terms,
  log: Logger,
): Promise<void> {
  const hungUp = new AbortController();
  const { signal } = hungUp;
  const drop = (): void => void socket.destroy();
  socket.on('error', drop);
  socket.on('close', () => hungUp.abort(new Failure('Cancelled.')));
  const within = async <T>(limitMs: number | undefined, wait: Promise<T>): Promise<T> => {
    const timer = limitMs === undefined ? undefined : setTimeout(drop, limitMs).unref();
    return wait.finally(() => clearTimeout(timer));
  };
  const write = (reply: Reply): boolean => socket.write(`${JSON.stringify(reply)}\n`);
  let draining: Promise<unknown> | undefined;
  const send = async (event: unknown): Promise<void> => {
    if (!socket.writable || write({ event })) return;
    await (draining ??= within(guard?.unreadMs, once(socket, 'drain', { signal }))
      .catch(() => undefined)
      .finally(() => (draining = undefined)));
  };
  try {
    const lines = linesOf(socket, requestBytes);
    const first = await within(guard?.requestMs, lines.next());
    await lines.return(undefined);
    let surplusBytes = 0;
    if (guard) socket.on('data', ({ length }: Buffer) => (surplusBytes += length) > requestBytes && drop());
    // Only a stream that is being read notices that its peer has gone.
    socket.resume();
    if (!first.done) {
      await guard?.turn();
      write({ result: (await run(parseRequest(first.value), { signal, send })) ?? null });
    }
  } catch (error) {
    const isForeseen = error instanceof Failure;
    if (!isForeseen && !socket.destroyed) log.error({ err: error }, 'a control call failed');
    // Nobody has checked what such a message tells of other people's files.
    const message = isForeseen || !guard ? messageOf(error) : "The daemon failed. The store's log has the cause.";
    if (socket.writable) write({ error: message, exitCode: isForeseen ? error.exitCode : 1 });
  }
  socket.destroySoon();
  if (!signal.aborted) await within(guard?.unreadMs, once(signal, 'abort'));
}
