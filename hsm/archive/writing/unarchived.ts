// Picks out the slices that the archive lacks.
import type { Basis } from '../../basis.js';
import type { Slice } from '../../slice-map.js';
import type { Staged } from './archiver.js';
import { placeInCache } from './encoder.js';

/** A slice, and whether it is read together with the one before it. */
export type Ordered = readonly [id: number, joined: boolean];

/** Whether a slice is on disk and the archive could not replace it. */
export function needsArchiving({ disk }: Basis, slice: Slice | undefined): slice is Slice {
  return slice?.disk !== undefined && !disk.isBackedUp(slice);
}

export async function* unarchivedOf(
  basis: Basis,
  order: Iterable<Ordered> | AsyncIterable<Ordered>,
): AsyncGenerator<Staged> {
  const seen = new Set<number>();
  for await (const [id, joined] of order) {
    const slice = basis.slices.get(id);
    const source = !seen.has(id) && needsArchiving(basis, slice) && placeInCache(basis, slice);
    if (!source) continue;
    seen.add(id);
    yield { source, joined };
  }
}
