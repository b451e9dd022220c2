// The daemon's end of the control socket.
import { once } from 'node:events';
import { chmodSync, mkdirSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { z } from 'zod';
import { Failure, messageOf, UsageError } from '../../base/errors.js';
import { FILES } from '../store/layout.js';
import { linesOf, PROTOCOL_VERSION, REQUEST_LIMIT_BYTES, socketAddress, type Call, type Reply } from './protocol.js';

export type Dispatch = (method: string, params: unknown, call: Call<unknown>) => Promise<unknown>;

export interface ControlServer {
  /** Takes no more calls. Those under way get their answers. */
  close(): void;
}

const MOST_CONNECTIONS = 256;
const requestShape = z.object({ version: z.number(), method: z.string().max(64), params: z.unknown() });

function parseRequest(line: string): z.infer<typeof requestShape> {
  let request;
  try {
    request = requestShape.parse(JSON.parse(line));
  } catch {
    throw new UsageError('The request is not a JSON object with version, method and params.');
  }
  if (request.version === PROTOCOL_VERSION) return request;
  throw new UsageError('The daemon is of another release than this command. Unmount and mount again.');
}

async function serve(socket: Socket, dispatch: Dispatch, log: Logger): Promise<void> {
  const hungUp = new AbortController();
  const { signal } = hungUp;
  socket.on('error', () => socket.destroy());
  socket.on('close', () => hungUp.abort(new Failure('Cancelled.')));
  const write = (reply: Reply): boolean => socket.write(`${JSON.stringify(reply)}\n`);
  const send = async (event: unknown): Promise<void> => {
    if (socket.writable && !write({ event })) await once(socket, 'drain', { signal }).catch(() => undefined);
  };
  try {
    const lines = linesOf(socket, REQUEST_LIMIT_BYTES);
    const first = await lines.next();
    await lines.return(undefined);
    // Only a stream that is being read notices that its peer has gone.
    socket.resume();
    if (first.done) return;
    const { method, params } = parseRequest(first.value);
    write({ result: (await dispatch(method, params, { signal, send })) ?? null });
  } catch (error) {
    if (!(error instanceof Failure) && !socket.destroyed) log.error({ err: error }, 'a control call failed');
    if (socket.writable) write({ error: messageOf(error), exitCode: error instanceof Failure ? error.exitCode : 1 });
  } finally {
    socket.destroySoon();
  }
}

/** The caller holds the store's lock. */
export async function listen(store: string, dispatch: Dispatch, log: Logger): Promise<ControlServer> {
  const directory = join(store, FILES.run);
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  chmodSync(directory, 0o700);
  const address = socketAddress(store);
  rmSync(address.path, { force: true });
  const server = createServer((socket) => void serve(socket, dispatch, log));
  server.maxConnections = MOST_CONNECTIONS;
  await once(server.listen(address.path), 'listening');
  chmodSync(address.path, 0o600);
  server.on('error', (error) => log.warn({ cause: error.message }, 'cannot accept a control connection'));
  return {
    close() {
      server.close();
      address.close();
    },
  };
}
