// Counts the space that history takes.
import type { FileSystem } from '../file-system.js';

const SLICES_PER_STEP = 1000;
/** After a count, no other is begun for this many times as long as it took. */
const REST_FACTOR = 20;
const QUICK_US = 100_000;

// A slice in the only state that a window of a live file ever had is current, and needs no closer look.
const DOUBTFUL = `
  SELECT id, length FROM slices WHERE id BETWEEN ? AND ? AND NOT EXISTS (
    SELECT 1 FROM refs r CROSS JOIN inodes i USING (ino) WHERE slice = id AND nlink > 0
    AND NOT EXISTS (SELECT 1 FROM windows w WHERE w.ino = r.ino AND w.win = r.win LIMIT 1 OFFSET 1))`;

/** How many stored bytes only the past refers to. Counting visits every slice, so a large store gets a recent count. */
export class HistoryCost {
  #bytes: number | undefined;
  #countedRecordUs = 0;
  #restUntilUs = 0;
  #counting: Promise<void> | undefined;

  constructor(private readonly fs: FileSystem) {}

  /** Undefined while the first count of a large store is under way. */
  async bytes(): Promise<number | undefined> {
    const { hsm, writes, options } = this.fs;
    writes.settle();
    if (hsm.journal.lastRecordUs !== this.#countedRecordUs && options.clock.monotonicUs() >= this.#restUntilUs) {
      this.#counting ??= this.#count()
        .catch(() => (this.#bytes = undefined))
        .then(() => (this.#counting = undefined));
    }
    const untilUs = options.clock.monotonicUs() + QUICK_US;
    while (this.#counting && options.clock.monotonicUs() < untilUs) await options.clock.breathe();
    return this.#bytes;
  }

  async #count(): Promise<void> {
    const { hsm, tables, advisor, options } = this.fs;
    const [startUs, recordUs, end] = [options.clock.monotonicUs(), hsm.journal.lastRecordUs, hsm.data.nextId];
    const next = (from: number): number =>
      tables.catalog.value('SELECT min(id) FROM slices WHERE id >= ?', from) ?? end;
    let bytes = 0;
    for (let from = next(0); from < end; from = next(from + SLICES_PER_STEP)) {
      for (const [id, length] of tables.catalog.tuples<[number, number]>(DOUBTFUL, from, from + SLICES_PER_STEP - 1)) {
        if (!advisor.isCurrent(id)) bytes += length;
      }
      await options.clock.breathe();
    }
    const tookUs = options.clock.monotonicUs() - startUs;
    this.#restUntilUs = tookUs < QUICK_US ? 0 : startUs + REST_FACTOR * tookUs;
    [this.#bytes, this.#countedRecordUs] = [bytes, recordUs];
  }
}
