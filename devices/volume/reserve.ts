// Bytes and inodes that are taken from a disk ahead of time, and given back when another program has filled it.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { allocate } from './allocate.js';
import { isFullDisk, type Vacancy, type Volume } from './volume.js';

export const RESERVE_DIRECTORY = 'reserve';
const BYTES_FILE = 'bytes';
const INODE_FILES = Array.from({ length: 16 }, (_, index) => `inode-${index}`);
const STEP_BYTES = 256 * 1024;
/** What opening a store takes: SQLite's files, a socket, a log and a first commit. A running store leaves it alone. */
const FOR_OPENING = { bytes: 2 ** 20, inodes: 8, keptInodes: 4 };
const RETRY_MS = 1000;

/** The reserve only helps, so a directory that is read-only or gone must not stop its caller. */
function succeeds(action: () => unknown): boolean {
  try {
    action();
    return true;
  } catch {
    return false;
  }
}

export class ReservedVolume implements Volume {
  readonly #directory: string;
  readonly #file: string;
  #heldBytes = 0;
  #heldInodes: string[] = [];
  #lentBytes = 0;
  /** Set while the disk refuses room. It may claim to have some all the same, as under a quota. */
  #refusal: { readonly untilMs: number; readonly falseBytes: number } | undefined;
  #allocated = false;

  constructor(
    readonly id: string,
    readonly path: string,
  ) {
    this.#directory = join(path, RESERVE_DIRECTORY);
    this.#file = join(this.#directory, BYTES_FILE);
    this.#count();
  }

