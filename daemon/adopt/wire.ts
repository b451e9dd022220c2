// What passes between the daemon and the process that reads an untrusted archive.
import { join } from 'node:path';
import { z } from 'zod';
import type { Selection } from '../../fs/adopt/read.js';
import { decodeOne, encode, framePiece, piecesOf } from '../../hsm/index.js';
import type { Settings } from '../config.js';

/** It goes to the reader as JSON. */
export interface Order extends Selection {
  /** The directory and the id of the store that adopts. */
  readonly store: string;
  readonly adopter: string;
  readonly pool: string;
  /** The source's table in varve.toml. */
  readonly table: Settings['pools'][string];
  readonly timeZone: string;
}

/** The scratch catalog holds every name, so it stays inside the store, where only the owner can read it. */
export function scratchOf(store: string): string {
  return join(store, 'adopting');
}

const MESSAGE_LIMITS = { bytes: 2 ** 21, values: 2 ** 17 };

const messageShape = z.union([
  z.object({ items: z.array(z.unknown()) }),
  z.object({ error: z.string().max(8192), usage: z.boolean() }),
]);
export type Message = z.infer<typeof messageShape>;

export function encodeMessage(message: Message): Buffer {
  return Buffer.concat(framePiece(encode(message)));
}

export async function* messagesOf(stream: AsyncIterable<Buffer>): AsyncGenerator<Message> {
  for await (const piece of piecesOf(stream, MESSAGE_LIMITS.bytes)) {
    yield decodeOne(piece, messageShape, 'answer from the reader of the archive', MESSAGE_LIMITS.values);
  }
}
