// The room on the disks under the cache, the catalog and the libraries.
import { isOnline } from '../archive/cartridges.js';
import type { Parts } from '../parts.js';
import { archiveRoom } from '../room/archive-room.js';
import { isFull } from '../room/room.js';
import type { Change } from '../room/watch.js';

/** The cleaner leaves up to a tenth of the cache dead. */
const CACHE_SHARE = 0.9;

export class Disks {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Throws ENOSPC if a disk under the store is too full for a change to the tree. */
  assertRoom(demand: Change): void {
    this.#parts.space.assertRoom(demand);
  }

  /** Call it now and then. It sees to what changes unasked: disks that others fill or empty, and a mended archive. */
  review(): void {
    this.#parts.space.review();
  }

  /** A sentence for each disk that is full. */
  problems(): string[] {
    return this.#parts.watch.fullDisks();
  }

  /** How much more data would fit, in the archive and the cache together. */
  storableBytes(): number {
    const parts = this.#parts;
    const { room, libraryRoom, watch, space, files, options } = parts;
    libraryRoom.recount();
    watch.survey();
    if (watch.blockage() || watch.shortage()) return 0;
    const { limitBytes, usedBytes } = space;
    if (space.refusing) return Math.max(0, limitBytes - usedBytes - parts.maxSliceBytes);
    // On a disk that it shares with the cache, a library gets the room that the cache gives up.
    const sharedBytes = files.usedBytes + libraryRoom.forData(room.cache);
    const forArchive = archiveRoom(parts, (volume) =>
      volume === room.cache ? sharedBytes : libraryRoom.forData(volume),
    );
    const copies = libraryRoom.copiesOn(room.cache);
    const leftBytes = copies > 0 ? (sharedBytes - copies * forArchive) / (1 + copies) : Infinity;
    const forCache = Math.max(
      0,
      CACHE_SHARE * Math.min(options.limitBytes, limitBytes, leftBytes) - parts.maxSliceBytes,
    );
    return Math.max(0, Math.floor(forArchive + forCache - files.unarchivedBytes - parts.journal.writer.pendingBytes));
  }

  /** What the archive holds, with each segment counted once. */
  archivedBytes(): number {
    const {
      cartridges,
      map,
      options: { target },
    } = this.#parts;
    const pools = new Set(target.flat());
    return cartridges
      .all()
      .filter((cartridge) => isOnline(cartridge) && map.cartridge(cartridge.label).state !== 'retired')
      .reduce((sum, { pool, usedBytes }) => sum + usedBytes / (pools.has(pool) ? target.length : 1), 0);
  }

  /** What is free beyond the reserve of the catalog's disk. Undefined if that disk is not known. */
  catalogSpareBytes(): number | undefined {
    const { room } = this.#parts;
    return room.catalog && room.standing(room.catalog).spareBytes;
  }

  /** The same for the fuller of the catalog's disk and the cache's, or 0 if one is full. */
  leastSpareBytes(): number {
    const { room } = this.#parts;
    const standings = room.own.map((volume) => room.standing(volume));
    return standings.some(isFull) ? 0 : Math.min(...standings.map(({ spareBytes }) => spareBytes));
  }
}
