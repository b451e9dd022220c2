// A library that is made of named objects, whatever keeps them.
import type { Clock } from '../../base/clock.js';
import { totalLength } from '../disk/parts.js';
import { UsageError } from '../../base/errors.js';
import { offlineError } from '../library-errors.js';
import {
  type Cartridge,
  type Drive,
  type Library,
  LibraryError,
  type NewBlock,
  type Traits,
  type Transfer,
  zeroCounters,
} from '../library.js';
import type { Word } from '../word.js';
import { Fence } from './fence.js';
import { Inventory } from './inventory.js';
import { blockKey, BLOCKS, endKey, endOf, ENDS } from './keys.js';
import { discard, type Objects } from './objects.js';

export interface ObjectLibraryOptions {
  readonly pool: string;
  /** How many transfers may run at once. */
  readonly drives?: number;
  readonly cartridgeBytes?: number;
}

const DEFAULT_DRIVES = 4;
const DEFAULT_CARTRIDGE_BYTES = 2 ** 30;
const MOST_COLLISIONS = 8;
const DELETES_AT_ONCE = 8;
// Typical of one connection to an object store, and used only for estimates.
const REQUEST_SECONDS = 0.03;
const BYTES_PER_SECOND = 100e6;

/** A cartridge is a key prefix, and a block is an object. */
export abstract class ObjectLibrary implements Library {
  abstract readonly traits: Traits;
  readonly location: string;
  readonly counters = zeroCounters();
  protected pool: string;
  readonly #capacityBytes: number;
  readonly #drives: readonly Drive[];
  readonly #clock: Clock;
  readonly #bucket: Objects;
  readonly #fence: Fence;
  readonly #inventory: Inventory;
  #busy = 0;
  #countedUs = 0;

  protected constructor(objects: Objects, options: ObjectLibraryOptions, clock: Clock) {
    const { pool, drives = DEFAULT_DRIVES, cartridgeBytes = DEFAULT_CARTRIDGE_BYTES } = options;
    if (![drives, cartridgeBytes].every((value) => Number.isSafeInteger(value) && value > 0)) {
      throw new UsageError('The number of drives and the size of a cartridge must be whole numbers above 0.');
    }
    this.pool = pool;
    this.#capacityBytes = cartridgeBytes;
    this.#drives = Array.from({ length: drives }, () => ({ working: true, loaded: undefined, head: 0 }));
    this.#clock = clock;
    this.#bucket = objects;
    this.#fence = new Fence(this.#bucket);
    this.#inventory = new Inventory(this.#bucket, drives, clock);
    this.location = this.#bucket.location;
  }

  get disk(): string {
    return this.#bucket.service;
  }

  cartridges(): Cartridge[] {
    return [...this.#inventory.ends].map(([label, usedBytes]) => {
      const capacityBytes = Math.max(this.#capacityBytes, usedBytes);
      // A label is never used again, so it is stamp enough.
      return { label, pool: this.pool, capacityBytes, usedBytes, stamp: '', end: usedBytes, place: 'slot' };
    });
  }

  drives(): readonly Drive[] {
    return this.#drives;
  }

  freeBytes(): number {
    return Infinity;
  }

  refresh(): Promise<void> {
    return this.#inventory.refresh();
  }

