// The figures for `df`.
import type { Core } from '../core.js';
import { pinnedBytes } from '../tiering/pins.js';

const MOST_FREE_INODES = 2 ** 31;
/** What an empty file takes of the catalog's disk, with its share of the reserve and of the log. */
export const INODE_BYTES = 2048;
/** Scattered writes of 4 KiB were measured to add 15% in the catalog, 4% in the log and 2% in the archive. */
const METADATA_SHARE = 0.25;
/** The reserve of the catalog's disk grows with the catalog, up to a limit. */
const RESERVE_GROWTH = { share: 0.5, mostBytes: 256 * 2 ** 20 };
/** Pins are counted again only after this many times as long as it took to count them. */
const PIN_COUNT_REST = 20;

/** A file system, with what `fallocate` has promised in it. */
export type Promising = Core & { readonly reservations: { readonly promisedBytes: number } };

const pinCounts = new WeakMap<Promising, { readonly bytes: number; readonly untilUs: number }>();

export interface Capacity {
  readonly totalBytes: number;
  readonly freeBytes: number;
  readonly usedInodes: number;
  readonly freeInodes: number;
}

/** A pinned file takes room in the cache as well as in the archive. */
function pinnedBytesOf(fs: Promising): number {
  const { clock } = fs.options;
  const startUs = clock.monotonicUs();
  const known = pinCounts.get(fs);
  if (known && startUs < known.untilUs) return known.bytes;
  const bytes = fs.hsm.journal.failed ? 0 : pinnedBytes(fs);
  pinCounts.set(fs, { bytes, untilUs: startUs + PIN_COUNT_REST * (clock.monotonicUs() - startUs) });
  return bytes;
}

/**
 * The room that is left, and what of it is held for these promised bytes. They may come a block at a time and in any
 * order, which costs rows and records as well.
 */
function shareOut(fs: Promising, promisedBytes: number): Record<'roomBytes' | 'heldBytes', number> {
  const { disks } = fs.hsm;
  const { options } = fs;
  const roomBytes = Math.max(0, disks.storableBytes() - pinnedBytesOf(fs) - fs.writes.sizeBytes);
  const forReserves = Math.min(promisedBytes * RESERVE_GROWTH.share, RESERVE_GROWTH.mostBytes);
  // A disk that could take everything else and the reserves too has room for those anyway.
  const everything = (1 + options.target.length) * roomBytes + forReserves;
  const scarce = promisedBytes > 0 && (disks.catalogSpareBytes() ?? Infinity) < everything;
  return { roomBytes, heldBytes: Math.ceil(promisedBytes * (1 + METADATA_SHARE) + (scarce ? forReserves : 0)) };
}

/** How much more data would fit, beside what `fallocate` has promised. */
export function freeBytesOf(fs: Promising): number {
  const { roomBytes, heldBytes } = shareOut(fs, fs.reservations.promisedBytes);
  return Math.max(0, roomBytes - heldBytes);
}

export function canPromise(fs: Promising, bytes: number): boolean {
  const { roomBytes, heldBytes } = shareOut(fs, fs.reservations.promisedBytes + bytes);
  return heldBytes <= roomBytes;
}

function creatableInodes({ hsm, reservations }: Promising, freeBytes: number): number {
  const leastBytes = hsm.disks.leastSpareBytes();
  const unpromised = reservations.promisedBytes > 0 ? Math.floor(freeBytes / INODE_BYTES) : Infinity;
  return Math.min(MOST_FREE_INODES, Math.ceil(leastBytes / INODE_BYTES), unpromised);
}

/** What is stored, history included and counted once, and how much more would fit. */
export function capacityOf(fs: Promising): Capacity {
  const { hsm, tables, writes, reservations } = fs;
  const { roomBytes, heldBytes } = shareOut(fs, reservations.promisedBytes);
  const freeBytes = Math.max(0, roomBytes - heldBytes);
  const totalBytes = hsm.disks.archivedBytes() + hsm.cache.unarchivedBytes + writes.sizeBytes + roomBytes;
  return {
    totalBytes,
    freeBytes,
    usedInodes: hsm.journal.failed ? tables.counters.namedInodes : tables.namedInodes(),
    freeInodes: creatableInodes(fs, freeBytes),
  };
}
