// Tells `hsm` what it cannot know of slices without knowing files.
import type { Clock } from '../../base/clock.js';
import type { Advisor } from '../../hsm/index.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { headBytesOf } from './heads.js';

/** Files last read within the same span of this length are taken to be read together. */
const SESSION_US = 60e6;
const SLICES_PER_STEP = 512;

/** Answers `hsm`'s questions about slices from the files that refer to them. */
export class FileAdvisor implements Advisor {
  /** Forgets the history that is not to be kept at all. It never waits for the archive. */
  beforeArchiving: (() => Promise<void>) | undefined;

  constructor(private readonly tables: Tables) {}

  isPinned(slice: number): boolean {
    const sql = 'SELECT ino, win FROM refs JOIN pins USING (ino) WHERE slice = ?';
    return this.#anyCurrent(slice, this.tables.catalog.tuples<[number, number]>(sql, slice));
  }

  isCurrent(slice: number): boolean {
    return this.#anyCurrent(slice, this.#references(slice));
  }

  headBytes(slice: number, keepBytes: number): number {
    return headBytesOf(this.tables, slice, keepBytes);
  }

  horizonUs(): number {
    return this.tables.counters.horizonUs;
  }

  /** The inodes whose present contents include the slice. */
  currentUsers(slice: number): number[] {
    const current = this.#references(slice).filter((reference) => this.#anyCurrent(slice, [reference]));
    return [...new Set(current.map(([ino]) => ino))].filter((ino) => ino !== 0);
  }

  /** History goes apart. The present is grouped by when it was last read, and what was never read by directory. */
  group(slices: readonly number[]): number[][] {
    const grouping = this.#grouping(slices);
    for (;;) {
      const step = grouping.next();
      if (step.done) return step.value;
    }
  }

  async groupInSteps(slices: readonly number[], clock: Clock): Promise<number[][]> {
    if (this.beforeArchiving) await this.beforeArchiving();
    const grouping = this.#grouping(slices);
    for (;;) {
      const step = grouping.next();
      if (step.done) return step.value;
      await clock.breathe();
    }
  }

  *#grouping(slices: readonly number[]): Generator<void, number[][]> {
    const groups = new Map<string, [ino: number, window: number, slice: number][]>();
    const keys = new Map<number, string>();
    for (const [at, slice] of slices.entries()) {
      if (at % SLICES_PER_STEP === SLICES_PER_STEP - 1) yield;
      const references = this.#references(slice);
      const current = references.find((reference) => this.#anyCurrent(slice, [reference]));
      const [ino, window] = current ?? references[0] ?? [0, 0];
      const key = current ? (keys.get(ino) ?? this.#keyOf(ino)) : `history ${ino}`;
      if (current) keys.set(ino, key);
      if (!groups.get(key)?.push([ino, window, slice])) groups.set(key, [[ino, window, slice]]);
    }
    const isHistory = ([key]: [string, unknown]): number => Number(key.startsWith('history'));
    return [...groups]
      .sort((a, b) => isHistory(b) - isHistory(a))
      .map(([, members]) =>
        members.sort((a, b) => a[0] - b[0] || a[1] - b[1] || a[2] - b[2]).map((member) => member[2]),
      );
  }

  #keyOf(ino: number): string {
    const readUs = this.tables.inodes.latest(ino)?.readUs;
    if (readUs) return `read ${Math.floor(readUs / SESSION_US)}`;
    return `directory ${this.tables.entries.links(ino, FOREVER)[0]?.dir}`;
  }

  #references(slice: number): [ino: number, window: number][] {
    return this.tables.catalog.tuples<[number, number]>('SELECT ino, win FROM refs WHERE slice = ?', slice);
  }

  #anyCurrent(slice: number, references: readonly (readonly [number, number])[]): boolean {
    const { inodes, windows } = this.tables;
    const shows = (ino: number, window: number): boolean =>
      (inodes.latest(ino)?.nlink ?? 0) > 0 && windows.at(ino, window, FOREVER).some((extent) => extent.slice === slice);
    // Inode 0 is an open transaction, whose data is about to be the present.
    return references.some(([ino, window]) => ino === 0 || shows(ino, window));
  }
}
