// A loaded cartridge as its drive has it: the position, the write buffer, and the time that moving tape takes.
import { type FakeCartridge, lengthOf, type TapeObject } from './cartridge.js';

export const LTO9 = {
  bytesPerSecond: 400e6,
  slowestBytesPerSecond: 177e6,
  cableBytesPerSecond: 1000e6,
  bufferBytes: 1e9,
  flushSeconds: 6,
  loadSeconds: 17,
  firstLoadSeconds: 7200,
  unloadSeconds: 24,
  moveSeconds: 10,
  shortestSeekSeconds: 3,
  longestSeekSeconds: 100,
  wraps: 280,
} as const;

export interface Wear {
  flushes: number;
  /** Lost to stopping for flushes. Writing out the buffer is not counted, since that is useful work. */
  flushSeconds: number;
  /** Stops for want of data. */
  backHitches: number;
  seeks: number;
  bytesWritten: number;
}

export class Reel {
  /** As the host sees it: after whatever is in the buffer. */
  position = 0;
  /** Buffered data could not be written, and the host has not been told yet. */
  failed = false;
  #buffer: TapeObject[] = [];
  #bufferedBytes = 0;
  /** How much of the first buffered object has passed the head. */
  #progressBytes = 0;
  #streaming = false;
  #unflushed = false;
  #asOfSeconds = 0;

  constructor(
    readonly cartridge: FakeCartridge,
    private readonly wear: Wear,
    private readonly bufferBytes: number,
  ) {}

  get buffered(): { objects: number; bytes: number } {
    return { objects: this.#buffer.length, bytes: this.#bufferedBytes };
  }

  get end(): number {
    return this.#buffer.length > 0 ? this.position : this.cartridge.objects.length;
  }

  get bytesBefore(): number {
    return this.cartridge.bytesBefore(this.position - this.#buffer.length) + this.#bufferedBytes;
  }

  get filemarksBefore(): number {
    const buffered = this.#buffer.filter((object) => object === 'filemark').length;
    return this.cartridge.filemarksBefore(this.position - this.#buffer.length) + buffered;
  }

  /** Lets the tape run up to this time. It starts at half a buffer, and slows down below that. */
  runUntil(nowSeconds: number): void {
    let seconds = nowSeconds - this.#asOfSeconds;
    if (seconds <= 0) return;
    this.#asOfSeconds = nowSeconds;
    if (!this.#streaming) return;
    const level = this.#bufferedBytes - this.#progressBytes;
    const fast = Math.min(Math.max(0, level - this.bufferBytes / 2), seconds * LTO9.bytesPerSecond);
    seconds -= fast / LTO9.bytesPerSecond;
    this.#drain(fast + seconds * LTO9.slowestBytesPerSecond);
    if (this.#buffer.length > 0) return;
    this.#streaming = false;
    this.wear.backHitches++;
  }

  /** Returns the seconds until the buffer has taken it. */
  write(object: TapeObject): number {
    this.#buffer.push(object);
    this.#bufferedBytes += lengthOf(object);
    this.#unflushed = true;
    this.position++;
    const level = this.#bufferedBytes - this.#progressBytes;
    if (level >= this.bufferBytes / 2) this.#streaming = true;
    const excess = Math.max(0, level - this.bufferBytes);
    this.#drain(excess);
    this.#asOfSeconds += excess / LTO9.bytesPerSecond;
    return Math.max(excess / LTO9.bytesPerSecond, lengthOf(object) / LTO9.cableBytesPerSecond);
  }

  /** Returns the seconds that it takes. */
  flush(): number {
    if (!this.#unflushed) return 0;
    const seconds = (this.#bufferedBytes - this.#progressBytes) / LTO9.bytesPerSecond + LTO9.flushSeconds;
    this.#drain(Infinity);
    this.#streaming = this.#unflushed = false;
    this.wear.flushes++;
    this.wear.flushSeconds += LTO9.flushSeconds;
    return seconds;
  }

  /** Loses the buffer, but for its first `kept` objects. Says whether tape had been written since the last flush. */
  interrupt(kept: number): boolean {
    const writing = this.#unflushed;
    for (let count = 0; count < kept && this.#buffer.length > 0; count++) this.#commitOne();
    const touched = this.position - this.#buffer.length === this.cartridge.objects.length;
    this.#drop();
    this.failed = this.#unflushed = false;
    return writing && touched && this.position > 0;
  }

  /** Returns the seconds that it takes. The tracks run to and fro, so what counts is the distance along the tape. */
  seek(position: number): number {
    if (position === this.position) return 0;
    const along = (at: number) => {
      const wraps = (this.cartridge.bytesBefore(at) / this.cartridge.capacityBytes) * LTO9.wraps;
      return 1 - Math.abs((wraps % 2) - 1);
    };
    const distance = Math.abs(along(position) - along(this.position));
    this.position = position;
    this.wear.seeks++;
    return LTO9.shortestSeekSeconds + distance * (LTO9.longestSeekSeconds - LTO9.shortestSeekSeconds);
  }

  #drain(bytes: number): void {
    this.#progressBytes += bytes;
    while (this.#buffer.length > 0 && this.#progressBytes > 0 && this.#progressBytes >= lengthOf(this.#buffer[0])) {
      this.#progressBytes -= lengthOf(this.#buffer[0]);
      this.#commitOne();
    }
    if (this.#buffer.length === 0) this.#progressBytes = 0;
  }

  #commitOne(): void {
    const at = this.position - this.#buffer.length;
    this.cartridge.cut(at);
    if (this.cartridge.unwritable.has(at)) {
      this.failed = true;
      return this.#drop();
    }
    const object = this.#buffer.shift()!;
    this.#bufferedBytes -= lengthOf(object);
    this.wear.bytesWritten += lengthOf(object);
    this.cartridge.add(object);
  }

  #drop(): void {
    this.position -= this.#buffer.length;
    this.#buffer = [];
    this.#bufferedBytes = this.#progressBytes = 0;
    this.#streaming = false;
  }
}
