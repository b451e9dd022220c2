// Commits records, syncs the log, and commits the catalog after it.
import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../base/clock.js';
import { Errno, messageOf } from '../../base/errors.js';
import { deferred, type Deferred } from '../../base/waiting.js';
import { CatalogDamage, type Catalog } from '../../devices/catalog/catalog.js';
import { requireCurrentCatalog } from '../gate/torn-tail.js';
import type { Room } from '../room/room.js';
import { Timekeeper } from '../time/timekeeper.js';
import { Variables } from '../variables.js';
import { args, type Op, type OpOf } from './op.js';
import { Outbox } from './outbox.js';
import { encode, OpTable, whole, type LogRecord } from './record.js';
import type { Recovery } from './recovered.js';
import { rollForward, settleLog } from './recovery.js';
import {
  fromStoredPosition,
  LogWriter,
  toStoredPosition,
  type LogOptions,
  type LogPosition,
  type StoredPosition,
} from './writer.js';

const FRAME_BYTES = 256 * 1024;
const FLUSH_MS = 100;
const COMMIT_MS = 2000;
// These two bound the work of recovery.
const COMMIT_RECORDS = 40_000;
const START: LogPosition = { file: 1, offset: 0, sequence: 1 };
const COMMIT_FILES = 64;
/** A commit of the catalog holds up every caller, for a time that grows with what was changed. */
const COMMIT_BULK_SLICES = 8192;

/** Each log file begins by naming the record before it, so that a repair can tell whether any are missing between. */
export const followsShapes = { follows: args({ timeUs: whole }) };
export type FollowsOp = OpOf<typeof followsShapes>;

export interface JournalOptions extends LogOptions {
  readonly catalog: Catalog;
  readonly clock: Clock;
  readonly log: Logger;
  readonly room: Room;
  /** The records come from the archive, so they need not go there. */
  readonly replica: boolean;
}

interface JournalEvents {
  /** Commit whatever is being held back: another record, a sync or a look at the past comes next. */
  settle: [];
  /** Write state held in memory to the catalog: it is about to be committed. */
  save: [];
  /** The catalog on disk now equals the present state. */
  committed: [];
  /** The shared tables were replaced: forget what was cached from them. */
  reload: [];
  /** No more changes are accepted. */
  readOnly: [reason: string];
}

/** The one way in which the store changes: a record is appended to the log and applied to the catalog. */
export class Journal extends EventEmitter<JournalEvents> {
  readonly ops = new OpTable();
  readonly outbox: Outbox;
  readonly time: Timekeeper;
  readonly #covered: Variables<StoredPosition>;
  readonly #time: Variables<{ lastRecordUs: number }>;
  #writer: LogWriter;
  #closing = false;
  #readOnly: string | undefined;
  #failure: Errno | undefined;
  #flushTimer: Cancel | undefined;
  #commitTimer: Cancel | undefined;
  #uncovered = 0;
  #bulkSlices = 0;
  #begunFile = 0;
  #nextRound: { synced: Deferred<void>; committed?: Deferred<void> } | undefined;
  #rounds: Promise<void> | undefined;

