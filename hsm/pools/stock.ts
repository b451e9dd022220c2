// Finds the blocks that have gone from the middle of a cartridge, or been cut short, which no inventory shows.
import { LibraryError } from '../../devices/library.js';
import type { Archiving } from '../archiving.js';
import { membersOf } from './export.js';

/** It only lists, and leaves out the media on which that takes a drive's time. */
export async function takeStock(hsm: Archiving, pools: readonly string[], signal?: AbortSignal): Promise<void> {
  const { map, reader } = hsm;
  for (const { label, device } of [...new Set(pools)].flatMap((pool) => membersOf(hsm, pool))) {
    signal?.throwIfAborted();
    const copies = map.copiesOn(label).filter(({ good }) => good);
    const sizes = await device.library.blockSizes?.(label).catch((error: unknown) => {
      // Whoever needs the library next reports its outage.
      if (!(error instanceof LibraryError)) throw error;
    });
    for (const copy of sizes ? copies : []) {
      if ((sizes?.get(copy.position) ?? 0) <= (map.segment(copy.segment)?.length ?? 0)) reader.judge(copy, 0);
    }
  }
}
