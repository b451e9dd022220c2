// With one real drive, a repack moves data by way of the cache. It would otherwise change cartridges every few segments.
import type { Archiving } from '../../archiving.js';

/** Brings slices to disk, as far as it can. */
export type Fetch = (slices: ReadonlySet<number>) => Promise<unknown>;

/** The share of the cache that one lot takes. */
const CACHE_SHARE = 0.25;

/** The data segments of a cartridge, in lots that fit in the cache. None if it can be read while another is written. */
export function lotsOf({ cartridges, map, options }: Archiving, label: string): number[][] {
  const library = cartridges.find(label)?.device.library;
  if (!library?.traits.slowFlush || library.drives().filter(({ working }) => working).length > 1) return [];
  const lots: number[][] = [];
  let leftBytes = 0;
  for (const { segment } of map.copiesOn(label)) {
    const { metadata, live = 0 } = map.segment(segment) ?? {};
    if (metadata !== 0) continue;
    if (live > leftBytes || lots.length === 0) {
      lots.push([]);
      leftBytes = options.limitBytes * CACHE_SHARE;
    }
    lots.at(-1)?.push(segment);
    leftBytes -= live;
  }
  return lots;
}
