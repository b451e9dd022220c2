// What the free space of the disks allows at present. It is asked at every write, so it looks only now and then.
import type { Clock } from '../../base/clock.js';
import type { Errno } from '../../base/errors.js';
import type { Volume } from '../../devices/volume/volume.js';
import type { CacheFiles } from '../cache/files.js';
import type { Journal } from '../log/journal.js';
import type { LibraryRoom } from './library-room.js';
import { isFull, type Room, type Standing } from './room.js';

const SURVEY_EVERY_US = 20_000;
const SHRINK_PAUSE_MS = 30;
/** The largest write that the kernel sends. A cache that its disk has made smaller than two of them takes no more. */
const WRITE_BYTES = 2 ** 20;

/** What is asked of a full disk. Each is refused earlier than the next, and pruning never is. */
export type Change = 'grow' | 'change' | 'delete';

function allows(standing: Standing, demand: Change): boolean {
  const { freeBytes, reserveBytes, floorBytes } = standing;
  if (!isFull(standing)) return true;
  return demand !== 'grow' && freeBytes >= Math.max(floorBytes, demand === 'change' ? reserveBytes / 2 : 0);
}

export class Watch {
  #limitBytes = 0;
  /** A store that is only being checked never commits, and must not be made to. */
  #committing = false;
  #full = new Map<Volume, Standing>();
  #shrinking = false;
  #surveyed = { file: -1, atUs: 0 };

  constructor(
    private readonly journal: Journal,
    private readonly files: CacheFiles,
    private readonly room: Room,
    private readonly libraries: LibraryRoom,
    private readonly options: { readonly limitBytes: number; readonly segmentBytes: number; readonly clock: Clock },
  ) {}

  /** The configured size of the cache, or less if its disk has no room for that. */
  get cacheLimitBytes(): number {
    this.#surveyIfDue();
    return this.#limitBytes;
  }

  /** Whether the disk keeps the cache below its configured size. */
  get squeezed(): boolean {
    return this.cacheLimitBytes < this.options.limitBytes;
  }

  /** Why the tree cannot be changed in this way, if it cannot. */
  refusal(demand: Change): Errno | undefined {
    if (this.#full.size > 0 && demand !== 'grow') this.#commitInTime();
    if (this.#full.size > 0) this.survey();
    else this.#surveyIfDue();
    for (const [volume, standing] of this.#full) {
      if (!allows(standing, demand)) return this.room.fullError(volume, standing);
    }
    return this.#stall();
  }

  /** Why no data can be written, however much the cache gives up. */
  blockage(): Errno | undefined {
    const { catalog, cache } = this.room;
    const standing = catalog !== cache && catalog && this.#full.get(catalog);
    return standing ? this.room.fullError(catalog, standing) : this.#stall();
  }

  /** Set if the disk leaves the cache too small to be of use. */
  shortage(): Errno | undefined {
    const leastBytes = Math.min(2 * WRITE_BYTES, this.options.segmentBytes, this.options.limitBytes);
    return this.cacheLimitBytes < leastBytes ? this.room.fullError(this.room.cache) : undefined;
  }

  /** A sentence for each disk that is full. */
  fullDisks(): string[] {
    this.libraries.recount();
    this.survey();
    const { room, libraries, options } = this;
    const full = new Set(this.#full.keys());
    if (this.shortage() || this.#stall()) full.add(room.cache);
    for (const volume of room.libraries.values()) {
      const nextBytes = Math.min(options.segmentBytes, Math.max(WRITE_BYTES, this.files.unarchivedBytes));
      if (libraries.copiesOn(volume) > 0 && libraries.forData(volume) < nextBytes) full.add(volume);
    }
    return [...full].map((volume) => room.fullError(volume).message);
  }

  /** Call it after each commit of the catalog, once the emptied log files are gone. */
  afterCommit(): void {
    this.#committing = true;
    this.room.refill();
    this.libraries.recount();
    this.survey();
    if (this.room.isCatalogSlack) this.#shrinkSoon();
  }

  /** Makes reserves whole again. A store that may not write to its libraries puts none there. */
  review(): void {
    this.afterCommit();
    if (this.journal.readOnly) return;
    this.room.refill(this.room.libraries.values());
    if (this.room.shrinkCatalog()) void this.journal.commitCatalog();
  }

  survey(): void {
    const { room, libraries, files, journal, options } = this;
    const wasFull = this.#full.size > 0;
    const standings = room.own.map((volume) => [volume, room.standing(volume)] as const);
    this.#full = new Map(standings.filter(([, standing]) => isFull(standing)));
    if (wasFull && this.#full.size === 0) room.refill();
    for (const [volume, standing] of standings) {
      // The longer a commit waits, the more room it takes.
      if (this.#committing && room.recordBytes > 0 && standing.commitBytes > standing.freeBytes / 2)
        void journal.commitCatalog();
      if (volume !== room.cache) continue;
      const ownBytes = files.usedBytes + room.cacheGrowth(standing);
      // On a disk that it shares with a library, the cache takes only as much as the library has room to archive.
      const copies = libraries.copiesOn(volume);
      const sharedBytes =
        copies > 0 ? (files.usedBytes + libraries.forData(volume, standing)) / (1 + copies) : Infinity;
      this.#limitBytes = Math.floor(Math.max(0, Math.min(options.limitBytes, ownBytes, sharedBytes)));
    }
    this.#surveyed = { file: journal.writer.position.file, atUs: options.clock.monotonicUs() };
  }

  /** Each step ends in a commit, which starts the next. */
  #shrinkSoon(): void {
    const { room, journal } = this;
    if (this.#shrinking) return;
    this.#shrinking = true;
    journal.after(SHRINK_PAUSE_MS, () => {
      this.#shrinking = false;
      if (!journal.failed && !journal.readOnly && room.shrinkCatalog()) void journal.commitCatalog();
    });
  }

  /** A run of deletions would outpace a commit that it did not wait for, and use up the room that the commit needs. */
  #commitInTime(): void {
    const { room, journal } = this;
    if (!room.catalog || !this.#committing || room.recordBytes === 0 || journal.failed) return;
    const { commitBytes, freeBytes } = room.standing(room.catalog);
    if (commitBytes > freeBytes / 3) journal.commitCatalogSoon();
  }

  #surveyIfDue(): void {
    const { file, atUs } = this.#surveyed;
    const old = this.options.clock.monotonicUs() - atUs >= SURVEY_EVERY_US;
    if (old || file !== this.journal.writer.position.file) this.survey();
  }

  /** The open frame is in memory only, and must not grow without bound. */
  #stall(): Errno | undefined {
    const { journal, room } = this;
    if (journal.writer.stalled && !journal.failed) journal.flush();
    return journal.writer.stalled ? room.fullError(room.cache) : undefined;
  }
}
