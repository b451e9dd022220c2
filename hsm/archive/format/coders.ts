// The threads that pack and unpack segments, as the daemon sees them.
import { programBeside, Workers, type WorkersOptions } from '../../../base/workers.js';
import type { Packed, Packing, Span, Unpacked, Unpacking } from './chunks.js';

/** A slice that a thread reads from a log file into the room of a segment, and checks. */
export interface Fetch extends Span {
  readonly id: number;
  readonly crc: number;
  readonly path: string;
  readonly offset: number;
}

/** Nothing was packed, because these slices failed. */
export interface Unread {
  readonly unread: readonly number[];
}

export type CoderTask =
  (Packing & { readonly kind: 'pack'; readonly fetches: readonly Fetch[] }) | (Unpacking & { readonly kind: 'unpack' });

/** Two keep a drive fed. Each more would add its heap and a segment to the daemon's memory. */
export const MOST_CODERS = 2;
/** Less is done sooner than a thread starts. */
const LEAST_BYTES = 4 * 2 ** 20;
const CODER = programBeside(import.meta.url, 'coder');

export class Coders extends Workers {
  readonly #leastBytes: number;

  constructor({ leastBytes = LEAST_BYTES, ...options }: Partial<WorkersOptions> & { leastBytes?: number } = {}) {
    super({ entry: CODER, job: 'packs and unpacks archive segments', most: MOST_CODERS, ...options });
    this.#leastBytes = leastBytes;
  }

  /** Whether a segment with this much data is worth sending to a thread. */
  takes(plainBytes: number): boolean {
    return plainBytes >= this.#leastBytes;
  }

  /** The room changes hands, and comes back in the result. */
  pack(packing: Packing, fetches: readonly Fetch[]): Promise<Packed | Unread> {
    return this.run([{ ...packing, kind: 'pack', fetches } satisfies CoderTask, [packing.room]]);
  }

  /** All the memory that the body lies in changes hands, and comes back in the result. */
  unpack(unpacking: Unpacking): Promise<Unpacked> {
    // A small buffer is a part of Node's pool.
    const body = unpacking.body.length < Buffer.poolSize ? new Uint8Array(unpacking.body) : unpacking.body;
    return this.run([{ ...unpacking, kind: 'unpack', body } satisfies CoderTask, [body.buffer as ArrayBuffer]]);
  }
}
