// The daemon's end of the admin's socket, which only root and the store's owner can reach.
import { once } from 'node:events';
import { chmodSync, mkdirSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { FILES } from '../store/layout.js';
import { answer } from './answer.js';
import { peerOf } from './peer.js';
import { REQUEST_LIMIT_BYTES, socketAddress, type Call } from './protocol.js';

export type Dispatch = (method: string, params: unknown, call: Call<unknown>) => Promise<unknown>;

export interface ControlServer {
  /** Takes no more calls. Those under way get their answers. */
  close(): void;
}

const MOST_CONNECTIONS = 256;

/** The caller holds the store's lock. */
export async function listen(store: string, dispatch: Dispatch, log: Logger): Promise<ControlServer> {
  const directory = join(store, FILES.run);
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  chmodSync(directory, 0o700);
  const address = socketAddress(store);
  rmSync(address.path, { force: true });
  const server = createServer((socket) => {
    const uid = peerOf(socket)?.uid;
    const terms = { requestBytes: REQUEST_LIMIT_BYTES };
    void answer(socket, ({ method, params }, call) => dispatch(method, params, { ...call, uid }), terms, log);
  });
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
