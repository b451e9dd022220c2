// Memory that a store and its porter both reach, through which blocks pass. On their socket, the thread that serves
// requests would have to copy every byte. Unlike a pipe, it never makes the store wait for the porter.
import * as fs from 'node:fs';
import { promisify } from 'node:util';
import type { Cancel, Clock } from '../../base/clock.js';
import { mapShared, sys } from '../../base/libc.js';
import { totalLength } from '../disk/parts.js';

/** Twice the largest segment. Only what is used takes memory. */
export const SLOT_BYTES = 2 ** 29;
const SLOTS = 8;
const IDLE_MS = 2000;
const MFD_CLOEXEC = 1;
const PUNCH_HOLE = 3;
/** The porter's descriptor for it. */
const TRAY_FD = 4;
const LEAST_MAPPED_BYTES = 2 ** 24;

const read = promisify(fs.read);
const writev = promisify(fs.writev);

const mapped = new Map<number, Buffer>();

/** The porter's end: the start of a slot, to read a file into or to write one from. */
export function viewOfSlot(slot: number, lengthBytes: number): Buffer {
  let view = mapped.get(slot);
  if (!view || view.length < lengthBytes) {
    view = mapShared(TRAY_FD, slot, Math.max(LEAST_MAPPED_BYTES, 2 ** Math.ceil(Math.log2(lengthBytes))));
    mapped.set(slot, view);
  }
  return view.subarray(0, lengthBytes);
}

/** The store's end. Each porter has its own, as one that was given up may still write to it. */
export class Tray {
  /** Where the free slots start. The last that was used is used next, as it has its memory already. */
  readonly #free = Array.from({ length: SLOTS }, (_, index) => (SLOTS - 1 - index) * SLOT_BYTES);
  #cancelIdle: Cancel | undefined;
  #closed = false;

  private constructor(
    readonly fd: number,
    private readonly clock: Clock,
  ) {}

  /** Undefined if a sandbox or a limit on the size of files forbids it. */
  static open(clock: Clock): Tray | undefined {
    const fd = sys.memfdCreate?.('varve-tray', MFD_CLOEXEC) ?? -1;
    if (fd < 0) return undefined;
    try {
      fs.ftruncateSync(fd, SLOTS * SLOT_BYTES);
      return new Tray(fd, clock);
    } catch {
      fs.closeSync(fd);
      return undefined;
    }
  }

  /** Where a slot starts, or undefined if none is free. */
  borrow(): number | undefined {
    this.#cancelIdle?.();
    return this.#free.pop();
  }

  async put(slot: number, parts: readonly Buffer[]): Promise<void> {
    const { bytesWritten } = await writev(this.fd, parts, slot);
    if (bytesWritten < totalLength(parts)) throw new Error('there is no memory for it');
  }

  async get(slot: number, lengthBytes: number): Promise<Buffer> {
    const { bytesRead, buffer } = await read(this.fd, Buffer.allocUnsafe(lengthBytes), 0, lengthBytes, slot);
    if (bytesRead < lengthBytes) throw new Error('it was cut short');
    return buffer;
  }

  giveBack(slot: number): void {
    if (this.#free.push(slot) < SLOTS) return;
    if (this.#closed) fs.closeSync(this.fd);
    else this.#cancelIdle = this.clock.after(IDLE_MS, () => sys.fallocate(this.fd, PUNCH_HOLE, 0, SLOTS * SLOT_BYTES));
  }

  /** The descriptor stays open until the last slot is back, so that no copy under way meets another file. */
  close(): void {
    this.#closed = true;
    this.#cancelIdle?.();
    if (this.#free.length === SLOTS) fs.closeSync(this.fd);
  }
}
