// Which ticks had been given out after how much of the time that this store directory has seen pass.
import type { Catalog } from '../../devices/catalog/catalog.js';

/** From one sighting to the next, ticks and seen time went on at the same pace. */
type Sighting = readonly [seenUs: number, timeUs: number];

/** Ticks may drift this far from the last sighting before another is needed. */
const DRIFT_US = 50_000;
/** Dropping the oldest makes the ticks before it look younger, which is safe. */
const MOST_SIGHTINGS = 10_000;

/** There is one sighting for each mount, and one for each step of the clock. */
export class Sightings {
  #all: Sighting[];
  #unsaved: Sighting[] = [];
  #stale = false;

  constructor(private readonly catalog: Catalog) {
    this.#all = catalog.tuples<Sighting>('SELECT seen, time FROM sightings ORDER BY time');
  }

  get unsaved(): boolean {
    return this.#stale || this.#unsaved.length > 0;
  }

  /** Takes note of a tick that is given out now. Ticks only go up. */
  note(seenUs: number, timeUs: number): void {
    const last = this.#all.at(-1);
    if (last && Math.abs(timeUs - last[1] - (seenUs - last[0])) <= DRIFT_US) return;
    this.#all.push([seenUs, timeUs]);
    this.#unsaved.push([seenUs, timeUs]);
    if (this.#all.length > MOST_SIGHTINGS) this.#keep(this.#all.slice(MOST_SIGHTINGS / 10));
  }

  /** The latest tick that had been reached by then, or 0 if that was before the first sighting. */
  tickAt(seenUs: number): number {
    const index = this.#all.findLastIndex(([seen]) => seen <= seenUs);
    const [from, next] = [this.#all[index], this.#all[index + 1]];
    return from ? Math.min(from[1] + seenUs - from[0], (next?.[1] ?? Infinity) - 1) : 0;
  }

  /** The seen time by which a tick had been reached. Infinity if nothing has been sighted. */
  seenAt(timeUs: number): number {
    const index = this.#all.findLastIndex(([, time]) => time <= timeUs);
    const [from, next] = [this.#all[index], this.#all[index + 1]];
    return Math.min(from ? from[0] + timeUs - from[1] : Infinity, next?.[0] ?? Infinity);
  }

  /** Afterwards all history counts as new. */
  clear(): void {
    if (this.#all.length > 0) this.#keep([]);
  }

  save(): void {
    if (this.#stale) this.catalog.run('DELETE FROM sightings');
    for (const sighting of this.#unsaved)
      this.catalog.run('REPLACE INTO sightings (seen, time) VALUES (?, ?)', ...sighting);
    [this.#unsaved, this.#stale] = [[], false];
  }

  #keep(sightings: Sighting[]): void {
    [this.#all, this.#unsaved, this.#stale] = [sightings, [...sightings], true];
  }
}
