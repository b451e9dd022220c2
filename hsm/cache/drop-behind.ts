// Keeps a long stream of new data from filling the page cache, where it would push out the catalog.
import type { Clock } from '../../base/clock.js';
import type { CacheFiles } from './files.js';

/** Only slices this large make a stream. */
const LEAST_SLICE_BYTES = 512 * 1024;
/** A stream ends when a log file takes longer than this to fill. */
const PAUSE_US = 1_000_000;
/** The first log files of a stream stay, so that what is small enough is read back from memory. */
const KEPT_FILES = 4;

export class DropBehind {
  #last = { file: 0, timeUs: -Infinity };
  /** The first log file of the stream that is still to be dropped. */
  #next = 0;

  constructor(
    private readonly files: Pick<CacheFiles, 'open'>,
    private readonly clock: Clock,
  ) {}

  /** A new slice went to this log file. The `unsynced` files before it cannot be dropped yet. */
  note(lengthBytes: number, file: number, unsynced: number): void {
    if (lengthBytes < LEAST_SLICE_BYTES || file === this.#last.file) return;
    const timeUs = this.clock.monotonicUs();
    if (file !== this.#last.file + 1 || timeUs - this.#last.timeUs > PAUSE_US) this.#next = file + KEPT_FILES;
    this.#last = { file, timeUs };
    while (this.#next < file - unsynced) void this.#drop(this.#next++);
  }

  async #drop(id: number): Promise<void> {
    try {
      const file = this.files.open(id);
      await Promise.resolve(file.uncache?.(0, 0)).finally(() => file.close());
    } catch {
      // Only a hint, and the file may be gone.
    }
  }
}