  positions(_drive: number, label: string): Promise<number[]> {
    return this.#timed(async () => {
      const positions = await this.#inventory.positions(label);
      if (!this.#inventory.ends.has(label)) throw offlineError(label, 'missing');
      return positions;
    });
  }

  async blockSizes(label: string): Promise<Map<number, number>> {
    const entries = await this.#bucket.list(`${BLOCKS}${label}/`);
    return new Map(entries.map(({ name, sizeBytes }) => [Number(name), sizeBytes]));
  }

  read(_drive: number, label: string, position: number, maxBytes?: number): Promise<Buffer> {
    return this.#timed(async () => {
      const block = await this.#bucket.get(blockKey(label, position), maxBytes === Infinity ? undefined : maxBytes);
      if (!block && !this.#inventory.ends.has(label)) throw offlineError(label, 'missing');
      if (!block) throw new LibraryError('bad-block', `${this.location}/${blockKey(label, position)} is gone.`);
      this.counters.blocksRead++;
      this.counters.bytesRead += block.length;
      return block;
    });
  }

  append(_drive: number, label: string, block: NewBlock): Promise<number> {
    return this.#timed(async () => {
      await this.#fence.check();
      if (!this.#inventory.ends.has(label)) await this.#inventory.positions(label);
      const markedEnd = this.#inventory.ends.get(label);
      const { position, end } = await this.#createBlock(label, block);
      this.#inventory.extend(label, end);
      await this.#bucket.create(endKey(label, end), []);
      // No later claim exists even now, so whoever claims next will find this block.
      await Promise.all([this.#fence.check(), markedEnd && this.#moveMark(label, markedEnd, end)]);
      return position;
    });
  }

  /** An object is durable once its upload is acknowledged. */
  flush(): Promise<void> {
    return Promise.resolve();
  }

  erase(_drive: number, label: string): Promise<void> {
    return this.#timed(async () => {
      await this.#fence.check();
      const marks = await this.#bucket.list(ENDS, { stem: `${label}.` });
      const positions = await this.#inventory.positions(label);
      // Marks go first: blocks without one are still found, but a mark without blocks would stay for ever.
      await this.#removeAll(marks.map(({ name }) => ENDS + name));
      // The last block goes last, so that a cartridge whose erase is cut short still ends where it did.
      const keys = positions.map((position) => blockKey(label, position));
      for (const some of [keys.slice(0, -1), keys.slice(-1)]) await this.#removeAll(some);
      this.#inventory.retire(label);
    });
  }

  epoch(): Promise<number> {
    return this.#fence.highest();
  }

  claim(epoch: number, writer: string, store?: string): Promise<void> {
    return this.#fence.claim(epoch, writer, store);
  }

  lastWord(): Promise<Word | undefined> {
    return this.#fence.lastWord();
  }

  say(word: Word, mayFollow: (last: Word) => boolean): Promise<void> {
    return this.#fence.say(word, mayFollow);
  }

  estimateSeconds(transfers: readonly Transfer[]): number {
    const seconds = transfers.reduce(
      (sum, { lengthBytes }) => sum + REQUEST_SECONDS + lengthBytes / BYTES_PER_SECOND,
      0,
    );
    return seconds / Math.max(1, Math.min(transfers.length, this.#drives.length));
  }

  close(): Promise<void> {
    this.#bucket.close();
    return Promise.resolve();
  }

  // A position can be taken by a block that was never acknowledged: a fenced writer's, or one that timed out.
  async #createBlock(label: string, { build, metadata }: NewBlock): Promise<{ position: number; end: number }> {
    for (let collisions = 0; collisions < MOST_COLLISIONS; collisions++) {
      const position = this.#inventory.ends.get(label);
      if (position === undefined) throw offlineError(label, 'missing');
      const parts = build(position);
      const lengthBytes = totalLength(parts);
      const end = endOf(position, lengthBytes);
      if (end > this.#capacityBytes) {
        throw new LibraryError('end-of-tape', `Cartridge ${label} has no room for ${lengthBytes} more bytes.`);
      }
      if (await this.#bucket.create(blockKey(label, position), parts, metadata ? 'metadata' : 'data')) {
        this.counters.bytesWritten += lengthBytes;
        return { position, end };
      }
      await this.#fence.check();
      await this.#inventory.positions(label);
    }
    throw new LibraryError('refused', `Something else keeps writing to cartridge ${label} of ${this.location}.`);
  }

  /** If the cartridge was deleted meanwhile, the new mark would pass its lost blocks off as being there. */
  async #moveMark(label: string, from: number, to: number): Promise<void> {
    if (await this.#bucket.get(endKey(label, from))) return void (await discard(this.#bucket, endKey(label, from)));
    // A crash can leave a block without its mark.
    const sizes = [...(await this.blockSizes(label))];
    if (sizes.some(([position, sizeBytes]) => endOf(position, sizeBytes) === from)) return;
    this.#inventory.lose(label);
    await discard(this.#bucket, endKey(label, to));
    throw offlineError(label, 'missing');
  }

  async #removeAll(keys: readonly string[]): Promise<void> {
    for (let at = 0; at < keys.length; at += DELETES_AT_ONCE) {
      const batch = keys.slice(at, at + DELETES_AT_ONCE);
      await Promise.all(batch.map((key) => this.#bucket.remove(key, () => this.#fence.check())));
    }
  }

  async #timed<T>(work: () => Promise<T>): Promise<T> {
    this.#countBusy(1);
    try {
      return await work();
    } finally {
      this.#countBusy(-1);
    }
  }

  #countBusy(change: number): void {
    const nowUs = this.#clock.monotonicUs();
    if (this.#busy > 0) this.counters.simulatedSeconds += (nowUs - this.#countedUs) / 1e6;
    this.#countedUs = nowUs;
    this.#busy += change;
  }
}
