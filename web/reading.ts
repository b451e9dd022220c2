// Contents: as text for the page, and as downloads. Neither asks the archive before the user has agreed to the cost.
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { firstOf } from '../base/assert.js';
import { display, splitLast, toText, type Bytes } from '../base/text/names.js';
import { formatSize } from '../base/text/units.js';
import type { ResultOf } from '../daemon/methods/index.js';
import { pageCall, pathShape, timeShape, type Context } from './call.js';
import { newSecret, SAFETY_HEADERS } from './guard.js';
import { Refusal } from './refusal.js';

export type Plan = ResultOf<'planContents'>;

export interface Text {
  /** Null if it is not text. A byte that is not UTF-8 is a lone surrogate, as in a name. */
  readonly text: string | null;
  readonly sizeBytes: number;
  readonly isCut: boolean;
}

/** A browser has six connections to one server, and the page needs some of them. */
export const MOST_DOWNLOADS = 3;
const PREVIEW_BYTES = 64 * 2 ** 10;
const COMPARED_BYTES = 2 ** 20;
const TICKET_MS = 60_000;

const confirmed = z.boolean().default(false);

/** A browser keeps a download's address with the file, so that holds a ticket for one use in place of the token. */
const tickets = new LRUCache<string, { path: Bytes; plan: Plan; recall: boolean }>({ max: 64, ttl: TICKET_MS });
let downloads = 0;

/** The plans that stand in the way: those that cannot be carried out, or have not been agreed to. */
function obstacles(plans: readonly Plan[], isConfirmed: boolean): Plan[] {
  return plans.filter(({ archivedBytes, away }) => archivedBytes > 0 && (!isConfirmed || away.length > 0));
}

function decode(bytes: Buffer, isCut: boolean): string | null {
  const isWide = bytes[0] === 0xff && bytes[1] === 0xfe;
  if (!isWide && bytes.includes(0)) return null;
  try {
    return new TextDecoder(isWide ? 'utf-16le' : 'utf-8', { fatal: true, ignoreBOM: !isWide }).decode(bytes, {
      stream: isCut,
    });
  } catch {
    return bytes.includes(0) ? null : bytes.toString('latin1').replace(/[\x80-\xff]+/g, toText);
  }
}

function requireRoom(): void {
  if (downloads < MOST_DOWNLOADS) return;
  throw new Refusal(429, `${MOST_DOWNLOADS} downloads are running. Wait for one of them to end.`);
}

export const readingCalls = {
  /** The start of one version, or the whole of two that are to be compared. */
  texts: pageCall(
    { path: pathShape, at: z.array(timeShape).min(1).max(2), confirmed },
    async ({ client, readers, signal }, { path, at: instants, confirmed: recall }) => {
      const lengthBytes = instants.length === 1 ? PREVIEW_BYTES : COMPARED_BYTES;
      const plans = await Promise.all(
        instants.map((at) => client.call('planContents', { path, at, lengthBytes }, { signal })),
      );
      if (instants.length > 1 && plans.some(({ sizeBytes }) => sizeBytes > COMPARED_BYTES)) {
        throw new Refusal(413, `Versions of up to ${formatSize(COMPARED_BYTES)} can be compared. Download these two.`);
      }
      const needs = obstacles(plans, recall);
      if (needs.length > 0) return { needs };
      const texts: Text[] = [];
      const contents: Buffer[] = [];
      for (const { at, sizeBytes, archivedBytes } of plans) {
        const chunks: Buffer[] = [];
        const onEvent = (chunk: string): number => chunks.push(Buffer.from(chunk, 'base64'));
        const way = archivedBytes > 0 ? readers : client;
        await way.call('contents', { path, at, lengthBytes, recall }, { signal, onEvent });
        const isCut = sizeBytes > lengthBytes;
        const bytes = Buffer.concat(chunks);
        contents.push(bytes);
        texts.push({ text: decode(bytes, isCut), sizeBytes, isCut });
      }
      return { texts, isSame: contents.every((bytes) => bytes.equals(firstOf(contents))) };
    },
  ),

  download: pageCall(
    { path: pathShape, at: timeShape.default('now'), confirmed },
    async ({ client, signal }, { path, at, confirmed: recall }) => {
      const plan = await client.call('planContents', { path, at }, { signal });
      const needs = obstacles([plan], recall);
      if (needs.length > 0) return { needs };
      requireRoom();
      const ticket = newSecret();
      tickets.set(ticket, { path, plan, recall });
      return { url: `/download/${ticket}` };
    },
  ),
};

function attachment(path: Bytes): string {
  const name = display(splitLast(path)[1]).replaceAll('\\', '_');
  const encoded = encodeURIComponent(name).replace(/['()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`);
  return `attachment; filename="${name.replace(/[^\w. -]/g, '_')}"; filename*=UTF-8''${encoded}`;
}

/** A download that fails half-way is cut off short of its length, so that no browser takes it for whole. */
export async function sendDownload({ readers, signal }: Context, ticket: string, to: ServerResponse): Promise<void> {
  const { path, plan, recall } = tickets.get(ticket) ?? {};
  if (path === undefined || !plan) throw new Refusal(403, 'That link has been used, or is too old. Download it again.');
  requireRoom();
  tickets.delete(ticket);
  const begin = (): void => {
    if (to.headersSent) return;
    to.writeHead(200, {
      ...SAFETY_HEADERS,
      'Content-Security-Policy': "sandbox; default-src 'none'",
      'Content-Type': 'application/octet-stream',
      'Content-Disposition': attachment(path),
      'Content-Length': plan.sizeBytes,
    });
    to.flushHeaders();
  };
  const onEvent = async (chunk: string): Promise<void> => {
    begin();
    if (!to.write(chunk, 'base64')) await once(to, 'drain', { signal });
  };
  downloads++;
  try {
    // The browser then shows the download, and can cancel it, while the cartridge is being loaded.
    if (plan.archivedBytes > 0) begin();
    await readers.call('contents', { path, at: plan.at, recall: recall === true }, { signal, onEvent });
    begin();
    to.end();
  } catch (error) {
    if (!to.headersSent) throw error;
    to.destroy();
  } finally {
    downloads--;
  }
}
