// Admits writes to the cache, and makes room for them.
import type { Logger } from 'pino';
import { sleep, type Clock } from '../../base/clock.js';
import { codeOf, Errno, messageOf } from '../../base/errors.js';
import { deferred, unlessAborted } from '../../base/waiting.js';
import { LibraryError } from '../../devices/library.js';
import type { Journal } from '../log/journal.js';
import type { Change, Watch } from '../room/watch.js';
import type { Evictor } from './evictor.js';
import type { CacheFiles } from './files.js';

/** Reclaiming starts above this share of the limit, so that writers seldom have to wait, and stops below the next. */
const START_SHARE = 0.92;
const STOP_SHARE = 0.85;
const MAX_UNSYNCED_FILES = 16;
const RETRY_MS = 2000;
/** Writers wait out an outage of the archive. Any other fault is theirs to hear of once it has come this often. */
const MOST_FAULTS = 3;

export interface SpaceOptions {
  readonly segmentBytes: number;
  readonly clock: Clock;
  readonly log: Logger;
  /** Archives about this much of the coldest data. False if there is none left. */
  readonly archiveColdest: (bytes: number, signal: AbortSignal) => Promise<boolean>;
}

/** Keeps the cache within its limit. Writers wait for room, and fail only when none can be made. */
export class Space {
  /** Why room could not be made, the last time that was tried. */
  problem: string | undefined;
  #refused = false;
  #faults = 0;
  #change = deferred();
  /** What each waiting writer needs. */
  readonly #wanted = new Set<{ readonly bytes: number }>();
  /** How often room has been given. */
  #grants = 0;
  #reclaiming: Promise<void> | undefined;
  #restUntilUs = 0;
  readonly #closing = new AbortController();

  constructor(
    private readonly journal: Journal,
    private readonly files: CacheFiles,
    private readonly evictor: Evictor,
    private readonly watch: Watch,
    private readonly options: SpaceOptions,
  ) {}

  get usedBytes(): number {
    return this.files.usedBytes + this.journal.writer.pendingBytes;
  }

  /** The configured limit, or less if the underlying disk is nearly full. */
  get limitBytes(): number {
    return this.watch.cacheLimitBytes;
  }

  /** True from when a writer was refused for want of room until there is some. */
  get refusing(): boolean {
    return this.#refused && this.usedBytes > this.limitBytes * STOP_SHARE - this.#leastRoomBytes();
  }

  /** Throws ENOSPC if a disk under the store is too full for a change to the tree. */
  assertRoom(demand: Change): void {
    // Names cannot wait for room as data does, so the cache makes way for the catalog in good time.
    if (demand === 'grow' && this.watch.squeezed && this.usedBytes > this.limitBytes) this.#reclaimIfRested();
    const refusal = this.watch.refusal(demand);
    if (refusal) throw refusal;
  }

  /** Whether `bytes` may be written now. */
  admits(bytes: number): boolean {
    const { usedBytes, limitBytes } = this;
    if (usedBytes + bytes > limitBytes * START_SHARE) this.#reclaimIfRested();
    const { backlog } = this.journal.writer;
    return this.#grant(usedBytes + bytes <= limitBytes && backlog < MAX_UNSYNCED_FILES && !this.watch.blockage());
  }

