// Moves the bodies of objects, within a limit on bandwidth, and shows whether they are moving.
import { readFileSync } from 'node:fs';
import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { Clock } from '../../base/clock.js';
import { chunksOf } from './digests.js';
import type { Attempt, Outflow } from './retry.js';

type Request = Partial<Pick<ClientRequest, 'socket' | 'writableFinished' | 'destroy'>>;

const CHUNK_BYTES = 256 * 1024;
const CHUNKS_PER_SECOND = 16;
/** What Linux lets one socket hold of incoming bytes. */
const MOST_UNSEEN_BYTES = 6 * 2 ** 20;

/** A limit on bytes per second, which all transfers of one direction share. */
export class Throttle {
  readonly chunkBytes: number;
  #freeUs = 0;

  constructor(
    private readonly bytesPerSecond: number | undefined,
    private readonly clock: Clock,
  ) {
    this.chunkBytes = Math.min(CHUNK_BYTES, Math.ceil((bytesPerSecond ?? Infinity) / CHUNKS_PER_SECOND));
  }

  /** Books so many bytes, and returns how many milliseconds it is until their turn. */
  book(bytes: number): number {
    if (this.bytesPerSecond === undefined) return 0;
    const nowUs = this.clock.monotonicUs();
    // A timer that fires late must not cost bandwidth, so a moment's worth may be made up for.
    this.#freeUs = Math.max(this.#freeUs, nowUs - 1e6 / CHUNKS_PER_SECOND) + (bytes * 1e6) / this.bytesPerSecond;
    return Math.max(0, this.#freeUs - nowUs) / 1000;
  }
}

/** What the kernel has taken for a socket and its peer has not acknowledged, or 0 if the kernel does not say. */
function unacknowledgedBytes({ localPort = 0, remotePort = 0, remoteFamily }: Socket): number {
  const end = (port: number): string => `\\w+:${port.toString(16).padStart(4, '0')}`;
  const row = new RegExp(`: ${end(localPort)} ${end(remotePort)} \\w+ (\\w+):`, 'i');
  try {
    const table = readFileSync(`/proc/self/net/${remoteFamily === 'IPv6' ? 'tcp6' : 'tcp'}`, 'latin1');
    return parseInt(row.exec(table)?.[1] ?? '0', 16);
  } catch {
    return 0;
  }
}

/** The body of one attempt. The kernel takes megabytes at once, and on a slow line then asks for none for minutes. */
export class Upload extends Readable implements Outflow {
  readonly #chunks: Generator<Buffer, undefined>;
  #request: Request = {};
  #sentBytes = 0;
  #queuedBytes = 0;

  constructor(
    parts: readonly Buffer[],
    private readonly throttle: Throttle,
    private readonly attempt: Attempt,
  ) {
    super({ highWaterMark: 1 });
    this.#chunks = chunksOf(parts, throttle.chunkBytes);
    attempt.follow(this);
  }

  override pipe<T extends NodeJS.WritableStream>(request: T, options?: { end?: boolean | undefined }): T {
    this.#request = request as Request;
    return super.pipe(request, options);
  }

  override _read(): void {
    const chunk = this.#chunks.next().value;
    if (!chunk) return void this.push(null);
    const send = (): void => {
      this.#sentBytes += chunk.length;
      this.attempt.progress();
      this.push(chunk);
    };
    const waitMs = this.throttle.book(chunk.length);
    if (waitMs > 0) this.attempt.rest(waitMs, send);
    else send();
  }

  /** A server may answer before it has the whole body, and the parts must not be read once their owner has them back. */
  abandon(): void {
    if (this.#request.writableFinished === false) this.#request.destroy?.();
    this.destroy();
  }

  get unseenBytes(): number {
    return this.#request.socket?.remotePort ? Math.min(MOST_UNSEEN_BYTES, this.#sentBytes) : 0;
  }

  hasDrained(): boolean {
    const before = this.#queuedBytes;
    this.#queuedBytes = this.#request.socket ? unacknowledgedBytes(this.#request.socket) : 0;
    return this.#queuedBytes !== before;
  }
}

export async function download(
  body: Readable,
  lengthBytes: number,
  throttle: Throttle,
  { progress, rest }: Attempt,
): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  let done = 0;
  // Iterating over the stream would join the waiting chunks first, which copies them once more.
  body.on('data', (chunk: Buffer) => {
    done += chunk.copy(bytes, done);
    progress();
    const waitMs = throttle.book(chunk.length);
    if (waitMs === 0) return;
    body.pause();
    rest(waitMs, () => body.resume());
  });
  await finished(body);
  if (done < lengthBytes) throw new Error('the response was cut short');
  return bytes;
}
