// The calling end of the control socket.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { codeOf, Failure, UsageError } from '../../base/errors.js';
import type { CallOptions, Client } from '../methods/index.js';
import { linesOf, PROTOCOL_VERSION, REQUEST_LIMIT_BYTES, socketAddress, tooLarge, type Reply } from './protocol.js';

/** No daemon answers, or it ended during a call. */
export class DaemonGone extends Failure {}

async function dial(store: string): Promise<Socket> {
  let address: ReturnType<typeof socketAddress> | undefined;
  try {
    address = socketAddress(store);
    const socket = connect(address.path);
    await once(socket, 'connect');
    return socket;
  } catch (error) {
    if (codeOf(error) === 'EACCES') throw new Failure(`Only the owner of the store ${store} may use its daemon.`);
    throw new DaemonGone(`The daemon of ${store} is not running. Start it with \`varve mount\`.`);
  } finally {
    address?.close();
  }
}

async function exchange(store: string, request: string, { signal, onEvent }: CallOptions<unknown>): Promise<unknown> {
  if (Buffer.byteLength(request) > REQUEST_LIMIT_BYTES) throw tooLarge();
  const socket = await dial(store);
  const hangUp = (): void => void socket.destroy();
  signal?.addEventListener('abort', hangUp);
  socket.on('error', hangUp);
  try {
    signal?.throwIfAborted();
    socket.write(`${request}\n`);
    const lines = linesOf(socket);
    for (;;) {
      const line = await lines.next().catch(() => undefined);
      signal?.throwIfAborted();
      if (!line || line.done) throw new DaemonGone(`The daemon of ${store} ended before it answered. See its log.`);
      const reply = JSON.parse(line.value) as Reply;
      if ('result' in reply) return reply.result;
      if ('error' in reply) throw reply.exitCode === 2 ? new UsageError(reply.error) : new Failure(reply.error);
      await onEvent?.(reply.event);
    }
  } finally {
    signal?.removeEventListener('abort', hangUp);
    hangUp();
  }
}

/** Connects anew for each call, so it outlasts a restart of the daemon. */
export function clientOf(store: string): Client {
  const call = (method: string, params: unknown, options: CallOptions<unknown> = {}): Promise<unknown> =>
    exchange(store, JSON.stringify({ version: PROTOCOL_VERSION, method, params }), options);
  return { call } as Client;
}

export async function isServed(store: string): Promise<boolean> {
  const signal = AbortSignal.timeout(5000);
  return clientOf(store)
    .call('ping', {}, { signal })
    .then(
      ({ stopping }) => !stopping,
      () => signal.aborted,
    );
}
