// Finds the blocks that have gone from the middle of a cartridge, or been cut short, which no inventory shows.
import { LibraryError, type Library } from '../../devices/library.js';
import type { Copy } from '../archive/archive-map.js';
import type { Archiving } from '../archiving.js';
import { membersOf } from './export.js';

/** It only lists, and finds nothing on the media on which that takes a drive's time. */
async function goneFrom({ map }: Archiving, library: Library, label: string): Promise<Copy[]> {
  const copies = map.copiesOn(label).filter(({ good }) => good);
  const sizes = await library.blockSizes?.(label);
  return copies.filter(
    ({ segment, position }) => sizes && (sizes.get(position) ?? 0) <= (map.segment(segment)?.length ?? -1),
  );
}

export async function takeStock(hsm: Archiving, pools: readonly string[], signal?: AbortSignal): Promise<void> {
  for (const { label, device } of [...new Set(pools)].flatMap((pool) => membersOf(hsm, pool))) {
    signal?.throwIfAborted();
    try {
      for (const copy of await goneFrom(hsm, device.library, label)) hsm.reader.judge(copy, 0);
    } catch (error) {
      // Whoever needs the library next reports its outage.
      if (!(error instanceof LibraryError)) throw error;
    }
  }
}

/** A cartridge of the pool of which a copy of its library lacks something. */
export async function missingIn(hsm: Archiving, pool: string, copy: Library): Promise<string | undefined> {
  for (const { label } of membersOf(hsm, pool)) if ((await goneFrom(hsm, copy, label)).length > 0) return label;
  return undefined;
}
