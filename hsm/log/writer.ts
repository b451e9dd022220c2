// Appends to the log.
import type { Directory, DiskFile } from '../../devices/disk/directory.js';
import { isFullDisk } from '../../devices/volume/volume.js';
import { BLOCK_BYTES } from '../checksum.js';
import { encodeFrameHeader, encodeLogHeader, FRAME_HEADER_BYTES, LOG_HEADER_BYTES, logFileName } from './frame.js';

/** A slice this large starts on a block of the disk, so that reading one of its blocks does not read two. */
const ALIGNED_FROM_BYTES = 512 * 1024;
const ZEROS = Buffer.alloc(BLOCK_BYTES);

/** Where the next frame goes, and its number. Offset 0 means that the log file is yet to be made. */
export type LogPosition = { file: number; offset: number; sequence: number };

/** A position as `local_counters` holds it, where the log file has the name `segment`. */
export type StoredPosition = { segment: number; offset: number; sequence: number };

export function toStoredPosition({ file, offset, sequence }: LogPosition): StoredPosition {
  return { segment: file, offset, sequence };
}

export function fromStoredPosition({ segment, offset, sequence }: StoredPosition): LogPosition {
  return { file: segment, offset, sequence };
}

export interface LogOptions {
  readonly directory: Directory;
  readonly store: string;
  /** The size of a log file, which is set together with that of the archive's segments. */
  readonly segmentBytes: number;
  /** Told of each log file's new size. */
  readonly onGrowth: (file: number, sizeBytes: number) => void;
}

/** Gathers data and records into a frame, appends frames to log files, and syncs them. */
export class LogWriter {
  readonly position: LogPosition;
  /** True while the gathered frame stays in memory because the disk had no room for it. */
  stalled = false;
  #active: DiskFile | undefined;
  #sealed: DiskFile[] = [];
  #nameUnsynced = false;
  #syncedSequence: number;
  #data: Buffer[] = [];
  #dataBytes = 0;
  #records: Buffer[] = [];
  #recordBytes = 0;

  constructor(
    private readonly options: LogOptions,
    start: LogPosition,
  ) {
    this.position = { ...start };
    this.#syncedSequence = start.sequence - 1;
  }

  get pendingBytes(): number {
    return this.#dataBytes + this.#recordBytes;
  }

  /** Sealed log files that are not known to be durable. */
  get backlog(): number {
    return this.#sealed.length;
  }

  get synced(): boolean {
    return this.pendingBytes === 0 && this.#syncedSequence === this.position.sequence - 1;
  }

  /** Whether `bytes` more would take the open log file past its size. */
  wouldOverflow(bytes: number): boolean {
    const used = this.position.offset + this.pendingBytes;
    return used > 0 && used + FRAME_HEADER_BYTES + bytes > this.options.segmentBytes;
  }

  /** Returns the offset that the bytes will have in the open log file. They must not change until `flush`. */
  addData(bytes: Buffer): number {
    const free = this.#frameStart() + FRAME_HEADER_BYTES + this.#dataBytes;
    const padding = bytes.length < ALIGNED_FROM_BYTES ? 0 : -free & (BLOCK_BYTES - 1);
    if (padding > 0) this.#data.push(ZEROS.subarray(0, padding));
    this.#data.push(bytes);
    this.#dataBytes += padding + bytes.length;
    return free + padding;
  }

  addRecord(bytes: Buffer): void {
    this.#records.push(bytes);
    this.#recordBytes += bytes.length;
  }

  /** Fills `into` with gathered data that will have this offset in the open log file. Returns how much there was. */
  readPending(into: Buffer, offset: number): number {
    let skip = offset - this.#frameStart() - FRAME_HEADER_BYTES;
    let done = 0;
    for (const part of this.#data) {
      if (skip < part.length) done += part.copy(into, done, Math.max(0, skip));
      if (done === into.length) break;
      skip -= part.length;
    }
    return done;
  }

  /**
   * Writes the gathered frame, without syncing it. False if the disk is full. The frame then goes on gathering, and
   * the next try covers whatever part of it was written, which is no frame as it lacks its end.
   */
  flush(): boolean {
    if (this.pendingBytes === 0) return true;
    const { directory, store, onGrowth } = this.options;
    const { file, offset, sequence } = this.position;
    const start = this.#frameStart();
    const records = Buffer.concat(this.#records, this.#recordBytes);
    const info = { sequence, syncedSequence: this.#syncedSequence, dataBytes: this.#dataBytes };
    const parts = [encodeFrameHeader({ store, file, offset: start }, info, records), ...this.#data, records];
    if (offset === 0) parts.unshift(encodeLogHeader(store, file));
    try {
      if (!this.#active) {
        this.#active = directory.create(logFileName(file));
        this.#nameUnsynced = true;
      }
      this.#active.writeNow(parts, offset);
    } catch (error) {
      if (!isFullDisk(error)) throw error;
      this.stalled = true;
      return false;
    }
    this.stalled = false;
    this.position.offset = start + FRAME_HEADER_BYTES + this.pendingBytes;
    this.position.sequence++;
    this.#data = [];
    this.#records = [];
    this.#dataBytes = this.#recordBytes = 0;
    onGrowth(file, this.position.offset);
    return true;
  }

  /** Ends the open log file, if it holds anything and the disk has room for its last frame. */
  seal(): void {
    if (!this.flush() || !this.#active) return;
    this.#sealed.push(this.#active);
    this.#active = undefined;
    this.position.file++;
    this.position.offset = 0;
  }

  /**
   * Makes all frames written so far durable. Syncs must not overlap: the kernel reports a failed write-back to only
   * one of them, and the other would claim success.
   */
  async sync(): Promise<void> {
    const { files, names, done } = this.#beginSync();
    const results = await Promise.allSettled([
      ...files.map((file) => file.sync()),
      names && this.options.directory.sync(),
    ]);
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    done();
  }

  syncNow(): void {
    const { files, names, done } = this.#beginSync();
    for (const file of files) file.syncNow();
    if (names) this.options.directory.syncNow();
    done();
  }

  close(): void {
    for (const file of this.#sealed.splice(0)) file.close();
    this.#active?.close();
    this.#active = undefined;
  }

  #beginSync(): { files: DiskFile[]; names: boolean; done: () => void } {
    const sequence = this.position.sequence - 1;
    const sealed = this.#sealed.length;
    const names = this.#nameUnsynced;
    this.#nameUnsynced = false;
    const files = this.#active ? [...this.#sealed, this.#active] : [...this.#sealed];
    const done = (): void => {
      this.#syncedSequence = sequence;
      for (const file of this.#sealed.splice(0, sealed)) file.close();
    };
    return { files: sequence > this.#syncedSequence ? files : [], names, done };
  }

  #frameStart(): number {
    return this.position.offset || LOG_HEADER_BYTES;
  }
}