  constructor(private readonly options: JournalOptions) {
    super();
    this.setMaxListeners(0);
    this.outbox = new Outbox(options.catalog);
    this.#covered = new Variables(options.catalog, 'local_counters', toStoredPosition(START));
    this.#time = new Variables(options.catalog, 'counters', { lastRecordUs: 0 });
    this.time = new Timekeeper(options, this.ops);
    this.#writer = new LogWriter(options, this.#coveredPosition);
    this.ops.define(followsShapes, { follows: () => undefined });
    this.on('reload', () => this.#time.load());
    this.on('reload', () => this.time.reload());
    // Damage is seen to in `start`, where what was accepted is still synced.
    options.catalog.onLateFailure((error) => error instanceof CatalogDamage || this.#fail(error));
  }

  get lastRecordUs(): number {
    return this.#time.values.lastRecordUs;
  }

  /** Why changes are refused, if they are. */
  get readOnly(): string | undefined {
    return this.#readOnly;
  }

  /** True once not even local records can be written. */
  get failed(): boolean {
    return this.#failure !== undefined;
  }

  get writer(): Pick<LogWriter, 'position' | 'pendingBytes' | 'backlog' | 'stalled' | 'readPending'> {
    return this.#writer;
  }

  /** Applies what the log holds beyond the catalog, in memory only. Call it once every op is defined. */
  rollForward(): Recovery {
    const source = { ...this.options, ops: this.ops };
    const recovery = rollForward(source, this.#coveredPosition, (record) => this.#apply(record));
    source.catalog.writeHeld();
    requireCurrentCatalog(source.catalog.path, source.directory, recovery);
    return recovery;
  }

  /** Makes a roll-forward durable and opens the log for writing. */
  start(recovery: Recovery): void {
    settleLog(this.options.directory, recovery);
    this.#writer = new LogWriter(this.options, recovery.next);
    // Frames that follow a torn one are safe only once the catalog has passed it.
    if (!this.#saveAndCommit()) this.#fail(this.#noRoom());
    // Damage is met in the middle of a query. The log is sound, so what was accepted until then is still synced.
    this.options.catalog.onDamage((damage) =>
      this.after(0, () => {
        this.freeze(damage.message);
        void this.commitCatalog();
      }),
    );
  }

  /** A tick later than any given out before, whatever the wall clock does. `time.eras` has its wall time. */
  stamp(): number {
    return this.time.tick(this.lastRecordUs);
  }

  /** Microseconds that this store has seen pass, over all its mounts. No clock can set it ahead. */
  seenUs(): number {
    return this.time.seenUs();
  }

  /** Commits all that is being held back, and returns the present as an instant that can no longer change. */
  settle(): number {
    this.emit('settle');
    return this.stamp();
  }

  assertWritable(): void {
    if (this.#readOnly) throw new Errno('EROFS', `The store is read-only: ${this.#readOnly}`);
  }

  /** Returns the record's time, which must be later than the last record's if it is given. */
  commit(ops: readonly Op[], uid = 0, timeUs = this.settle()): number {
    this.assertWritable();
    this.#append([timeUs, uid, this.time.eras.allRecorded ? ops : [...this.time.dueOps(), ...ops]]);
    this.#cutFrame();
    return timeUs;
  }

  commitLocal(ops: readonly Op[]): void {
    this.#append([0, 0, ops]);
    this.#cutFrame();
  }

  /** Applies a record that came from the archive, even if the store is frozen. */
  replay(record: LogRecord): void {
    this.time.adopt();
    this.#append(record, true);
    this.#cutFrame();
  }

  /**
   * Adds bytes to the log, with a local record that says where. Unless this is the `last` step of a change, the
   * caller's next commit lands in the same frame, so that a crash keeps both or neither.
   */
  commitData(bytes: Buffer, describe: (file: number, offset: number) => readonly Op[], last: boolean): void {
    this.#guard(() => {
      if (this.#writer.wouldOverflow(bytes.length)) this.seal();
      this.#append([0, 0, describe(this.#writer.position.file, this.#writer.addData(bytes))]);
    });
    if (last) this.#cutFrame();
  }

  /** Hands the open frame to the operating system, from where it can be read back, unless the disk is full. */
  flush(): void {
    this.#guard(() => this.#writer.flush());
  }

  /** Ends the open log file and starts to sync it. */
  seal(): void {
    this.#guard(() => this.#writer.seal());
    void this.#request(this.#writer.position.file - this.#coveredPosition.file >= COMMIT_FILES);
  }

  /**
   * Resolves when everything committed so far is on stable storage. Callers that overlap share one sync. ENOSPC is no
   * failure of the store: what could not be written stays in memory, and is written once there is room.
   */
  sync(): Promise<void> {
    return this.#request(false);
  }

  /** As `sync`, but on this thread if no other sync is under way, which spares a lone caller two thread switches. */
  syncSoon(): Promise<void> | undefined {
    if (this.#rounds) return this.sync();
    if (!this.#guard(() => this.#syncNow())) throw this.#noRoom();
    return undefined;
  }

  /** Syncs the log and then commits the catalog. */
  commitCatalog(): Promise<void> {
    return this.#request(true);
  }

  /** Counts the slices that work in the background has moved, so that they are committed a few at a time. */
  noteBulk(slices: number): void {
    this.#bulkSlices += slices;
    if (this.#bulkSlices < COMMIT_BULK_SLICES) return;
    this.#bulkSlices = 0;
    void this.commitCatalog();
  }

  /** As `commitCatalog`, but done on return if no sync is under way. Only between two changes. */
  commitCatalogSoon(): void {
    if (this.#rounds) void this.commitCatalog();
    else this.#guard(() => this.#commitNow());
  }

  /** Refuses further changes to the tree. Local records still work, so reads can still fill the cache. */
  freeze(reason: string): void {
    if (this.#readOnly) return;
    if (!this.#failure) this.emit('settle');
    this.#readOnly = reason;
    this.emit('readOnly', reason);
  }

  /** Accepts changes again, if this is why they were refused. */
  thaw(reason: string): void {
    if (this.#readOnly === reason) this.#readOnly = undefined;
  }

  /** Rejects if the last changes could not be made durable. */
  async close(): Promise<void> {
    this.#closing = true;
    this.stamp();
    try {
      // A catalog that has no room for its commit is brought up to date from the log by the next mount.
      await this.commitCatalog().catch(() => this.sync());
    } finally {
      await this.#rounds;
      this.#failure ??= new Errno('EIO', 'The store is closed.');
      this.#flushTimer?.();
      this.#commitTimer?.();
      this.#writer.close();
    }
  }

  /** Sees that a `settle` event, a flush and a commit of the catalog come soon. */
  touch(): void {
    if (this.#failure) return;
    this.#flushTimer ??= this.after(FLUSH_MS, () => {
      this.emit('settle');
      this.flush();
      this.#flushTimer = undefined;
    });
    this.#commitTimer ??= this.after(COMMIT_MS, () => void this.commitCatalog());
  }

  /** A timer for work that commits. Nobody waits for it, so its failure makes the store read-only and goes no further. */
  after(delayMs: number, work: () => void): Cancel {
    return this.options.clock.after(delayMs, () => {
      try {
        work();
      } catch (error) {
        this.#fail(error);
      }
    });
  }

  /** A `foreign` record may not fit the tables, which must show before it is in the log. */
  #append(record: LogRecord, foreign = false): void {
    this.#guard(() => {
      // Rows that are only held would not notice.
      this.options.catalog.assertInTransaction();
      const bytes = encode(record);
      this.#beginFile();
      this.#apply(record, bytes);
      if (foreign) this.options.catalog.writeHeld();
      this.#writer.addRecord(bytes);
    });
    this.touch();
    if (++this.#uncovered === COMMIT_RECORDS) void this.commitCatalog();
  }

  get #coveredPosition(): LogPosition {
    return fromStoredPosition(this.#covered.values);
  }

  #beginFile(): void {
    if (this.#begunFile === this.#writer.position.file) return;
    this.#begunFile = this.#writer.position.file;
    this.#writer.addRecord(encode([0, 0, [['follows', this.lastRecordUs] satisfies FollowsOp]]));
  }

  #apply(record: LogRecord, bytes = encode(record)): void {
    const [timeUs] = record;
    if (timeUs > 0 && timeUs <= this.lastRecordUs) throw new Error(`record at ${timeUs} is out of order`);
    this.ops.apply(record);
    this.options.room.recordBytes += bytes.length;
    if (timeUs === 0) return;
    this.#time.values.lastRecordUs = timeUs;
    if (!this.options.replica) this.outbox.add(timeUs, bytes);
  }

  #cutFrame(): void {
    if (this.#writer.wouldOverflow(0)) this.seal();
    else if (this.#writer.pendingBytes >= FRAME_BYTES) this.flush();
  }

  #request(commit: boolean): Promise<void> {
    const round = (this.#nextRound ??= { synced: deferred() });
    this.#rounds ??= this.#runRounds();
    return commit ? (round.committed ??= deferred()).promise : round.synced.promise;
  }

  async #runRounds(): Promise<void> {
    // The caller may be in the middle of a frame.
    await Promise.resolve();
    for (let round = this.#nextRound; round; round = this.#nextRound) {
      this.#nextRound = undefined;
      try {
        if (this.#failure) throw this.#failure;
        this.emit('settle');
        const written = this.#writer.flush();
        await this.#writer.sync();
        if (round.committed && this.#commitNow()) round.committed.resolve();
        else round.committed?.reject(this.#noRoom());
        if (written) round.synced.resolve();
        else round.synced.reject(this.#noRoom());
      } catch (error) {
        for (const done of [round.synced, round.committed]) done?.reject(this.#fail(error));
      }
    }
    this.#rounds = undefined;
  }

  #syncNow(): boolean {
    this.emit('settle');
    const written = this.#writer.flush();
    this.#writer.syncNow();
    return written;
  }

  // Nothing can come between the sync and the commit, so the catalog on disk is never ahead of the log on disk.
  #commitNow(): boolean {
    if (this.#failure) throw this.#failure;
    const written = this.#syncNow();
    this.#commitTimer?.();
    this.#commitTimer = undefined;
    if (written && this.#saveAndCommit()) return true;
    this.touch();
    return false;
  }

  #saveAndCommit(): boolean {
    Object.assign(this.#covered.values, toStoredPosition(this.#writer.position));
    this.emit('save');
    // The room for a commit is worked out from the pages that have changed.
    this.options.catalog.writeHeld();
    this.outbox.save();
    this.#time.save();
    if (!this.#readOnly) this.time.save(this.#closing || this.#uncovered > 0);
    this.#covered.save();
    if (!this.options.room.commitCatalog()) return false;
    this.#uncovered = this.#bulkSlices = 0;
    this.emit('committed');
    return true;
  }

  #noRoom(): Errno {
    const { room } = this.options;
    return room.fullError(this.#writer.stalled ? room.cache : (room.catalog ?? room.cache));
  }

  #guard<T>(write: () => T): T {
    if (this.#failure) throw this.#failure;
    try {
      return write();
    } catch (error) {
      throw this.#fail(error);
    }
  }

  // After a failed write or sync nobody knows what the disk holds, so nothing more is written until recovery.
  #fail(error: unknown): Errno {
    if (this.#failure) return this.#failure;
    const reason =
      error instanceof CatalogDamage
        ? error.message
        : `writing to ${this.options.directory.path} or its catalog failed (${messageOf(error)}). ` +
          'Mend the disk, then mount again.';
    this.#failure = new Errno('EIO', `The store is read-only: ${reason}`);
    this.#readOnly = undefined;
    this.options.log.fatal({ err: error }, this.#failure.message);
    this.freeze(reason);
    return this.#failure;
  }
}
