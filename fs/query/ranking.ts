// Keeps the best matches of a query in bounded memory.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { Heap } from '../../base/heap.js';
import type { Bytes } from '../../base/text/names.js';
import type { Subject } from './instant.js';

export const MOST_RANKED = 250_000;
const POPS_PER_BREATH = 2048;

export interface Ranked {
  readonly ino: number;
  readonly path: Bytes;
  readonly rank: number;
}

/** Keeps the `limit` lowest ranks. A heap, because one long sort would hold up the mount. */
export class Ranking {
  readonly #compare: (a: Ranked, b: Ranked) => number;
  readonly #worstFirst: Heap<Ranked>;
  #size = 0;

  /** With `after`, only what comes after that is taken. */
  constructor(
    private readonly limit: number,
    reverse = false,
    private readonly after?: Ranked,
  ) {
    const sign = reverse ? -1 : 1;
    this.#compare = (a, b) => sign * (a.rank - b.rank || (a.path < b.path ? -1 : Number(a.path > b.path)));
    this.#worstFirst = new Heap((a, b) => this.#compare(b, a));
  }

  /** A higher rank than this gets no place. */
  get worstKept(): number {
    return this.#size === this.limit ? must(this.#worstFirst.peek(), 'a full ranking is not empty').rank : Infinity;
  }

  add({ inode, path, instant }: Subject, rank: number): void {
    const ranked = { ino: inode.ino, path, rank };
    if (this.after && this.#compare(ranked, this.after) <= 0) return;
    if (this.#size === this.limit) {
      if (this.#compare(ranked, must(this.#worstFirst.peek(), 'a full ranking is not empty')) > 0) return;
      const worst = must(this.#worstFirst.pop(), 'a full ranking is not empty');
      instant.allowance?.spend(path.length - worst.path.length);
    } else if (++this.#size > MOST_RANKED) {
      throw new Failure(`More than ${MOST_RANKED} files match, too many to rank at once. Give a lower --limit.`);
    } else instant.allowance?.spendOn(path);
    this.#worstFirst.push(ranked);
  }

  /** In order. It empties the ranking. */
  async best(breathe: () => Promise<void>): Promise<Ranked[]> {
    const ranked: Ranked[] = [];
    for (let next = this.#worstFirst.pop(); next; next = this.#worstFirst.pop()) {
      if (ranked.push(next) % POPS_PER_BREATH === 0) await breathe();
    }
    return ranked.reverse();
  }
}