  look(): Vacancy {
    const { totalBytes, availableBytes, freeInodes } = this.#statfs();
    const usableBytes = Math.max(0, this.#heldBytes - FOR_OPENING.bytes);
    const missingInodes = this.#heldBytes > 0 ? INODE_FILES.length - this.#heldInodes.length : 0;
    return {
      freeBytes: usableBytes + this.#believed(availableBytes),
      totalBytes,
      spareInodes: freeInodes - missingInodes,
    };
  }

  hold(bytes: number): void {
    const wantedBytes = Math.ceil(bytes / STEP_BYTES) * STEP_BYTES + FOR_OPENING.bytes;
    if (this.#heldBytes > wantedBytes + STEP_BYTES) this.#shrinkTo(wantedBytes);
    const whole = this.#allocated && this.#heldBytes >= wantedBytes;
    if (whole && this.#heldInodes.length === INODE_FILES.length) return void (this.#refusal = undefined);
    if (this.#refusal && performance.now() < this.#refusal.untilMs) return;
    this.#refusal = undefined;
    if (!succeeds(() => fs.mkdirSync(this.#directory, { recursive: true, mode: 0o700 }))) return;
    if (!whole) this.#growTo(wantedBytes);
    const missing = this.#lentBytes > 0 ? [] : INODE_FILES.filter((name) => !this.#heldInodes.includes(name));
    // A store that is being opened has yet to make its socket.
    for (const name of missing.slice(0, Math.max(0, this.#statfs().freeInodes - FOR_OPENING.keptInodes))) {
      if (!succeeds(() => fs.writeFileSync(join(this.#directory, name), '', { flag: 'wx', mode: 0o600 }))) break;
    }
    this.#count();
  }

  lend(bytes: number): () => void {
    this.#lentBytes += bytes;
    const { availableBytes, freeInodes } = this.#statfs();
    const lackingBytes = this.#lentBytes - this.#believed(availableBytes);
    if (lackingBytes > 0) this.#giveBytes(lackingBytes, FOR_OPENING.bytes);
    if (freeInodes === 0) this.#giveInode(FOR_OPENING.keptInodes);
    return () => (this.#lentBytes -= bytes);
  }

  insist<T>(write: () => T): T {
    for (let stepBytes = STEP_BYTES; ; stepBytes = Math.min(2 * stepBytes, 16 * STEP_BYTES)) {
      try {
        return write();
      } catch (error) {
        if (!isFullDisk(error)) throw error;
        const forInode = this.#statfs().freeInodes === 0 && (error as NodeJS.ErrnoException).syscall === 'open';
        const gave = forInode ? this.#giveInode(FOR_OPENING.keptInodes) : this.#giveBytes(stepBytes, FOR_OPENING.bytes);
        if (!gave) throw error;
      }
    }
  }

  /** Frees what opening the store takes, from the last of the reserve if need be. */
  makeRoomToOpen(): void {
    const { availableBytes, freeInodes } = this.#statfs();
    if (availableBytes < FOR_OPENING.bytes) this.#giveBytes(FOR_OPENING.bytes - availableBytes, 0);
    for (let free = freeInodes; free < FOR_OPENING.inodes && this.#giveInode(0);) free++;
  }

  #growTo(wantedBytes: number): void {
    // Some is left free for log lines and for the directories themselves.
    const roomBytes = this.#statfs().allocatableBytes - this.#lentBytes - STEP_BYTES;
    const sizeBytes = Math.min(wantedBytes, this.#heldBytes + Math.max(0, roomBytes - (roomBytes % STEP_BYTES)));
    if (sizeBytes === 0 || (this.#allocated && sizeBytes <= this.#heldBytes)) return;
    const result = allocate(this.#file, sizeBytes, false);
    this.#allocated = true;
    if (result === 'done') return;
    // ext4 keeps what it could allocate, which is all that there was.
    const beforeBytes = this.#heldBytes;
    this.#count();
    if (this.#heldBytes > beforeBytes) this.#shrinkTo(Math.max(beforeBytes, this.#heldBytes - STEP_BYTES));
    const falseBytes = result === 'full' ? this.#statfs().availableBytes : 0;
    this.#refusal = { untilMs: performance.now() + RETRY_MS, falseBytes };
  }

  #believed(availableBytes: number): number {
    return Math.max(0, availableBytes - (this.#refusal?.falseBytes ?? 0));
  }

  #giveBytes(bytes: number, keptBytes: number): boolean {
    const sizeBytes = Math.max(keptBytes, Math.floor((this.#heldBytes - bytes) / STEP_BYTES) * STEP_BYTES);
    return sizeBytes < this.#heldBytes && this.#shrinkTo(sizeBytes);
  }

  #giveInode(kept: number): boolean {
    const name = this.#heldInodes.length > kept ? this.#heldInodes.pop() : undefined;
    return name !== undefined && succeeds(() => fs.rmSync(join(this.#directory, name), { force: true }));
  }

  #shrinkTo(sizeBytes: number): boolean {
    const shrunk = succeeds(() => fs.truncateSync(this.#file, sizeBytes));
    this.#count();
    return shrunk;
  }

  // A copy of a store may have a sparse file here, which holds nothing.
  #count(): void {
    [this.#heldBytes, this.#heldInodes] = [0, []];
    succeeds(() => {
      this.#heldInodes = fs.readdirSync(this.#directory).filter((name) => INODE_FILES.includes(name));
      const file = fs.lstatSync(this.#file);
      this.#heldBytes = file.isFile() ? Math.min(file.size, file.blocks * 512) : 0;
    });
  }

  #statfs(): Record<'totalBytes' | 'availableBytes' | 'allocatableBytes' | 'freeInodes', number> {
    let stats: fs.StatsFs | undefined;
    succeeds(() => (stats = fs.statfsSync(this.path)));
    // A disk that is gone, or that does not tell its size, is not full: writing to it will show what is wrong.
    if (!stats?.blocks) {
      const unknown = Number.MAX_SAFE_INTEGER;
      return { totalBytes: unknown, availableBytes: unknown, allocatableBytes: unknown, freeInodes: Infinity };
    }
    const { bsize, blocks, bavail, bfree, files, ffree } = stats;
    return {
      totalBytes: blocks * bsize,
      availableBytes: bavail * bsize,
      // What root gives up on a disk that root has filled is not "available", but root can take it again.
      allocatableBytes: (process.geteuid?.() === 0 ? bfree : bavail) * bsize,
      freeInodes: files === 0 ? Infinity : ffree,
    };
  }
}
