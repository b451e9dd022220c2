import type { Cancel, Clock } from '../../devices/clock.js';
import type { Journal } from '../../hsm/log/journal.js';
import type { FsOp } from '../ops.js';

const SAVE_AFTER_MS = 30_000;
const MOST_UNSAVED = 4096;

/** When files were last read. Saved lazily, in local records, so that reading makes no version. */
export class AccessTimes {
  readonly #unsaved = new Map<number, number>();
  #timer: Cancel | undefined;

  constructor(
    private readonly journal: Journal,
    private readonly clock: Clock,
  ) {}

  note(ino: number): void {
    this.#unsaved.set(ino, this.clock.nowUs());
    if (this.#unsaved.size >= MOST_UNSAVED) this.save();
    else this.#timer ??= this.journal.after(SAVE_AFTER_MS, () => this.save());
  }

  unsaved(ino: number): number | undefined {
    return this.#unsaved.get(ino);
  }

  /** For when the access time is set outright. */
  drop(ino: number): void {
    this.#unsaved.delete(ino);
  }

  save(): void {
    this.#timer?.();
    this.#timer = undefined;
    const reads = [...this.#unsaved];
    this.#unsaved.clear();
    if (reads.length > 0 && !this.journal.failed) this.journal.commitLocal([['read', reads] satisfies FsOp]);
  }
}
