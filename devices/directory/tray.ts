// Memory that a store and its porter both reach, through which blocks pass. On their socket, the thread that serves
// requests would have to copy every byte. Unlike a pipe, it never makes the store wait for the porter.
import * as fs from 'node:fs';
import { promisify } from 'node:util';
import type { Cancel, Clock } from '../../base/clock.js';
import { sys } from '../../base/libc.js';
import { totalLength } from '../disk/directory.js';

/** Twice the largest segment. Only what is used takes memory. */
export const SLOT_BYTES = 2 ** 29;
const SLOTS = 8;
const IDLE_MS = 2000;
const MFD_CLOEXEC = 1;

const read = promisify(fs.read);
const writev = promisify(fs.writev);

export async function putOnTray(fd: number, parts: readonly Buffer[], position: number): Promise<void> {
  const { bytesWritten } = await writev(fd, parts, position);
  if (bytesWritten < totalLength(parts)) throw new Error('there is no memory for a block');
}

export async function takeFromTray(fd: number, into: Buffer, position: number): Promise<Buffer> {
  const { bytesRead } = await read(fd, into, 0, into.length, position);
  if (bytesRead < into.length) throw new Error('a block was cut short in memory');
  return into;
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
  take(): number | undefined {
    this.#cancelIdle?.();
    return this.#free.pop();
  }

  giveBack(slot: number): void {
    if (this.#free.push(slot) < SLOTS) return;
    if (this.#closed) fs.closeSync(this.fd);
    else this.#cancelIdle = this.clock.after(IDLE_MS, () => fs.ftruncateSync(this.fd, 0));
  }

  /** The descriptor stays open until the last slot is back, so that no copy under way meets another file. */
  close(): void {
    this.#closed = true;
    this.#cancelIdle?.();
    if (this.#free.length === SLOTS) fs.closeSync(this.fd);
  }
}
