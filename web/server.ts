// The HTTP server of `varve web`. It never opens the mount: names and bytes alike come from the daemon's socket.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { getRequestListener, type HttpBindings } from '@hono/node-server';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { codeOf, Failure, messageOf, UsageError } from '../base/errors.js';
import { directoryOf, splitPath, type Bytes } from '../base/text/names.js';
import type { Located } from '../daemon/control/locate.js';
import { isSpecialName } from '../fs/special/names.js';
import { answerCall } from './api.js';
import type { Context } from './call.js';
import { throttled } from './daemon.js';
import { assetsOf, type Asset } from './document.js';
import { ADDRESS, newSecret, requireOwnOrigin, requireToken, SAFETY_HEADERS } from './guard.js';
import { MOST_DOWNLOADS, sendDownload } from './reading.js';
import { Refusal } from './refusal.js';

export interface Serving {
  /** With the token. */
  readonly url: string;
  readonly port: number;
}

const BODY_BYTES = 64 * 2 ** 10;
const MOST_CONNECTIONS = 128;
/** For a request to arrive. Its answer takes as long as a cartridge does. */
const REQUEST_MS = 10_000;
/** With the reads, this stays within the eight calls that an ordinary user may make at once. */
const MOST_CALLS = 4;

function routes({ client }: Located, token: string, assets: ReadonlyMap<string, Asset>) {
  const ways = { client: throttled(client, MOST_CALLS), readers: throttled(client, MOST_DOWNLOADS + 1) };
  const contextOf = ({ outgoing }: HttpBindings): Context => {
    const gone = new AbortController();
    outgoing.once('close', () => gone.abort(new Failure('The browser has gone.')));
    if (outgoing.destroyed) gone.abort(new Failure('The browser has gone.'));
    return { ...ways, signal: gone.signal };
  };
  const tooLarge = (): never => {
    throw new Refusal(413, `A request may have ${BODY_BYTES >> 10} KiB.`);
  };
  return new Hono<{ Bindings: HttpBindings }>()
    .use((c, next) => {
      for (const [name, value] of Object.entries(SAFETY_HEADERS)) c.header(name, value);
      requireOwnOrigin(c.env.incoming);
      return next();
    })
    .get('/download/:ticket', async (c) => {
      if (c.env.incoming.method !== 'GET') throw new Refusal(405, 'A download is a GET.');
      await sendDownload(contextOf(c.env), c.req.param('ticket'), c.env.outgoing);
      return RESPONSE_ALREADY_SENT;
    })
    .use((c, next) => {
      requireToken(token, /^Bearer (.*)/.exec(c.req.header('Authorization') ?? '')?.[1] ?? c.req.query('token'));
      return next();
    })
    .post('/api/:name', bodyLimit({ maxSize: BODY_BYTES, onError: tooLarge }), async (c) => {
      if (!/^application\/json\b/.test(c.req.header('Content-Type') ?? '')) throw new Refusal(415, 'Send JSON.');
      const answer = await answerCall(contextOf(c.env), c.req.param('name'), await c.req.text());
      return c.body(JSON.stringify(answer), 200, { 'Content-Type': 'application/json' });
    })
    .all('*', (c) => {
      const asset = assets.get(c.req.path);
      if (c.req.path.startsWith('/api/') && c.req.method !== 'POST') throw new Refusal(405, 'A call is a POST.');
      if (!asset) throw new Refusal(404, 'There is no such page.');
      if (!['GET', 'HEAD'].includes(c.req.method)) throw new Refusal(405, 'A page can only be read.');
      return c.body(asset.body, 200, { 'Content-Type': `${asset.type}; charset=utf-8` });
    })
    .onError((error, c) => {
      const foreseen = error instanceof UsageError ? 400 : error instanceof Failure ? 422 : 500;
      return c.text(messageOf(error), error instanceof Refusal ? error.status : foreseen);
    });
}

/** It also finds out whether the daemon answers this user. */
async function startOf({ client, path }: Located): Promise<Bytes> {
  const start = isSpecialName(splitPath(path)[0] ?? '') ? '' : path;
  return (await client.call('entry', { path: start })).type === 'directory' ? start : directoryOf(start);
}

function cannotListen(error: unknown, port: number): Failure {
  const code = codeOf(error);
  const cause = code === 'EADDRINUSE' ? 'it is in use' : code === 'EACCES' ? 'only root may use it' : messageOf(error);
  return new Failure(`Cannot listen on port ${port}: ${cause}. Choose another, or leave out --port.`);
}

/** Port 0 is any that is free. */
export async function serve(located: Located, wantedPort: number): Promise<Serving> {
  const token = newSecret();
  const assets = await assetsOf(token, { mountpoint: located.mountpoint, path: await startOf(located) });
  const listener = getRequestListener(routes(located, token, assets).fetch);
  const server = createServer(
    { requestTimeout: REQUEST_MS, headersTimeout: REQUEST_MS, connectionsCheckingInterval: REQUEST_MS / 4 },
    (request, response) => void listener(request, response),
  );
  server.maxConnections = MOST_CONNECTIONS;
  await once(server.listen(wantedPort, ADDRESS), 'listening').catch((error: unknown) => {
    throw cannotListen(error, wantedPort);
  });
  const { port } = server.address() as AddressInfo;
  return { url: `http://${ADDRESS}:${port}/?token=${token}`, port };
}
