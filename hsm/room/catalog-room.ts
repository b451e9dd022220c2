// SQLite answers a full disk by rolling its transaction back, so the room for a commit is secured before it begins.
import type { Catalog } from '../../devices/catalog/catalog.js';
import { allocate } from '../../devices/volume/allocate.js';
import { isFullDisk, type Volume } from '../../devices/volume/volume.js';

/** SQLite keeps no more changed pages than this in memory; the rest are in the write-ahead log already. */
export const MOST_COMMIT_BYTES = 66 * 2 ** 20;
/** A page with its header in the write-ahead log. */
const FRAME_BYTES = 4096 + 24;
/** SQLite does not say how many pages have changed. A row is in a table and up to three indexes. */
const PAGES_PER_ROW = 4;
const SPARE_PAGES = 32;
/** For the index of the write-ahead log and the sums of the pages, which grow with it. */
const BESIDE_BYTES = 256 * 1024;
const [LEAST_SHRUNK_PAGES, MOST_SHRUNK_PAGES] = [16, 1024];
/** On a disk with room, unused pages stay for the next rows unless they are more than this. */
const SLACK = { pages: 1024, share: 1 / 32 };

interface Measure {
  readonly changes: number;
  readonly pages: number;
  readonly freePages: number;
}

export class CatalogRoom {
  #committed: Measure;

  constructor(
    private readonly catalog: Catalog,
    private readonly volume: Volume,
  ) {
    this.#committed = { ...this.#measure(), changes: 0 };
  }

  /**
   * The catalog's size, how much it has grown since the last commit, and the most that the next commit writes.
   * `recordBytes` is the size of the records that were applied meanwhile.
   */
  outlook(recordBytes: number): Record<'sizeBytes' | 'growthBytes' | 'commitBytes', number> {
    const [now, then] = [this.#measure(), this.#committed];
    const moved = Math.abs(now.pages - then.pages) + Math.abs(now.freePages - then.freePages);
    const touched = PAGES_PER_ROW * (now.changes - then.changes + moved) + (2 * recordBytes) / FRAME_BYTES;
    const pages = touched === 0 ? 0 : Math.min(touched, now.pages) + SPARE_PAGES;
    return {
      sizeBytes: now.pages * FRAME_BYTES,
      growthBytes: Math.max(0, now.pages - then.pages) * FRAME_BYTES + recordBytes,
      commitBytes: Math.min(MOST_COMMIT_BYTES, Math.ceil(pages) * FRAME_BYTES),
    };
  }

  /** Commits, unless the disk has no room for that. Then the transaction stays open, and it returns false. */
  commit(recordBytes: number, tight: boolean): boolean {
    const { commitBytes, sizeBytes } = this.outlook(recordBytes);
    if (commitBytes > 0 && !this.#secure(commitBytes)) return false;
    const takeBack = this.volume.lend(commitBytes > 0 ? BESIDE_BYTES + sizeBytes / 128 : 0);
    try {
      this.catalog.commit();
    } finally {
      takeBack();
    }
    if (tight && this.catalog.walBytes() > 0) this.#trim();
    this.#committed = this.#measure();
    return true;
  }

  /** Whether the last commit left more pages unused than are worth keeping, as shipping many records or a prune does. */
  get isSlack(): boolean {
    const { pages, freePages } = this.#committed;
    return freePages > Math.max(SLACK.pages, pages * SLACK.share);
  }

  /** Has the next commit give some unused pages back to the disk. False if there are none, or no room to move them. */
  shrink(freeBytes: number): boolean {
    const movable = Math.floor(freeBytes / (4 * PAGES_PER_ROW * FRAME_BYTES)) - SPARE_PAGES;
    const pages = Math.min(this.#measure().freePages, movable, MOST_SHRUNK_PAGES);
    if (pages < LEAST_SHRUNK_PAGES) return false;
    this.catalog.exec(`PRAGMA incremental_vacuum(${pages})`);
    return true;
  }

  /** Gives the room of the write-ahead log back to the disk, unless a reader needs it. */
  #trim(): void {
    try {
      this.volume.insist(() => this.catalog.trimWal());
    } catch (error) {
      if (!isFullDisk(error)) throw error;
    }
  }

  // Closing another handle on the catalog itself would drop SQLite's locks, but it holds none on this file.
  #secure(bytes: number): boolean {
    const path = `${this.catalog.path}-wal`;
    const endBytes = this.catalog.walBytes() + bytes;
    let result = allocate(path, endBytes, true);
    if (result === 'full') {
      const takeBack = this.volume.lend(bytes + BESIDE_BYTES);
      result = allocate(path, endBytes, true);
      takeBack();
    }
    return result === 'unable' ? this.volume.look().freeBytes >= bytes + BESIDE_BYTES : result === 'done';
  }

  #measure(): Measure {
    const value = (sql: string): number => this.catalog.value(sql) ?? 0;
    return {
      changes: this.catalog.changedRows(),
      pages: value('PRAGMA page_count'),
      freePages: value('PRAGMA freelist_count'),
    };
  }
}
