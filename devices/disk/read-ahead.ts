// Reads large ranges ahead of a sequential reader, past the page cache. Filling that cache costs more than the read,
// and the mount's own pages hold the same bytes afterwards.
import { closeSync, constants, openSync } from 'node:fs';
import { addressOf, sys } from '../../base/libc.js';
import { Aio } from './aio.js';

/** What direct reads are aligned to on every disk. */
const PAGE_BYTES = 4096;
const RANGE_BYTES = { least: 256 * 1024, most: 2 ** 20 };
const MOST_BUFFERS = 40;
/** What nobody has come for in this long is dropped. */
const IDLE_MS = 1000;
const RWF_NOWAIT = 8;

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

function alignedBuffer(): Buffer {
  const room = Buffer.allocUnsafeSlow(RANGE_BYTES.most + 3 * PAGE_BYTES);
  return room.subarray(Number(-addressOf(room) & BigInt(PAGE_BYTES - 1)));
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
    const [tag, buffer] = [(this.#nextTag = (this.#nextTag + 1) >>> 0), this.#spare.pop() ?? alignedBuffer()];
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
const probe = { byte: Buffer.allocUnsafeSlow(PAGE_BYTES), vector: Buffer.alloc(16) };
probe.vector.writeBigUInt64LE(addressOf(probe.byte), 0);
probe.vector.writeBigUInt64LE(1n, 8);

/** For one open file, whose ranges do not change once they are written. */
export class ReadAhead {
  /** Undefined if the file cannot be read directly, and null until that is tried. */
  #direct: number | undefined | null = null;

  constructor(private readonly fd: number) {}

  /** False if the range is better left to the page cache. */
  start(position: number, length: number): boolean {
    if (length < RANGE_BYTES.least || length > RANGE_BYTES.most) return false;
    const end = position + length;
    for (const range of ranges.all.values()) if (range.owner === this && range.end === end) return true;
    if (!sys.preadv2 || sys.preadv2(this.fd, probe.vector, 1, position + (length >> 1), RWF_NOWAIT) === 1) return false;
    if (this.#direct === null) this.#direct = this.#openDirect();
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

  #openDirect(): number | undefined {
    try {
      return ranges.aio && openSync(`/proc/self/fd/${this.fd}`, constants.O_RDONLY | constants.O_DIRECT);
    } catch {
      return undefined;
    }
  }
}
