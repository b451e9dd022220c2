// The map from ticks, which order records, to the wall time that names them.
import type { Catalog } from '../../devices/catalog/catalog.js';

/** From `startUs` until the next era starts, the clock showed a tick less `offsetUs`. */
export interface Era {
  readonly startUs: number;
  readonly offsetUs: number;
}

/** An era with its number, counted from 1, and its last tick so far. */
export interface Span extends Era {
  readonly number: number;
  readonly endUs: number;
}

/** Until a clock goes back, a tick is the wall time. Version 1 knew no other era. */
const FIRST: Era = { startUs: 0, offsetUs: 0 };

/** An era is used from the moment it begins, and is recorded with the next record, so reading alone writes nothing. */
export class Eras {
  #eras: Era[] = [FIRST];
  #recorded = 1;

  constructor(private readonly catalog: Catalog) {
    this.load();
  }

  get current(): Era {
    return this.#eras.at(-1) ?? FIRST;
  }

  get unrecorded(): readonly Era[] {
    return this.#eras.slice(this.#recorded);
  }

  get allRecorded(): boolean {
    return this.#eras.length === this.#recorded;
  }

  at(timeUs: number): Era {
    const { current } = this;
    return current.startUs <= timeUs ? current : (this.#eras.findLast(({ startUs }) => startUs <= timeUs) ?? FIRST);
  }

  wallUs(timeUs: number): number {
    return timeUs - this.at(timeUs).offsetUs;
  }

  /** The eras that had begun by a tick, oldest first. The last one ends at that tick. */
  spans(throughUs: number): Span[] {
    const begun = this.#eras.filter(({ startUs }) => startUs <= throughUs);
    return begun.map((era, index) => ({
      ...era,
      number: index + 1,
      endUs: (begun[index + 1]?.startUs ?? throughUs + 1) - 1,
    }));
  }

  begin(era: Era): void {
    this.#eras.push(era);
  }

  /** What the `era` op does. */
  record(era: Era): void {
    this.catalog.run('REPLACE INTO eras (start, offset) VALUES (?, ?)', era.startUs, era.offsetUs);
    this.load();
  }

  /** Forgets the eras that are not recorded. */
  load(): void {
    this.#eras = [FIRST, ...this.catalog.rows<Era>('SELECT start AS startUs, offset AS offsetUs FROM eras ORDER BY 1')];
    this.#recorded = this.#eras.length;
  }
}
