// A flat directory of files on a disk: the interface, and the real one.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { codeOf } from '../../base/errors.js';
import { lastError, sys, threadedSys } from '../../base/libc.js';
import { readBulk, writeBulk } from './direct.js';
import { totalLength } from './parts.js';
import { ReadAhead } from './read-ahead.js';

/** Methods that end in `Now` block the thread. Reads come back short only at the end of the file. */
export interface DiskFile {
  size(): number;
  read(into: Buffer, position: number): Promise<number>;
  readNow(into: Buffer, position: number): number;
  /** As `read`, for bytes that nobody will read again soon. */
  readOnce?(into: Buffer, position: number): Promise<number>;
  /** Hints that a range will be read soon. It must not change meanwhile. */
  prefetch(position: number, length: number): void;
  write(parts: readonly Buffer[], position: number): Promise<void>;
  writeNow(parts: readonly Buffer[], position: number): void;
  /** As `write`, for bytes that nobody will read soon. The disk begins on them before a sync. */
  writeOut?(parts: readonly Buffer[], position: number): Promise<void>;
  /** Hints that a range that was synced is not worth its memory. */
  uncache?(position: number, length: number): Promise<unknown>;
  truncate(size: number): void;
  sync(): Promise<void>;
  syncNow(): void;
  close(): void;
}

export type Unlock = () => void;

/** A flat directory. Contents survive a power cut after the file's sync, names after the directory's. */
export interface Directory {
  readonly path: string;
  /** The same for all directories on one file system. */
  readonly disk: string;
  list(): string[];
  sizeOf(name: string): number | undefined;
  /** Fails with EEXIST if the name is taken. */
  create(name: string): DiskFile;
  open(name: string, access?: 'read' | 'write'): DiskFile;
  rename(from: string, to: string): void;
  /** Does nothing if the name is absent. */
  remove(name: string): void;
  sync(): Promise<void>;
  syncNow(): void;
  freeBytes(): number;
  /** Locks the directory against other holders, in this process too. Undefined if one of them is in the way. */
  tryLock(mode: 'shared' | 'exclusive'): Unlock | undefined;
}

const read = promisify(fs.read);
const writev = promisify(fs.writev);
const fdatasync = promisify(fs.fdatasync);
const POSIX_FADV_WILLNEED = 3;
const POSIX_FADV_DONTNEED = 4;
const SYNC_FILE_RANGE_WRITE = 2;
/** Less is left to the kernel's own judgement. */
const BULKY_BYTES = 2 ** 20;
const FLOCK = { shared: 1, exclusive: 2, withoutWaiting: 4 };

// After a short write, writing the rest either finishes it or raises the error that cut it short.
async function writeAll(fd: number, parts: readonly Buffer[], position: number): Promise<void> {
  const { bytesWritten } = await writev(fd, parts, position);
  if (bytesWritten === totalLength(parts)) return;
  await writeAll(fd, [Buffer.concat(parts).subarray(bytesWritten)], position + bytesWritten);
}

/** Writes bytes that nobody will read soon, and has the disk begin on them. It makes nothing durable. */
export function writeOut(fd: number, parts: readonly Buffer[], position: number): Promise<void> {
  return writeBulk(fd, parts, position, async (some, at) => {
    await writeAll(fd, some, at);
    const length = totalLength(some);
    // Any error of this is left for the sync.
    if (length >= BULKY_BYTES) await threadedSys.syncFileRange(fd, at, length, SYNC_FILE_RANGE_WRITE);
  });
}

/** Drops from the page cache what is on the disk of a range, or of the whole file. */
export function uncache(fd: number, position = 0, length = 0): Promise<unknown> {
  return threadedSys.fadvise(fd, position, length, POSIX_FADV_DONTNEED);
}

/** Undefined if there is no such file. */
export function readWhole(directory: Directory, name: string): Buffer | undefined {
  if (directory.sizeOf(name) === undefined) return undefined;
  const file = directory.open(name);
  try {
    const bytes = Buffer.alloc(file.size());
    return bytes.subarray(0, file.readNow(bytes, 0));
  } finally {
    file.close();
  }
}

