import type { Logger } from 'pino';
import { sleep, type Clock } from '../../devices/clock.js';
import type { Directory } from '../../devices/directory.js';
import { codeOf, Errno, messageOf } from '../../devices/errors.js';
import type { Journal } from '../log/journal.js';
import { deferred, unlessAborted } from '../waiting.js';
import type { Evictor } from './evictor.js';
import type { CacheFiles } from './files.js';

/** Reclaiming starts above this share of the limit, so that writers seldom have to wait, and stops below the next. */
const START_SHARE = 0.92;
const STOP_SHARE = 0.85;
/** Left free on the underlying disk, for the catalog and for deletions. */
const DISK_RESERVE_BYTES = 32 * 2 ** 20;
const MAX_UNSYNCED_SEGMENTS = 16;
const RETRY_MS = 2000;

export interface SpaceOptions {
  readonly limitBytes: number;
  readonly segmentBytes: number;
  readonly directory: Directory;
  readonly clock: Clock;
  readonly log: Logger;
  /** Archives about this much of the coldest data. False if there is none left. */
  readonly archiveColdest: (bytes: number, signal: AbortSignal) => Promise<boolean>;
}

/** Keeps the cache within its limit. Writers wait for room, and fail only when none can be made. */
export class Space {
  /** Why room could not be made, the last time that was tried. */
  problem: string | undefined;
  #limitBytes: number;
  #surveyedAtSegment = 0;
  #diskIsFull = false;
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
    private readonly options: SpaceOptions,
  ) {
    this.#limitBytes = options.limitBytes;
    journal.on('checkpoint', () => this.#survey());
  }

  get usedBytes(): number {
    return this.files.usedBytes + this.journal.writer.pendingBytes;
  }

  /** The configured limit, or less if the underlying disk is nearly full. */
  get limitBytes(): number {
    if (this.#surveyedAtSegment !== this.journal.writer.position.segment) this.#survey();
    return this.#limitBytes;
  }

  /** True when so little of the underlying disk is free that only deleting should go on. */
  get diskIsFull(): boolean {
    if (this.#diskIsFull) this.#survey();
    return this.#diskIsFull;
  }

  /** Whether `bytes` may be written now. */
  admits(bytes: number): boolean {
    const { usedBytes, limitBytes } = this;
    if (usedBytes + bytes > limitBytes * START_SHARE && this.options.clock.nowUs() >= this.#restUntilUs)
      this.#reclaim();
    return this.#grant(usedBytes + bytes <= limitBytes && this.journal.writer.backlog < MAX_UNSYNCED_SEGMENTS);
  }

  /** Resolves when `admits(bytes)` has just held. Rejects with ENOSPC if no room can be made. */
  async waitFor(bytes: number, signal?: AbortSignal): Promise<void> {
    const waiter = { bytes };
    this.#wanted.add(waiter);
    try {
      this.#survey();
      while (!this.admits(bytes)) {
        this.journal.assertWritable();
        if (this.journal.writer.backlog >= MAX_UNSYNCED_SEGMENTS) {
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
    if (this.journal.failed) return false;
    if (this.journal.writer.backlog >= MAX_UNSYNCED_SEGMENTS) await this.journal.sync();
    if (this.usedBytes + bytes > this.limitBytes * START_SHARE) {
      await this.evictor.shrinkTo(this.limitBytes * STOP_SHARE - bytes, this.#closing.signal);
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

  #survey(): void {
    const { directory, limitBytes, segmentBytes } = this.options;
    const freeBytes = directory.freeBytes();
    const spareBytes = freeBytes - DISK_RESERVE_BYTES - segmentBytes;
    this.#diskIsFull = freeBytes < DISK_RESERVE_BYTES * 0.75;
    this.#limitBytes = Math.max(0, Math.min(limitBytes, this.files.usedBytes + spareBytes));
    this.#surveyedAtSegment = this.journal.writer.position.segment;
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
    if (error) this.#restUntilUs = this.options.clock.nowUs() + RETRY_MS * 1000;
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
      let archiveIsFull = false;
      await this.evictor.shrinkTo(goal(), signal);
      this.#survey();
      if (this.usedBytes <= goal()) return;
      let cause = 'what it holds is pinned, or the disk under it is full';
      try {
        const batchBytes = Math.max(this.usedBytes - goal(), Math.min(this.limitBytes / 4, 16 * segmentBytes));
        if (await archiveColdest(batchBytes, signal)) continue;
      } catch (error) {
        signal.throwIfAborted();
        cause = messageOf(error);
        archiveIsFull = codeOf(error) === 'ENOSPC';
        if (!archiveIsFull) {
          this.journal.assertWritable();
          this.problem = cause;
          log.warn({ cause }, 'cannot archive to make room in the cache; will try again');
          await sleep(clock, RETRY_MS, signal);
          continue;
        }
      }
      await this.evictor.shrinkTo(goal(), signal, this.#wanted.size > 0 ? 'urgent' : 'thorough');
      if (this.#wanted.size > 0 && this.usedBytes + Math.max(wantedBytes(), segmentBytes / 4) <= this.limitBytes)
        return;
      // Others took the room as it was made, which does not show that there is none.
      if (this.#wanted.size > 0 && !archiveIsFull && this.#grants !== grants) continue;
      throw new Errno('ENOSPC', `No room can be made in the cache: ${cause}`);
    }
  }
}
