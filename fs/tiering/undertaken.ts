// What a move set out to do for each file, so that it can report only what came about.
import type { Clock } from '../../base/clock.js';
import type { Slice } from '../../hsm/index.js';

export interface Amount {
  readonly files: number;
  readonly bytes: number;
}

const SLICES_PER_BREATH = 1024;

/** Flat arrays, as there may be millions of files. */
export class Undertaken {
  readonly #slices: number[] = [];
  /** For each file, where its slices end in `#slices`, and its bytes. */
  readonly #ends: number[] = [];
  readonly #bytes: number[] = [];
  readonly #counted = new Set<number>();

  get all(): Amount {
    return { files: this.#ends.length, bytes: this.#bytes.reduce((sum, bytes) => sum + bytes, 0) };
  }

  /** Data that several files share moves once, and so counts once, unless `bytes` says what the file counts for. */
  add(slices: readonly Slice[], bytes?: number): void {
    let ownBytes = 0;
    for (const { id, length } of slices) {
      this.#slices.push(id);
      if (!this.#counted.has(id)) ownBytes += length;
      this.#counted.add(id);
    }
    this.#ends.push(this.#slices.length);
    this.#bytes.push(bytes ?? ownBytes);
  }

  /** The files of which every slice is done, and the slices that are not. */
  async outcome(clock: Clock, isDone: (slice: number) => boolean): Promise<Amount & { undone: Set<number> }> {
    const outcome = { files: 0, bytes: 0, undone: new Set<number>() };
    let at = 0;
    for (const [file, end] of this.#ends.entries()) {
      let whole = true;
      for (const id of this.#slices.slice(at, end)) {
        if (++at % SLICES_PER_BREATH === 0) await clock.breathe();
        if (isDone(id)) continue;
        whole = false;
        outcome.undone.add(id);
      }
      if (!whole) continue;
      outcome.files++;
      outcome.bytes += this.#bytes[file] ?? 0;
    }
    return outcome;
  }
}
