// A `Directory` in memory, for stores that need not last.
import type { Directory, DiskFile, Unlock } from './directory.js';
import { Errno } from '../../base/errors.js';

const PAGE_BYTES = 16 * 1024;

/** A sparse file's bytes. */
class Contents {
  readonly #pages = new Map<number, Buffer>();
  sizeBytes = 0;

  read(into: Buffer, position: number): number {
    const length = Math.max(0, Math.min(into.length, this.sizeBytes - position));
    for (let done = 0; done < length;) {
      const offset = (position + done) % PAGE_BYTES;
      const count = Math.min(PAGE_BYTES - offset, length - done);
      const page = this.#pages.get(Math.floor((position + done) / PAGE_BYTES));
      if (page) page.copy(into, done, offset, offset + count);
      else into.fill(0, done, done + count);
      done += count;
    }
    return length;
  }

  write(part: Buffer, position: number): void {
    for (let done = 0; done < part.length;) {
      const index = Math.floor((position + done) / PAGE_BYTES);
      let page = this.#pages.get(index);
      if (!page) this.#pages.set(index, (page = Buffer.alloc(PAGE_BYTES)));
      done += part.copy(page, (position + done) % PAGE_BYTES, done);
      this.sizeBytes = Math.max(this.sizeBytes, position + done);
    }
  }

  truncate(sizeBytes: number): void {
    for (const [index, page] of this.#pages) {
      const keptBytes = sizeBytes - index * PAGE_BYTES;
      if (keptBytes <= 0) this.#pages.delete(index);
      else if (keptBytes < PAGE_BYTES) page.fill(0, keptBytes);
    }
    this.sizeBytes = sizeBytes;
  }
}

function later<T>(action: () => T): Promise<T> {
  return Promise.resolve().then(action);
}

class MemoryFile implements DiskFile {
  #contents: Contents | undefined;
  readonly #writable: boolean;

  constructor(contents: Contents, writable: boolean) {
    this.#contents = contents;
    this.#writable = writable;
  }

  size(): number {
    return this.#opened().sizeBytes;
  }

  read(into: Buffer, position: number): Promise<number> {
    return later(() => this.readNow(into, position));
  }

  readNow(into: Buffer, position: number): number {
    return this.#opened().read(into, position);
  }

  prefetch(): void {}

  write(parts: readonly Buffer[], position: number): Promise<void> {
    return later(() => this.writeNow(parts, position));
  }

  writeNow(parts: readonly Buffer[], position: number): void {
    const contents = this.#opened('write');
    for (const part of parts) {
      contents.write(part, position);
      position += part.length;
    }
  }

  truncate(size: number): void {
    this.#opened('write').truncate(size);
  }

  sync(): Promise<void> {
    return later(() => this.syncNow());
  }

  syncNow(): void {
    this.#opened();
  }

  close(): void {
    this.#opened();
    this.#contents = undefined;
  }

  #opened(access: 'read' | 'write' = 'read'): Contents {
    if (!this.#contents) throw new Errno('EBADF', 'the file is closed');
    if (access === 'write' && !this.#writable) throw new Errno('EBADF', 'the file is open for reading only');
    return this.#contents;
  }
}

/** A directory that lasts as long as the process. */
export class MemoryDirectory implements Directory {
  readonly #files = new Map<string, Contents>();
  readonly #locks = new Set<{ readonly mode: string }>();

  constructor(
    readonly path = '(memory)',
    readonly disk = `memory ${path}`,
  ) {}

  list(): string[] {
    return [...this.#files.keys()];
  }

  sizeOf(name: string): number | undefined {
    return this.#files.get(name)?.sizeBytes;
  }

  create(name: string): DiskFile {
    if (this.#files.has(name)) throw new Errno('EEXIST', `${this.path}/${name} already exists`);
    this.#files.set(name, new Contents());
    return this.open(name, 'write');
  }

  open(name: string, access: 'read' | 'write' = 'read'): DiskFile {
    return new MemoryFile(this.#find(name), access === 'write');
  }

  rename(from: string, to: string): void {
    const contents = this.#find(from);
    this.#files.delete(from);
    this.#files.set(to, contents);
  }

  remove(name: string): void {
    this.#files.delete(name);
  }

  sync(): Promise<void> {
    return Promise.resolve();
  }

  syncNow(): void {}

  freeBytes(): number {
    return Number.MAX_SAFE_INTEGER;
  }

  tryLock(mode: 'shared' | 'exclusive'): Unlock | undefined {
    if ([...this.#locks].some((other) => other.mode === 'exclusive' || mode === 'exclusive')) return undefined;
    const lock = { mode };
    this.#locks.add(lock);
    return () => void this.#locks.delete(lock);
  }

  #find(name: string): Contents {
    const contents = this.#files.get(name);
    if (!contents) throw new Errno('ENOENT', `${this.path}/${name} does not exist`);
    return contents;
  }
}
