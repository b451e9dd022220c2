// Loads from the cache the slices that the archive lacks.
import type { Basis } from '../../basis.js';
import type { Slice } from '../../slice-map.js';
import type { Staged } from './archiver.js';

/** Whether a slice is on disk and the archive could not replace it. */
export function needsArchiving({ disk }: Basis, slice: Slice | undefined): slice is Slice {
  return slice?.disk !== undefined && !disk.isBackedUp(slice);
}

export async function* unarchivedOf(
  basis: Basis,
  order: readonly (readonly [id: number, joined: boolean])[],
): AsyncGenerator<Staged> {
  const seen = new Set<number>();
  // V8 marks its whole heap for every 64 MiB of new buffers, so those of full slices are used again.
  const spares: Buffer[] = [];
  for (const [id, joined] of order) {
    const slice = basis.slices.get(id);
    if (seen.has(id) || !needsArchiving(basis, slice)) continue;
    seen.add(id);
    const full = slice.length === basis.maxSliceBytes;
    const room = full ? (spares.pop() ?? Buffer.allocUnsafeSlow(slice.length)) : undefined;
    const loaded = await basis.disk.load(slice, room);
    if (loaded) yield { ...loaded, joined, recycle: room && (() => spares.push(room)) };
  }
}
