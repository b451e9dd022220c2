// The digests that go with an upload. They take longer than all else that is done to a block.
import { createHash } from 'node:crypto';
import type { Clock } from '../../base/clock.js';
import { programBeside, Workers } from '../../base/workers.js';
import { totalLength } from '../disk/parts.js';

/** The SHA-256 is signed. The MD5 is what a bucket with Object Lock asks for, in the one form that all servers know. */
export interface Digests {
  readonly sha256: string;
  readonly md5: string;
}

/** Less is not worth the start of a thread, and more would take too much memory to copy. */
const THREADED_BYTES = { least: 4 * 2 ** 20, most: 33 * 2 ** 20 };
const STEP_BYTES = 256 * 1024;
const COPIED_PER_BREATH = 4 * 2 ** 20;

export function* chunksOf(parts: readonly Buffer[], chunkBytes: number): Generator<Buffer, undefined> {
  for (const part of parts)
    for (let at = 0; at < part.length; at += chunkBytes) yield part.subarray(at, at + chunkBytes);
}

/** `pause` is awaited between steps. */
export async function digestsOf(parts: readonly Buffer[], pause?: () => Promise<void>): Promise<Digests> {
  const [sha256, md5] = [createHash('sha256'), createHash('md5')];
  for (const chunk of chunksOf(parts, STEP_BYTES)) {
    sha256.update(chunk);
    md5.update(chunk);
    if (chunk.length === STEP_BYTES) await pause?.();
  }
  return { sha256: sha256.digest('hex'), md5: md5.digest('base64') };
}

export class Digester extends Workers {
  #doingHere = 0;

  constructor(private readonly clock: Clock) {
    super({ entry: programBeside(import.meta.url, 'digester'), job: 'computes checksums for S3', most: 1 });
  }

  async digest(parts: readonly Buffer[]): Promise<Digests> {
    const lengthBytes = totalLength(parts);
    const fits = lengthBytes >= THREADED_BYTES.least && lengthBytes <= THREADED_BYTES.most;
    // The first of a job does not wait for the thread to start.
    if (!fits || this.threads + this.#doingHere === 0) {
      this.#doingHere++;
      return digestsOf(parts, () => this.clock.breathe()).finally(() => this.#doingHere--);
    }
    // The parts may be on their way to other libraries too, so the thread gets a copy.
    const copy = Buffer.allocUnsafeSlow(lengthBytes);
    let [at, breathedAt] = [0, 0];
    for (const chunk of chunksOf(parts, COPIED_PER_BREATH)) {
      at += chunk.copy(copy, at);
      if (at - breathedAt < COPIED_PER_BREATH) continue;
      breathedAt = at;
      await this.clock.breathe();
    }
    return this.run([copy.buffer, [copy.buffer]]);
  }
}
