import { fencedError } from '../library-errors.js';
import type { Bucket } from './bucket.js';
import { CLAIMS, numberName, parseNumberName } from './keys.js';

/** One object for each epoch, which only its first claimant can create. */
export class Fence {
  readonly #bucket: Bucket;
  /** A claim that met an outage stays unrecorded, and the next check records it. */
  #claim = { epoch: 0, writer: '', recorded: true };

  constructor(bucket: Bucket) {
    this.#bucket = bucket;
  }

  /** The highest epoch above `floor`, or else `floor`. */
  async highest(floor = 0): Promise<number> {
    const entries = await this.#bucket.list(CLAIMS, { after: numberName(floor) });
    return entries.reduce((highest, { name }) => Math.max(highest, parseNumberName(name) ?? 0), floor);
  }

  claim(epoch: number, writer: string): Promise<void> {
    this.#claim = { epoch, writer, recorded: false };
    return this.check();
  }

  /** Fails if another writer has taken over. */
  async check(): Promise<void> {
    const claim = this.#claim;
    const highest = await this.highest(claim.epoch);
    if (highest > claim.epoch) throw fencedError(this.#bucket.location, claim.epoch, highest);
    if (claim.recorded) return;
    const key = CLAIMS + numberName(claim.epoch);
    const writer = Buffer.from(claim.writer);
    const won = (await this.#bucket.create(key, [writer])) || (await this.#bucket.get(key))?.equals(writer);
    if (!won) throw fencedError(this.#bucket.location, claim.epoch, claim.epoch);
    claim.recorded = true;
    await this.check();
  }
}
