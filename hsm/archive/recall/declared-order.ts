// Plans the fetches for a reader that has declared the order of its reads.
import { itemAt, must } from '../../../base/assert.js';
import { Heap } from '../../../base/heap.js';

export interface Fetch {
  readonly segment: number;
  /** The index in `wanted` of the first read that this fetch serves. */
  readonly wantedAt: number;
}

/**
 * The order in which to fetch segments for a program that will read them in the order `wanted`, through a cache that
 * holds `room` of them (Yu and DeWitt, Paradise). A window covers the next `room` distinct segments. If its first has
 * the lowest `rank`, the place on the media, that one is fetched and the window slides on; otherwise the whole window
 * is fetched in rank order. A segment that is wanted again after it has left the window appears again.
 */
export function fetchOrder(wanted: readonly number[], room: number, rank: (segment: number) => number): Fetch[] {
  const order: Fetch[] = [];
  const window = new Set<number>();
  const lowest = new Heap<Fetch & { rank: number; index: number }>((a, b) => a.rank - b.rank || a.index - b.index);
  let next = 0;
  for (;;) {
    for (; next < wanted.length; next++) {
      const segment = itemAt(wanted, next);
      if (window.has(segment)) continue;
      if (window.size >= Math.max(1, room)) break;
      window.add(segment);
      lowest.push({ segment, wantedAt: next, rank: rank(segment), index: order.length + window.size - 1 });
    }
    const top = lowest.peek();
    if (!top) return order;
    const count = top.index === order.length ? 1 : window.size;
    for (let fetched = 0; fetched < count; fetched++) {
      const { segment, wantedAt } = must(lowest.pop(), 'the heap holds what the window holds');
      window.delete(segment);
      order.push({ segment, wantedAt });
    }
  }
}
