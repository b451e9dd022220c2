// Who may ask: a request must be meant for this server, come from its own page, and carry its token.
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Refusal } from './refusal.js';

export const ADDRESS = '127.0.0.1';

const PAGE_POLICY = [
  ...["default-src 'none'", "script-src 'self'", "style-src 'self'", "img-src 'self'", "connect-src 'self'"],
  ...["base-uri 'none'", "form-action 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"],
];

/** For every answer. */
export const SAFETY_HEADERS = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': PAGE_POLICY.join('; '),
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
  'X-Frame-Options': 'DENY',
};

export function newSecret(): string {
  return randomBytes(24).toString('hex');
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

/** A name of another site that resolves to loopback shows in `Host`, and another site's page in the other two. */
export function requireOwnOrigin({ headers, headersDistinct, method, socket, url = '' }: IncomingMessage): void {
  const { host = '', origin, 'sec-fetch-site': site = 'none', 'sec-fetch-dest': destination } = headers;
  const own = [ADDRESS, 'localhost'].map((name) => new URL(`http://${name}:${socket.localPort}`).host);
  if (!own.includes(host) || headersDistinct.host?.length !== 1 || !url.startsWith('/')) {
    throw new Refusal(403, `This server answers only to ${own.join(' and ')}.`);
  }
  // The address may be a link in another page, such as a terminal in the browser. Opening it changes nothing.
  const isOpening = method === 'GET' && destination === 'document' && url.startsWith('/?');
  if ((origin !== undefined && origin !== `http://${host}`) || !(isOpening || ['none', 'same-origin'].includes(site))) {
    throw new Refusal(403, 'This server answers only to its own page.');
  }
}

/** There is no cookie, since a browser would send that to every other port of this machine too. */
export function requireToken(token: string, given: string | undefined): void {
  if (timingSafeEqual(digest(token), digest(given ?? ''))) return;
  throw new Refusal(401, 'The token is missing or out of date. Open the address that `varve web` printed.');
}
