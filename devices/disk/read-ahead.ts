// Reads large ranges ahead of a sequential reader, past the page cache. Filling that cache costs more than the read,
// and the mount's own pages hold the same bytes afterwards.
import { closeSync } from 'node:fs';
import { HUGE_PAGE_BYTES, hugeBuffer } from '../../base/huge-pages.js';
import { Aio } from './aio.js';
import { isCached, LEAST_DIRECT_BYTES, openDirect, PAGE_BYTES } from './direct.js';

const MOST_RANGE_BYTES = 2 ** 20;
/** A range may reach into one more page at each end. */
const BUFFER_BYTES = MOST_RANGE_BYTES + 2 * PAGE_BYTES;
const BUFFERS_AT_ONCE = Math.floor((2 * HUGE_PAGE_BYTES) / BUFFER_BYTES);
const MOST_BUFFERS = 40;
/** What nobody has come for in this long is dropped. */
const IDLE_MS = 1000;

interface Range {
  readonly owner: ReadAhead;
  readonly buffer: Buffer;
  /** Where in the file the buffer begins. */
  readonly base: number;
  readonly end: number;
  readonly startedMs: number;
  /** How much was read, or a negative errno. Undefined while the disk has the buffer. */
  result: number | undefined;
}

/** The ranges of all files, by the tags of their reads. */
class Ranges {
  readonly all = new Map<number, Range>();
  #spare: Buffer[] = [];
  #aio: Aio | undefined | null = null;
  #nextTag = 0;
  #expiring = false;

  get aio(): Aio | undefined {
    return this.#aio === null ? (this.#aio = Aio.open(MOST_BUFFERS)) : this.#aio;
  }

  start(owner: ReadAhead, fd: number, position: number, end: number): boolean {
    if (this.all.size >= MOST_BUFFERS) return false;
    const [tag, buffer] = [(this.#nextTag = (this.#nextTag + 1) >>> 0), this.#buffer()];
    const base = position - (position % PAGE_BYTES);
    const length = Math.ceil((end - base) / PAGE_BYTES) * PAGE_BYTES;
    if (!this.aio?.start(tag, fd, buffer.subarray(0, length), base)) return false;
    this.all.set(tag, { owner, buffer, base, end, startedMs: performance.now(), result: undefined });
    this.#expireSoon();
    return true;
  }

  /** Blocks until the range has been read. */
  resultOf(range: Range): number {
    while (range.result === undefined) this.#collect(true);
    return range.result;
  }

  drop(tag: number, range: Range): void {
    this.resultOf(range);
    this.all.delete(tag);
    this.#spare.push(range.buffer);
  }

  #buffer(): Buffer {
    const spare = this.#spare.pop();
    if (spare) return spare;
    const room = hugeBuffer(BUFFERS_AT_ONCE * BUFFER_BYTES);
    for (let at = BUFFER_BYTES; at < room.length; at += BUFFER_BYTES)
      this.#spare.push(room.subarray(at, at + BUFFER_BYTES));
    return room.subarray(0, BUFFER_BYTES);
  }

  #collect(wait: boolean): void {
    for (const { tag, result } of this.aio?.collect(wait) ?? []) {
      const range = this.all.get(tag);
      if (range) range.result = result;
    }
  }

  #expireSoon(): void {
    if (!this.#expiring) setTimeout(() => this.#expire(), IDLE_MS).unref();
    this.#expiring = true;
  }

  #expire(): void {
    this.#expiring = false;
    this.#collect(false);
    for (const [tag, range] of this.all) {
      if (range.result !== undefined && performance.now() - range.startedMs >= IDLE_MS) this.drop(tag, range);
    }
    if (this.all.size === 0) this.#spare = [];
    else this.#expireSoon();
  }
}

const ranges = new Ranges();

/** For one open file, whose ranges do not change once they are written. */
export class ReadAhead {
  /** Undefined if the file cannot be read directly, and null until that is tried. */
  #direct: number | undefined | null = null;

  constructor(private readonly fd: number) {}

  /** False if the range is better left to the page cache. */
  start(position: number, length: number): boolean {
    if (length < LEAST_DIRECT_BYTES || length > MOST_RANGE_BYTES) return false;
    const end = position + length;
    for (const range of ranges.all.values()) if (range.owner === this && range.end === end) return true;
    if (isCached(this.fd, position + (length >> 1))) return false;
    if (this.#direct === null) this.#direct = ranges.aio && openDirect(this.fd, 'read');
    return this.#direct !== undefined && ranges.start(this, this.#direct, position, end);
  }

  /** Fills `into` if it was read ahead. False also if that failed: an ordinary read then tells why. */
  take(into: Buffer, position: number): boolean {
    const end = position + into.length;
    for (const [tag, range] of ranges.all) {
      if (range.owner !== this || position < range.base || end > range.end) continue;
      const whole = ranges.resultOf(range) >= end - range.base;
      if (whole) range.buffer.copy(into, 0, position - range.base, end - range.base);
      if (!whole || end === range.end) ranges.drop(tag, range);
      return whole;
    }
    return false;
  }

  close(): void {
    for (const [tag, range] of ranges.all) if (range.owner === this) ranges.drop(tag, range);
    if (typeof this.#direct === 'number') closeSync(this.#direct);
  }
}
