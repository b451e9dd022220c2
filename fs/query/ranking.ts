import { Failure } from '../../devices/errors.js';
import { Heap } from '../../devices/heap.js';
import type { Bytes } from '../text/names.js';
import type { Subject } from './instant.js';

export const MOST_RANKED = 1_000_000;
const POPS_PER_BREATH = 2048;

export interface Ranked {
  readonly ino: number;
  readonly path: Bytes;
  readonly rank: number;
}

/** Keeps the `limit` lowest ranks. A heap, because one sort of a million would hold up the mount. */
export class Ranking {
  readonly #worstFirst: Heap<Ranked>;
  #size = 0;

  constructor(
    private readonly limit: number,
    reverse = false,
  ) {
    const sign = reverse ? 1 : -1;
    this.#worstFirst = new Heap((a, b) => sign * (a.rank - b.rank || (a.path < b.path ? -1 : 1)));
  }

  add({ inode, path }: Subject, rank: number): void {
    this.#worstFirst.push({ ino: inode.ino, path, rank });
    if (this.#size === this.limit) this.#worstFirst.pop();
    else if (++this.#size > MOST_RANKED) {
      throw new Failure(`More than ${MOST_RANKED} files match, too many to put in order. Give a lower --limit.`);
    }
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
