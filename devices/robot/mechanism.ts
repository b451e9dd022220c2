// Moves the robot's arm and drives, in the time that the model gives.
import type { Clock } from '../../base/clock.js';
import type { Drive, LibraryCounters } from '../library.js';
import { FIRST_POSITION } from './format.js';
import type { Preset } from './presets.js';
import { armSeconds, ejectSeconds, seekSeconds } from './time-model.js';
import { Timeline } from './timeline.js';

export type DriveState = { -readonly [Key in keyof Drive]: Drive[Key] };

export interface Pass {
  readonly direction: 'read' | 'write';
  readonly position: number;
  readonly lengthBytes: number;
  /** Where the head comes to rest. */
  readonly end: number;
}

/** The moving parts: drives, the one arm that they share, and the count of what they did. */
export class Mechanism {
  readonly drives: readonly DriveState[];
  readonly #preset: Preset;
  readonly #timeline: Timeline;
  readonly #counts = { loads: 0, seeks: 0, backwardSeeks: 0, blocksRead: 0, bytesRead: 0, bytesWritten: 0 };
  /** When each cartridge last came, or will come, out of a drive. */
  readonly #ejectedSeconds = new Map<string, number>();
  #armFreeSeconds = 0;

  constructor(preset: Preset, drives: number, clock: Clock, timeScale: number) {
    this.drives = Array.from({ length: drives }, () => ({ working: true, loaded: undefined, head: FIRST_POSITION }));
    this.#preset = preset;
    this.#timeline = new Timeline(clock, timeScale);
  }

  get counters(): LibraryCounters {
    return { ...this.#counts, simulatedSeconds: this.#timeline.seconds };
  }

  /** Takes a cartridge out by hand, which costs the robot no time. */
  remove(label: string | undefined): void {
    const drive = this.drives.find(({ loaded }) => loaded === label);
    if (!drive) return;
    drive.loaded = undefined;
    drive.head = FIRST_POSITION;
  }

  async load(drive: DriveState, label: string, signal: AbortSignal): Promise<void> {
    if (drive.loaded === label) return;
    const timeline = this.#timeline;
    const wasLoaded = drive.loaded !== undefined;
    const startSeconds = timeline.now();
    const emptySeconds = this.#eject(drive, startSeconds);
    const holder = this.drives.find(({ loaded }) => loaded === label);
    if (holder) this.#eject(holder, startSeconds);
    const readySeconds = Math.max(emptySeconds, this.#ejectedSeconds.get(label) ?? 0);
    drive.loaded = label;
    this.#counts.loads++;
    if (readySeconds > startSeconds) await timeline.spend(readySeconds - startSeconds, signal);
    const nowSeconds = timeline.now();
    this.#armFreeSeconds = Math.max(this.#armFreeSeconds, nowSeconds) + armSeconds(this.#preset, wasLoaded);
    await timeline.spend(this.#armFreeSeconds + this.#preset.loadSeconds - nowSeconds, signal);
  }

  /** Seeks and transfers while `work`, the real I/O, goes on. It has always ended when this returns. */
  async pass<T>(drive: DriveState, pass: Pass, signal: AbortSignal, work: Promise<T>): Promise<T> {
    const { direction, position, lengthBytes, end } = pass;
    const rate = direction === 'read' ? this.#preset.readBytesPerSecond : this.#preset.writeBytesPerSecond;
    const seconds = seekSeconds(this.#preset, drive.head, position) + lengthBytes / rate;
    if (position !== drive.head) this.#counts.seeks++;
    if (position < drive.head) this.#counts.backwardSeeks++;
    drive.head = end;
    try {
      await this.#timeline.spend(seconds, signal, work);
    } finally {
      await Promise.allSettled([work]);
    }
    if (direction === 'read') this.#counts.blocksRead++;
    this.#counts[direction === 'read' ? 'bytesRead' : 'bytesWritten'] += lengthBytes;
    return work;
  }

  #eject(drive: DriveState, nowSeconds: number): number {
    if (drive.loaded === undefined) return nowSeconds;
    const doneSeconds = nowSeconds + ejectSeconds(this.#preset, drive.head);
    this.#ejectedSeconds.set(drive.loaded, doneSeconds);
    this.remove(drive.loaded);
    return doneSeconds;
  }
}
