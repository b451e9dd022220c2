// Stands between one connection and its files: it seals each page that is written, and checks each that is read.
import { addressOf } from '../../base/libc.js';
import { copyMemory, SQLITE, type Address, type NativeFile } from './native.js';
import { HEADER, Page, PAGE_BYTES } from './page.js';
import { FRAME_HEADER_BYTES } from './wal.js';

// No transfer begins inside another, so all connections of a thread share these.
const page = new Page();
const header = Buffer.alloc(FRAME_HEADER_BYTES);
const pageAddress = addressOf(page.bytes);
const headerAddress = addressOf(header);

/** Valid until the next transfer. Undefined if it cannot be read whole. */
export function readPage(file: NativeFile, number: number): Page | undefined {
  return file.read(pageAddress, PAGE_BYTES, (number - 1) * PAGE_BYTES) === SQLITE.ok ? page : undefined;
}

/** What is wrong with a page of the database file, in a catalog that has had `commits` commits. */
export function faultOf(found: Page | undefined, number: number, commits: number): string | undefined {
  if (!found) return `page ${number} cannot be read`;
  if (!found.intact) return `page ${number} does not match its checksum`;
  if (found.number !== number) return `page ${found.number} lies where page ${number} belongs`;
  if (found.commit > commits) return `page ${number} is newer than the rest, so its write-ahead log was lost`;
  return undefined;
}

export class PageGuard {
  /** The first fault that was found. */
  fault: string | undefined;
  /** From page 1, which SQLite reads again whenever a rollback or another connection may have changed it. */
  commits = 0;
  /** The catalog's length at the last commit. */
  pages = Infinity;
  /** `pages` is 0 unless the frame ends a commit. */
  readonly #frame = { offset: -1, number: 0, pages: 0 };

  constructor(
    readonly database: NativeFile,
    private readonly wal: NativeFile,
  ) {
    // Pages reach the database only from the write-ahead log, where they were sealed.
    database.intercept({ read: this.#readDatabase.bind(this) });
    wal.intercept({ read: this.#readWal.bind(this), write: this.#writeWal.bind(this) });
  }

  // An I/O error would make SQLite roll back the open transaction, and so change what the sound pages say.
  #refuse(fault: string): number {
    this.fault ??= fault;
    return SQLITE.corrupt;
  }

  // SQLite reads just a part of a page when it holds the overflow of a long value.
  #readDatabase(memory: Address, length: number, offset: number): number {
    const start = offset % PAGE_BYTES;
    const number = (offset - start) / PAGE_BYTES + 1;
    if (start + length > PAGE_BYTES) return this.#refuse('its header gives the wrong page size');
    if (number > this.pages) {
      // Making or dropping a table moves pages about, and SQLite then reads the place that a new page has just left.
      page.bytes.fill(0);
    } else {
      const fault = faultOf(readPage(this.database, number), number, number === 1 ? Infinity : this.commits);
      if (fault) return this.#refuse(fault);
      if (number === 1) this.#noteFirstPage();
    }
    copyMemory(memory, start === 0 ? pageAddress : pageAddress + BigInt(start), length);
    return SQLITE.ok;
  }

  #readWal(memory: Address, length: number, offset: number): number {
    if (length !== PAGE_BYTES) return this.wal.read(memory, length, offset);
    if (this.wal.read(pageAddress, length, offset) !== SQLITE.ok || !page.intact) {
      return this.#refuse(`the page at byte ${offset} of its write-ahead log does not match its checksum`);
    }
    if (page.number === 1) this.#noteFirstPage();
    copyMemory(memory, pageAddress, length);
    return SQLITE.ok;
  }

  // A frame is written as its header and then its page. A page that a transaction writes twice comes alone.
  #writeWal(memory: Address, length: number, offset: number): number {
    if (length === FRAME_HEADER_BYTES) {
      copyMemory(headerAddress, memory, length);
      this.#noteFrame(offset);
    }
    if (length !== PAGE_BYTES) return this.wal.write(memory, length, offset);

    const frame = this.#frame;
    if (frame.offset !== offset - FRAME_HEADER_BYTES) {
      const result = this.wal.read(headerAddress, FRAME_HEADER_BYTES, offset - FRAME_HEADER_BYTES);
      if (result !== SQLITE.ok) return result;
      this.#noteFrame(offset - FRAME_HEADER_BYTES);
    }
    copyMemory(pageAddress, memory, length);
    if (!page.balanced) return this.#refuse(`page ${frame.number} was changed in memory`);
    page.seal(frame.number, this.commits + 1);
    const result = this.wal.write(pageAddress, length, offset);
    if (result === SQLITE.ok && frame.pages > 0) [this.commits, this.pages] = [this.commits + 1, frame.pages];
    return result;
  }

  #noteFirstPage(): void {
    this.commits = page.commit;
    this.pages = page.bytes.readUInt32BE(HEADER.pageCount);
  }

  #noteFrame(offset: number): void {
    this.#frame.offset = offset;
    this.#frame.number = header.readUInt32BE(0);
    this.#frame.pages = header.readUInt32BE(4);
  }
}
