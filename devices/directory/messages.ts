// What a store and its porter say to each other, and how that is framed on their socket.
import type { Duplex } from 'node:stream';
import type { Opening } from '../back-end.js';
import type { Entry } from '../objects/objects.js';

export type Errand =
  | { readonly kind: 'look' }
  | { readonly kind: 'establish'; readonly pool: string }
  | { readonly kind: 'list'; readonly folder: string; readonly stem: string; readonly after: string }
  | { readonly kind: 'get'; readonly key: string; readonly maxBytes?: number | undefined }
  | { readonly kind: 'create'; readonly key: string }
  | { readonly kind: 'remove'; readonly key: string };

/** An errand as it is sent. With a `slot` of the tray, its bytes are there, and those of its answer go there. */
export type Order = Errand & { readonly id: number; readonly slot?: number | undefined; readonly lengthBytes: number };

export type Acceptance = Opening<unknown>['accepts'];

export interface Site {
  readonly device: number;
  /** Null if the file system does not say. */
  readonly freeBytes: number | null;
  readonly pool: string | undefined;
  readonly readOnly: boolean;
}

export type Absence =
  | { readonly kind: 'nothing' | 'empty' | 'robot' | 'other files' }
  | { readonly kind: 'other pool'; readonly pool: string | undefined }
  | { readonly kind: 'newer'; readonly version: number }
  | { readonly kind: 'unreadable'; readonly cause: string };

/** One with nothing but an id says that bytes have moved. */
export interface Answer {
  readonly id: number;
  readonly site?: Site;
  readonly absence?: Absence;
  readonly error?: { readonly code: string | undefined; readonly message: string };
  readonly result?: boolean | Entry[];
  /** How much was put on the tray. */
  readonly trayBytes?: number | undefined;
}

const PREFIX_BYTES = 8;

export function send(socket: Duplex, message: unknown, parts: readonly Buffer[] = []): void {
  const text = Buffer.from(JSON.stringify(message));
  const prefix = Buffer.allocUnsafe(PREFIX_BYTES);
  prefix.writeUInt32LE(text.length);
  prefix.writeUInt32LE(
    parts.reduce((sum, { length }) => sum + length, 0),
    4,
  );
  socket.cork();
  for (const part of [prefix, text, ...parts]) if (part.length > 0) socket.write(part);
  socket.uncork();
}

/** The bytes that follow a message are given in the pieces in which they came. */
export function receive<Message>(socket: Duplex, take: (message: Message, parts: Buffer[]) => void): void {
  function* frames(): Generator<number, never, Buffer[]> {
    for (;;) {
      const prefix = Buffer.concat(yield PREFIX_BYTES);
      const text = Buffer.concat(yield prefix.readUInt32LE()).toString();
      const length = prefix.readUInt32LE(4);
      take(JSON.parse(text) as Message, length > 0 ? yield length : []);
    }
  }
  const reader = frames();
  let wanted = reader.next([]).value;
  let gathered: Buffer[] = [];
  socket.on('data', (chunk: Buffer) => {
    for (let rest = chunk; rest.length > 0;) {
      const piece = rest.subarray(0, wanted);
      gathered.push(piece);
      rest = rest.subarray(piece.length);
      wanted -= piece.length;
      if (wanted === 0) [wanted, gathered] = [reader.next(gathered).value, []];
    }
  });
}