  /** Call it now and then. It sees to what changes unasked: disks that others fill or empty, and a mended archive. */
  review(): void {
    if (this.journal.failed || this.#closing.signal.aborted) return;
    this.watch.review();
    const { usedBytes, limitBytes } = this;
    const pressed = usedBytes > limitBytes * (this.problem ? STOP_SHARE : 1);
    if (!pressed && !this.#reclaiming && !this.refusing) [this.problem, this.#refused] = [undefined, false];
    else if (usedBytes > 0 && (pressed || this.problem || this.watch.squeezed) && !this.journal.readOnly)
      this.#reclaimIfRested();
  }

  /** Resolves when `admits(bytes)` has just held. Rejects with ENOSPC if no room can be made. */
  async waitFor(bytes: number, signal?: AbortSignal): Promise<void> {
    const waiter = { bytes };
    this.#wanted.add(waiter);
    try {
      this.watch.survey();
      while (!this.admits(bytes)) {
        this.journal.assertWritable();
        const blockage = this.watch.blockage();
        if (blockage) throw blockage;
        if (this.journal.writer.backlog >= MAX_UNSYNCED_FILES) {
          await unlessAborted(this.journal.sync(), signal);
        } else {
          this.#reclaim();
          await unlessAborted(this.#change.promise, signal);
        }
      }
    } finally {
      this.#wanted.delete(waiter);
    }
  }

  /**
   * Tries to make room for recalled data. It never waits for the archive, because its caller may be holding up the
   * only drive.
   */
  async tryFor(bytes: number): Promise<boolean> {
    if (this.journal.failed || this.watch.blockage()) return false;
    if (this.journal.writer.backlog >= MAX_UNSYNCED_FILES) await this.journal.sync();
    if (bytes > this.limitBytes && this.watch.squeezed) return false;
    if (this.usedBytes + bytes > this.limitBytes * START_SHARE) {
      await this.evictor.shrinkTo(this.limitBytes * STOP_SHARE - bytes, this.#closing.signal);
    }
    if (this.usedBytes + bytes > this.limitBytes && this.evictor.heldAhead.size > 0) {
      await this.evictor.shrinkTo(this.limitBytes * STOP_SHARE - bytes, this.#closing.signal, 'pressed');
    }
    return this.#grant(this.usedBytes + bytes <= this.limitBytes);
  }

  /** Lets waiting writers look again. */
  wake(error?: unknown): void {
    const change = this.#change;
    this.#change = deferred();
    if (error) change.reject(error);
    else change.resolve();
  }

  async close(): Promise<void> {
    this.#closing.abort(new Errno('EIO', 'The store is closing.'));
    this.wake(this.#closing.signal.reason);
    await this.#reclaiming;
  }

  #grant(fits: boolean): boolean {
    if (fits) this.#grants++;
    return fits;
  }

  /** Less room than this is not worth waking writers for. */
  #leastRoomBytes(): number {
    return Math.min(this.options.segmentBytes, this.limitBytes) / 4;
  }

  #reclaimIfRested(): void {
    if (this.options.clock.monotonicUs() >= this.#restUntilUs) this.#reclaim();
  }

  #reclaim(): void {
    if (this.#closing.signal.aborted) throw this.#closing.signal.reason;
    this.#reclaiming ??= this.#makeRoom().then(
      () => this.#finish(undefined),
      (error: unknown) => this.#finish(error),
    );
  }

  #finish(error: unknown): void {
    this.#reclaiming = undefined;
    this.problem = error ? messageOf(error) : undefined;
    this.#refused = error !== undefined && (this.#refused || this.#wanted.size > 0);
    if (error) this.#restUntilUs = this.options.clock.monotonicUs() + RETRY_MS * 1000;
    if (error && !this.#closing.signal.aborted) this.options.log.warn({ cause: this.problem }, 'the cache is full');
    this.wake(error);
  }

  async #makeRoom(): Promise<void> {
    const { archiveColdest, clock, log, segmentBytes } = this.options;
    const { signal } = this.#closing;
    // Writers who begin to wait meanwhile count too: success without room for them would only start this again.
    const wantedBytes = (): number => Math.max(0, ...[...this.#wanted].map(({ bytes }) => bytes));
    const goal = (): number => Math.min(this.limitBytes * STOP_SHARE, this.limitBytes - wantedBytes());
    // The caller may be in the middle of a change.
    await Promise.resolve();
    for (;;) {
      const grants = this.#grants;
      let archiveGaveUp = false;
      await this.evictor.shrinkTo(goal(), signal);
      this.watch.survey();
      if (this.usedBytes <= goal()) return;
      let cause = this.watch.shortage()?.message ?? 'what it holds is pinned';
      try {
        const batchBytes = Math.max(this.usedBytes - goal(), Math.min(this.limitBytes / 4, 16 * segmentBytes));
        const archived = await archiveColdest(batchBytes, signal);
        this.#faults = 0;
        if (archived) continue;
      } catch (error) {
        signal.throwIfAborted();
        cause = messageOf(error);
        this.journal.assertWritable();
        const outage = error instanceof LibraryError && error.fault === 'unreachable';
        archiveGaveUp = codeOf(error) === 'ENOSPC' || (!outage && ++this.#faults >= MOST_FAULTS);
        if (!archiveGaveUp) {
          this.problem = cause;
          log.warn({ cause }, 'cannot archive to make room in the cache; will try again');
          await sleep(clock, RETRY_MS, signal);
          continue;
        }
      }
      await this.evictor.shrinkTo(goal(), signal, this.#wanted.size > 0 ? 'urgent' : 'thorough');
      this.watch.survey();
      const neededBytes = Math.max(wantedBytes(), this.#leastRoomBytes());
      if (this.#wanted.size > 0 && this.usedBytes + neededBytes <= this.limitBytes) return;
      // Others took the room as it was made, which does not show that there is none.
      if (this.#wanted.size > 0 && !archiveGaveUp && this.#grants !== grants) continue;
      // Only a recall brings a head back, so heads go only for a waiting writer, or where pins leave them no room.
      const { liveBytes, unarchivedBytes } = this.files;
      const stuckBytes = this.#wanted.size > 0 ? this.usedBytes : archiveGaveUp ? 0 : liveBytes - unarchivedBytes;
      if (stuckBytes > goal() && (await this.evictor.shedHeads(stuckBytes - goal(), signal))) continue;
      throw new Errno('ENOSPC', `No room can be made in the cache: ${cause}`);
    }
  }
}
