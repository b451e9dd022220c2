// The figures for `df`.
import { isOnline } from '../hsm/archive/cartridges.js';
import type { Hsm } from '../hsm/hsm.js';
import { archiveRoom } from '../hsm/room/archive-room.js';
import { isFull } from '../hsm/room/room.js';
import type { FileSystem } from './file-system.js';

const MOST_FREE_INODES = 2 ** 31;
/** What an empty file takes of the catalog's disk, with its share of the reserve and of the log. */
const INODE_BYTES = 2048;

export interface Capacity {
  readonly totalBytes: number;
  readonly freeBytes: number;
  readonly usedInodes: number;
  readonly freeInodes: number;
}

/** How much more data would fit, in the archive and the cache together. */
export function storableBytes(hsm: Hsm): number {
  const { room, libraryRoom, watch, space, files, options } = hsm;
  libraryRoom.recount();
  watch.survey();
  if (watch.blockage() || watch.shortage()) return 0;
  const { limitBytes, usedBytes } = space;
  if (space.refusing) return Math.max(0, limitBytes - usedBytes - hsm.maxSliceBytes);
  // On a disk that it shares with the cache, a library gets the room that the cache gives up.
  const sharedBytes = files.usedBytes + libraryRoom.forData(room.cache);
  const forArchive = archiveRoom(hsm, (volume) => (volume === room.cache ? sharedBytes : libraryRoom.forData(volume)));
  const copies = libraryRoom.copiesOn(room.cache);
  const leftBytes = copies > 0 ? (sharedBytes - copies * forArchive) / (1 + copies) : Infinity;
  const forCache = Math.max(0, Math.min(options.limitBytes, limitBytes, leftBytes));
  return Math.max(0, Math.floor(forArchive + forCache - files.unarchivedBytes - hsm.journal.writer.pendingBytes));
}

function creatableInodes({ room }: Hsm): number {
  const standings = room.own.map((volume) => room.standing(volume));
  if (standings.some(isFull)) return 0;
  const leastBytes = Math.min(...standings.map(({ spareBytes }) => spareBytes));
  return Math.min(MOST_FREE_INODES, Math.ceil(leastBytes / INODE_BYTES));
}

/** What is stored, history included and counted once, and how much more would fit. */
export function capacityOf({ hsm, tables, options, writes }: FileSystem): Capacity {
  const pools = new Set(options.target.flat());
  const holding = hsm.cartridges
    .all()
    .filter((cartridge) => isOnline(cartridge) && hsm.map.cartridge(cartridge.label).state !== 'retired');
  const archivedBytes = holding.reduce(
    (sum, { pool, usedBytes }) => sum + usedBytes / (pools.has(pool) ? options.target.length : 1),
    0,
  );
  const freeBytes = Math.max(0, storableBytes(hsm) - writes.sizeBytes);
  const totalBytes = archivedBytes + hsm.files.unarchivedBytes + writes.sizeBytes + freeBytes;
  return { totalBytes, freeBytes, usedInodes: tables.counters.nextIno - 1, freeInodes: creatableInodes(hsm) };
}
