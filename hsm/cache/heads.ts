// Keeps the starts of files on disk when they are released, within a share of the cache.
import { lastOf } from '../../base/assert.js';
import type { Basis } from '../basis.js';
import { runningSums } from '../checksum.js';
import type { HsmOp } from '../ops.js';
import type { Slice } from '../slice-map.js';
import { footprint } from './files.js';
import { HEAD_BASE } from './head-map.js';

/** Heads together take at most this much of the cache's limit. */
const HEAD_SHARE = 0.25;
const HEADS_PER_STEP = 512;
const WARN_EVERY_US = 3600e6;

/** A head is never the only copy that counts, so any of them may be dropped at any time. */
export class Heads {
  /** Bytes of heads written since the cleaner last gave back the room of their slices. */
  unpaidBytes = 0;
  #lookedThrough = 0;
  #warnedUs = -Infinity;

  constructor(
    private readonly basis: Basis,
    private readonly limitBytes: () => number,
  ) {}

  /** How much of each file is kept. */
  get keepBytes(): number {
    return this.basis.options.keepHeadBytes ?? 0;
  }

  get bytes(): number {
    return this.basis.slices.headBytes;
  }

  /** By how much heads are over their share, after a change of the settings. */
  get excessBytes(): number {
    return this.bytes - (this.keepBytes > 0 ? this.basis.options.limitBytes * HEAD_SHARE : 0);
  }

  /** A cache that holds no more than this has room for the heads of another log file. */
  get comfortableBytes(): number {
    return this.limitBytes() - this.basis.options.segmentBytes;
  }

  /** Whether the cleaner must run before more heads are written. */
  get crowding(): boolean {
    return this.unpaidBytes >= this.basis.options.segmentBytes / 4 && this.#usedBytes > this.comfortableBytes;
  }

  /** Copies the part of a slice that is the start of a file. The slice is about to leave the disk. */
  keep(slice: Slice): void {
    const { advisor, slices, disk, room, options } = this.basis;
    const length = this.keepBytes > 0 ? Math.min(slice.length, advisor.headBytes(slice.id, this.keepBytes)) : 0;
    if (length <= (slices.headOf(slice.id)?.length ?? 0)) return;
    if (this.bytes + footprint(length) > this.limitBytes() * HEAD_SHARE) {
      return this.#warn('heads have their whole share of the cache');
    }
    const overdrawn = this.#usedBytes > this.limitBytes() && this.unpaidBytes > 2 * options.segmentBytes;
    if (overdrawn || !room.canMove(length)) return this.#warn('the cache has no room');
    const bytes = Buffer.allocUnsafe(length);
    if (!disk.read(slice, 0, bytes)) return;
    disk.putHead({ id: slice.id, bytes, sums: runningSums(bytes) });
    this.unpaidBytes += footprint(length);
  }

  /** Once their share is nearly full, each call looks through some more heads for those that start no file any more. */
  dropStale(): void {
    const { advisor, slices, options } = this.basis;
    if (this.bytes === 0 || this.bytes + options.segmentBytes < this.limitBytes() * HEAD_SHARE) return;
    const page = slices.headed(this.#lookedThrough, HEADS_PER_STEP).map(([slice]) => slice);
    this.#lookedThrough = page.length < HEADS_PER_STEP ? 0 : lastOf(page);
    this.#drop(page.filter((slice) => advisor.headBytes(slice, this.keepBytes) === 0));
  }

  /** Drops this much, the heads of the oldest data first. False if there was nothing to drop. */
  async shed(bytes: number): Promise<boolean> {
    const { slices, options } = this.basis;
    const [before, goalBytes] = [this.bytes, Math.max(0, this.bytes - bytes)];
    while (this.bytes > goalBytes) {
      let left = this.bytes - goalBytes;
      const doomed = slices.headed(0, HEADS_PER_STEP).filter(([, length]) => {
        const wanted = left > 0;
        left -= footprint(length);
        return wanted;
      });
      if (doomed.length === 0) break;
      this.#drop(doomed.map(([slice]) => slice));
      await options.clock.breathe();
    }
    if (this.bytes >= before) return false;
    options.log.warn({ bytes: before - this.bytes }, 'dropped the heads of some released files to make room');
    return true;
  }

  get #usedBytes(): number {
    return this.basis.files.usedBytes + this.basis.journal.writer.pendingBytes;
  }

  #drop(slices: readonly number[]): void {
    if (slices.length === 0) return;
    this.basis.journal.commitLocal([['evict', slices.map((slice) => HEAD_BASE + slice)] satisfies HsmOp]);
    this.basis.journal.noteBulk(slices.length);
  }

  #warn(cause: string): void {
    const { clock, log } = this.basis.options;
    if (clock.monotonicUs() - this.#warnedUs < WARN_EVERY_US) return;
    this.#warnedUs = clock.monotonicUs();
    log.warn({ cause }, 'files are released without their heads; raise cache.size or lower cache.keep_head');
  }
}
