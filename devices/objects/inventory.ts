// Keeps track of the cartridges in a bucket or a directory.
import { randomBytes } from 'node:crypto';
import type { Clock } from '../../base/clock.js';
import type { Objects } from './objects.js';
import { BLOCKS, endOf, ENDS, parseNumberName } from './keys.js';

const LABEL = /^S[0-9A-Z]{9}-[0-9A-F]{12}$/;

/** Where each cartridge ends. A blank cartridge is only a label in memory until its first block is written. */
export class Inventory {
  readonly #ends = new Map<string, number>();
  readonly #erased = new Set<string>();
  readonly #bucket: Objects;
  readonly #clock: Clock;

  constructor(bucket: Objects, blanks: number, clock: Clock) {
    this.#bucket = bucket;
    this.#clock = clock;
    for (let count = 0; count < blanks; count++) this.#addBlank();
  }

  get ends(): ReadonlyMap<string, number> {
    return this.#ends;
  }

  extend(label: string, end: number): void {
    if (this.#erased.has(label)) return;
    const before = this.#ends.get(label);
    this.#ends.set(label, Math.max(before ?? 0, end));
    if (before === 0) this.#addBlank();
  }

  retire(label: string): void {
    if (this.#ends.get(label) === 0) this.#addBlank();
    this.#ends.delete(label);
    this.#erased.add(label);
  }

  /** It counts as missing until the next inventory. */
  lose(label: string): void {
    this.#ends.delete(label);
  }

  /** Lists the blocks themselves, which also finds one whose writer died before it could mark the new end. */
  async positions(label: string): Promise<number[]> {
    const positions: number[] = [];
    const before = this.#ends.get(label);
    let end = 0;
    for (const { name, sizeBytes } of await this.#bucket.list(`${BLOCKS}${label}/`)) {
      const position = parseNumberName(name);
      if (position === undefined) continue;
      positions.push(position);
      end = endOf(position, sizeBytes);
    }
    // An older copy of the bucket may have been put back. Only an append during the listing can be later than it.
    if (end > 0 && before && this.#ends.get(label) === before) this.#ends.set(label, end);
    else if (end > 0) this.extend(label, end);
    return positions;
  }

  /** Two requests for each thousand cartridges, however many blocks they hold. */
  async refresh(): Promise<void> {
    // Only a cartridge that had blocks before the listing began can be told from it to be gone.
    const before = new Map(this.#ends);
    const gone = new Set([...before].filter(([, end]) => end > 0).map(([label]) => label));
    const folders = await this.#bucket.list(BLOCKS);
    const marked = new Map<string, number>();
    for (const { name } of await this.#bucket.list(ENDS)) {
      const [label = '', digits = ''] = name.split('.');
      const end = parseNumberName(digits);
      if (end) marked.set(label, end);
    }
    for (const label of folders.map(({ name }) => name.slice(0, -1)).filter((name) => LABEL.test(name))) {
      gone.delete(label);
      const end = marked.get(label);
      if (end && end >= (before.get(label) ?? 0)) this.extend(label, end);
      else await this.positions(label);
    }
    for (const label of gone) this.#ends.delete(label);
  }

  // The time sorts labels by age; the random part keeps writers apart without their having to agree.
  #addBlank(): void {
    const time = Math.floor(this.#clock.nowUs() / 1000).toString(36);
    this.#ends.set(`S${time.padStart(9, '0')}-${randomBytes(6).toString('hex')}`.toUpperCase(), 0);
  }
}