class RealFile implements DiskFile {
  readonly #fd: number;
  #ahead: ReadAhead | undefined;

  constructor(path: string, flags: string) {
    this.#fd = fs.openSync(path, flags, 0o600);
  }

  size(): number {
    return fs.fstatSync(this.#fd).size;
  }

  async read(into: Buffer, position: number): Promise<number> {
    let done = 0;
    while (done < into.length) {
      const { bytesRead } = await read(this.#fd, into, done, into.length - done, position + done);
      if (bytesRead === 0) break;
      done += bytesRead;
    }
    return done;
  }

  async readOnce(into: Buffer, position: number): Promise<number> {
    const done = await readBulk(this.#fd, into, position);
    return done + (await this.read(into.subarray(done), position + done));
  }

  readNow(into: Buffer, position: number): number {
    if (this.#ahead?.take(into, position)) return into.length;
    let done = 0;
    while (done < into.length) {
      const bytesRead = fs.readSync(this.#fd, into, done, into.length - done, position + done);
      if (bytesRead === 0) break;
      done += bytesRead;
    }
    return done;
  }

  prefetch(position: number, length: number): void {
    if ((this.#ahead ??= new ReadAhead(this.#fd)).start(position, length)) return;
    sys.fadvise(this.#fd, position, length, POSIX_FADV_WILLNEED);
  }

  write(parts: readonly Buffer[], position: number): Promise<void> {
    return writeAll(this.#fd, parts, position);
  }

  writeNow(parts: readonly Buffer[], position: number): void {
    const written = fs.writevSync(this.#fd, parts, position);
    if (written < totalLength(parts)) this.writeNow([Buffer.concat(parts).subarray(written)], position + written);
  }

  writeOut(parts: readonly Buffer[], position: number): Promise<void> {
    return writeOut(this.#fd, parts, position);
  }

  uncache(position: number, length: number): Promise<unknown> {
    return uncache(this.#fd, position, length);
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.#fd, size);
  }

  sync(): Promise<void> {
    return fdatasync(this.#fd);
  }

  syncNow(): void {
    fs.fdatasyncSync(this.#fd);
  }

  close(): void {
    this.#ahead?.close();
    fs.closeSync(this.#fd);
  }
}

export class RealDirectory implements Directory {
  #disk: string | undefined;

  constructor(readonly path: string) {}

  get disk(): string {
    return (this.#disk ??= `device ${fs.statSync(this.path).dev}`);
  }

  list(): string[] {
    return fs.readdirSync(this.path);
  }

  sizeOf(name: string): number | undefined {
    return fs.statSync(join(this.path, name), { throwIfNoEntry: false })?.size;
  }

  create(name: string): DiskFile {
    return new RealFile(join(this.path, name), 'wx+');
  }

  open(name: string, access: 'read' | 'write' = 'read'): DiskFile {
    return new RealFile(join(this.path, name), access === 'read' ? 'r' : 'r+');
  }

  rename(from: string, to: string): void {
    fs.renameSync(join(this.path, from), join(this.path, to));
  }

  remove(name: string): void {
    fs.rmSync(join(this.path, name), { force: true });
  }

  async sync(): Promise<void> {
    const handle = await fs.promises.open(this.path, 'r');
    try {
      await handle.sync();
    } finally {
      await handle.close();
    }
  }

  syncNow(): void {
    const fd = fs.openSync(this.path, 'r');
    try {
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
  }

  freeBytes(): number {
    const { bavail, bsize } = fs.statfsSync(this.path);
    return bavail * bsize;
  }

  tryLock(mode: 'shared' | 'exclusive'): Unlock | undefined {
    const fd = fs.openSync(this.path, 'r');
    const refused = sys.flock(fd, FLOCK[mode] | FLOCK.withoutWaiting) !== 0;
    // A file system without locks refuses in other ways, and must still be usable.
    if (!refused || codeOf(lastError('flock')) !== 'EAGAIN') return () => fs.closeSync(fd);
    fs.closeSync(fd);
    return undefined;
  }
}
