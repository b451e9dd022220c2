// The cleaner of the log.
import type { Clock } from '../../base/clock.js';
import type { Journal } from '../log/journal.js';
import type { Room } from '../room/room.js';
import type { SliceMap } from '../slice-map.js';
import type { Disk } from './disk.js';
import type { CacheFile, CacheFiles } from './files.js';
import { cleaningOrder } from './ranking.js';

const SLICES_PER_BREATH = 64;

/** Turns dead bytes in the cache into free space, by moving what is live to the head of the log. */
export class Cleaner {
  constructor(
    private readonly journal: Journal,
    private readonly files: CacheFiles,
    private readonly slices: SliceMap,
    private readonly disk: Disk,
    private readonly room: Room,
    private readonly clock: Clock,
    private readonly segmentBytes: number,
  ) {}

  /** Cleans log files no fuller than `maxUtilisation` until the cache takes at most `goalBytes`. */
  async clean(maxUtilisation: number, goalBytes: number, signal?: AbortSignal): Promise<void> {
    this.journal.flush();
    const open = this.files.all().find((file) => file.id === this.journal.writer.position.file);
    if (open && open.live <= open.size * maxUtilisation) this.journal.seal();
    // A log file is deleted only after a commit of the catalog, when the moves that emptied it are durable.
    await this.journal.commitCatalog();

    const sealed = this.files.all().filter((file) => file.id < this.journal.writer.position.file);
    let emptiedBytes = 0;
    let movedBytes = 0;
    for (const file of cleaningOrder(sealed, maxUtilisation, (candidate) => this.files.age(candidate))) {
      if (this.files.usedBytes - emptiedBytes <= goalBytes) break;
      signal?.throwIfAborted();
      if (!this.room.canMove(file.live)) continue;
      movedBytes += file.live;
      await this.#empty(file);
      if (file.live === 0) emptiedBytes += file.size;
      if (movedBytes >= this.segmentBytes / 2) {
        await this.journal.commitCatalog();
        emptiedBytes = movedBytes = 0;
      }
    }
    if (movedBytes > 0) await this.journal.commitCatalog();
  }

  /** Moves all that it can out of the log files before this one, however full they are. */
  async emptyBelow(id: number, signal?: AbortSignal): Promise<void> {
    await this.journal.commitCatalog();
    for (const file of this.files.all().filter((some) => some.id < id)) {
      signal?.throwIfAborted();
      if (!this.room.canMove(file.live)) continue;
      await this.#empty(file);
      await this.journal.commitCatalog();
    }
  }

  async #empty(file: CacheFile): Promise<void> {
    let count = 0;
    for (const id of this.slices.inFile(file.id)) {
      const slice = this.slices.get(id);
      if (slice?.disk?.file !== file.id || slice.disk.damaged) continue;
      const loaded = await this.disk.load(slice);
      if (this.journal.writer.stalled) return;
      // It may have been released or forgotten during the read.
      if (loaded && this.slices.get(id)?.disk?.file === file.id) this.disk.put(loaded);
      this.journal.noteBulk(1);
      if (++count % SLICES_PER_BREATH === 0) await this.clock.breathe();
    }
    if (file.reused && this.journal.writer.position.offset > 0) {
      this.files.touch(this.journal.writer.position.file, true);
    }
  }
}
