// Reads many ranges of one file, and takes neighbours that are not cached from the disk in one piece.
import { closeSync, openSync, readSync } from 'node:fs';
import * as direct from './direct.js';

export interface FileRange {
  readonly offset: number;
  readonly length: number;
}

/** Reading over a gap of this size costs less than another request. */
const GAP_BYTES = 64 * 1024;

export class BulkReader {
  readonly #fd: number;
  /** Undefined if the file cannot be read directly, and null until that is tried. */
  #direct: number | undefined | null = null;
  #window: Buffer | undefined;
  /** The part of the file that the window holds. */
  #held = { start: 0, end: 0 };
  /** Ranges in this part have been considered for the window. */
  #planned = { start: 0, end: 0 };

  constructor(path: string) {
    this.#fd = openSync(path, 'r');
  }

  /** Fills `into` from `offset`, or returns false if the file ends sooner. `next` gives the ranges that follow. */
  read(into: Buffer, offset: number, next: () => Iterable<FileRange>): boolean {
    const end = offset + into.length;
    if (offset < this.#planned.start || end > this.#planned.end) this.#plan(offset, end, next());
    const { start, end: heldEnd } = this.#held;
    if (!this.#window || offset < start || end > heldEnd)
      return readSync(this.#fd, into, 0, into.length, offset) === into.length;
    this.#window.copy(into, 0, offset - start, end - start);
    return true;
  }

  close(): void {
    if (this.#window) direct.returnWindow(this.#window);
    if (typeof this.#direct === 'number') closeSync(this.#direct);
    closeSync(this.#fd);
  }

  #plan(first: number, firstEnd: number, next: Iterable<FileRange>): void {
    const start = first - (first % direct.PAGE_BYTES);
    let end = firstEnd;
    for (const { offset, length } of next) {
      if (offset < end || offset > end + GAP_BYTES || offset + length > start + direct.WINDOW_BYTES) break;
      end = offset + length;
    }
    this.#planned = { start, end };
    const length = Math.ceil((end - start) / direct.PAGE_BYTES) * direct.PAGE_BYTES;
    if (length < direct.LEAST_DIRECT_BYTES || length > direct.WINDOW_BYTES) return;
    if (direct.isCached(this.#fd, start + (length >> 1))) return;
    if (this.#direct === null) this.#direct = direct.openDirect(this.#fd, 'read');
    if (this.#direct === undefined) return;
    this.#window ??= direct.borrowWindow();
    this.#held = { start, end: start };
    try {
      this.#held.end += readSync(this.#direct, this.#window, 0, length, start);
    } catch {
      // Each range is then read by itself, so that a bad spot costs only those that lie on it.
    }
  }
}
