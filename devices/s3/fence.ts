import { fencedError } from '../library-errors.js';
import { LibraryError } from '../library.js';
import type { Bucket } from './bucket.js';
import { CLAIMS, numberName, OWNER, parseNumberName } from './keys.js';

interface Claim {
  readonly epoch: number;
  readonly writer: string;
  readonly store?: string;
  recorded: boolean;
}

/** One object for each epoch, which only its first claimant can create. */
export class Fence {
  readonly #bucket: Bucket;
  /** A claim that met an outage stays unrecorded, and the next check records it. */
  #claim: Claim = { epoch: 0, writer: '', recorded: true };

  constructor(bucket: Bucket) {
    this.#bucket = bucket;
  }

  /** The highest epoch above `floor`, or else `floor`. */
  async highest(floor = 0): Promise<number> {
    const entries = await this.#bucket.list(CLAIMS, { after: numberName(floor) });
    return entries.reduce((highest, { name }) => Math.max(highest, parseNumberName(name) ?? 0), floor);
  }

  claim(epoch: number, writer: string, store?: string): Promise<void> {
    this.#claim = { epoch, writer, store, recorded: false };
    return this.check();
  }

  /** Fails if another writer has taken over. */
  async check(): Promise<void> {
    const claim = this.#claim;
    // Epochs of different stores say nothing about each other, so the owner is settled first.
    if (!claim.recorded && claim.store !== undefined && !(await this.#holds(OWNER, claim.store))) {
      const message = `${this.#bucket.location} holds another store. Give this pool a prefix of its own.`;
      throw new LibraryError('refused', message);
    }
    const highest = await this.highest(claim.epoch);
    if (highest > claim.epoch) throw fencedError(this.#bucket.location, claim.epoch, highest);
    if (claim.recorded) return;
    const won = await this.#holds(CLAIMS + numberName(claim.epoch), claim.writer);
    if (!won) throw fencedError(this.#bucket.location, claim.epoch, claim.epoch);
    claim.recorded = true;
    await this.check();
  }

  /** Whether the object has this text, which it is given if it does not exist. */
  async #holds(key: string, text: string): Promise<boolean> {
    const found = await this.#bucket.get(key);
    if (found) return found.toString() === text;
    return (await this.#bucket.create(key, [Buffer.from(text)])) || (await this.#bucket.get(key))?.toString() === text;
  }
}
