// A priority queue.

/** A binary heap whose top is the item that `compare` sorts first. */
export class Heap<T> {
  readonly #items: T[] = [];
  readonly #compare: (a: T, b: T) => number;

  constructor(compare: (a: T, b: T) => number) {
    this.#compare = compare;
  }

  peek(): T | undefined {
    return this.#items[0];
  }

  push(item: T): void {
    const items = this.#items;
    let at = items.length;
    while (at > 0) {
      const parent = (at - 1) >> 1;
      const above = items[parent];
      if (above === undefined || this.#compare(above, item) <= 0) break;
      items[at] = above;
      at = parent;
    }
    items[at] = item;
  }

  pop(): T | undefined {
    const items = this.#items;
    const top = items[0];
    const last = items.pop();
    if (last === undefined || items.length === 0) return top;
    let at = 0;
    for (let left = items[1]; left !== undefined; left = items[2 * at + 1]) {
      const right = items[2 * at + 2];
      const goRight = right !== undefined && this.#compare(right, left) < 0;
      const below = goRight ? right : left;
      if (this.#compare(last, below) <= 0) break;
      items[at] = below;
      at = 2 * at + (goRight ? 2 : 1);
    }
    items[at] = last;
    return top;
  }
}
