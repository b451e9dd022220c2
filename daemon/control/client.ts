// The calling end of the control socket.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { codeOf, Failure, UsageError } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import type { CallOptions, Client } from '../methods/index.js';
import {
  linesOf,
  PROTOCOL_VERSION,
  REQUEST_LIMIT_BYTES,
  socketAddress,
  tooLarge,
  USER_REQUEST_LIMIT_BYTES,
  type Pass,
  type Reply,
} from './protocol.js';

const GREETING_MS = 60_000;

/** No daemon answers, or it ended during a call. */
export class DaemonGone extends Failure {}

/** An ordinary user did not get through to the daemon. Nothing was sent. */
export class NoWayIn extends Failure {}

/** The places where the root of a store's mount shows. An ordinary user's way to the daemon starts there. */
type Roots = () => readonly Bytes[];

function notRunning(store: string): DaemonGone {
  return new DaemonGone(`The daemon of ${store} is not running. Start it with \`varve mount\`.`);
}

async function connected(path: string): Promise<Socket> {
  const socket = connect(path);
  await once(socket, 'connect');
  return socket;
}

async function dialAsAdmin(store: string): Promise<Socket> {
  const address = socketAddress(store);
  try {
    return await connected(address.path);
  } finally {
    address.close();
  }
}

async function dial(store: string, rootsOf: Roots): Promise<{ socket: Socket; pass?: Pass }> {
  let cause: string | undefined;
  try {
    return { socket: await dialAsAdmin(store) };
  } catch (error) {
    cause = codeOf(error);
  }
  // A container may have the mount and not the store.
  const isOutside = cause === 'EACCES' || (cause === 'ENOENT' && !existsSync(store));
  const roots = isOutside ? rootsOf() : [];
  const pass = roots.length > 0 ? (await import('./pass.js')).readPass(roots) : undefined;
  if (!pass) {
    if (cause !== 'EACCES') throw notRunning(store);
    throw new NoWayIn(
      `Only root and the owner of the store ${store} may do that. ` +
        'Other users can reach its daemon only through the root of a mount with --allow-other.',
    );
  }
  const socket = await connected(`\0${pass.socket}`).catch((error: unknown) => {
    throw new NoWayIn(
      codeOf(error) === 'EAGAIN'
        ? `The daemon of ${store} is busy. Try again.`
        : `Cannot reach the daemon of ${store}. It is stopping, or runs in another network namespace than this command.`,
    );
  });
  return { socket, pass };
}

/** Anyone can listen on a name that is free, but only the daemon knows what the mount told this user. */
export async function expectGreeting(socket: Socket, { greeting }: Pass, store: string): Promise<void> {
  const expected = `${greeting}\n`;
  const timer = setTimeout(() => socket.destroy(), GREETING_MS);
  let heard = '';
  try {
    for await (const chunk of socket.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      if ((heard += chunk.toString('latin1')).length >= expected.length) break;
    }
  } catch {
    // What was heard until then decides.
  } finally {
    clearTimeout(timer);
  }
  if (heard === expected) return;
  throw new NoWayIn(
    heard === ''
      ? `The daemon of ${store} takes no more calls from you just now. Wait for your other commands to end.`
      : `What answered is not the daemon of ${store}, or takes you for another user than its mount does. Nothing was sent.`,
  );
}

async function exchange(
  store: string,
  roots: Roots,
  call: { method: string; params: unknown },
  { signal, onEvent }: CallOptions<unknown>,
): Promise<unknown> {
  const { socket, pass } = await dial(store, roots);
  const hangUp = (): void => void socket.destroy();
  signal?.addEventListener('abort', hangUp);
  socket.on('error', hangUp);
  try {
    signal?.throwIfAborted();
    const request = JSON.stringify({ version: PROTOCOL_VERSION, ...call, key: pass?.key });
    const limitBytes = pass ? USER_REQUEST_LIMIT_BYTES : REQUEST_LIMIT_BYTES;
    if (Buffer.byteLength(request) > limitBytes) throw tooLarge(limitBytes);
    if (pass) await expectGreeting(socket, pass, store);
    socket.write(`${request}\n`);
    const lines = linesOf(socket);
    for (;;) {
      const line = await lines.next().catch(() => undefined);
      signal?.throwIfAborted();
      if (!line || line.done) {
        const why = pass ? 'It does so when its output is not read for a minute.' : 'See its log.';
        throw new DaemonGone(`The daemon of ${store} ended ${pass ? 'the call ' : ''}before it answered. ${why}`);
      }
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
export function clientOf(store: string, roots: Roots = () => []): Client {
  const call = (method: string, params: unknown, options: CallOptions<unknown> = {}): Promise<unknown> =>
    exchange(store, roots, { method, params }, options);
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
