// Sorts the archive's segments into kinds, so that a question about all of them is asked once for each kind.
import type { Clock } from '../../base/clock.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { ArchiveMap } from '../archive/archive-map.js';
import type { Target } from '../archive/target.js';

/** All that the catalog knows of how well a segment is kept. Where its cartridges are today is not part of it. */
export interface Kind {
  readonly metadata: boolean;
  readonly target: Target;
  /** It was written before `archive.copies` last changed. */
  readonly raised: boolean;
  /** The cartridges with a copy that is not known to be bad. */
  readonly labels: readonly string[];
}

export interface Tally extends Kind {
  segments: number;
  bytes: number;
}

interface Row {
  readonly id: number;
  readonly metadata: 0 | 1;
  readonly bytes: number;
  readonly target: string;
  readonly labels: string;
}

const PAGE_IDS = 1024;
const PAGE = `
  SELECT id, metadata, iif(metadata, length, live) AS bytes, target,
    (SELECT json_group_array(label) FROM copies WHERE segment = id AND good) AS labels
  FROM segments WHERE id >= ? AND id < ?`;

const pageOf = (segment: number): number => Math.floor(segment / PAGE_IDS);

/** The count is kept for each page of ids, and only the pages that have changed are counted again. */
export class Census {
  readonly #pages = new Map<number, Map<string, Tally>>();
  readonly #changed = new Set<number>();
  /** The first count has got as far as this id. */
  #countedTo = 0;

  constructor(
    private readonly catalog: Catalog,
    map: ArchiveMap,
    private readonly clock: Clock,
    private readonly raisedBelow: () => number,
  ) {
    map.watchers.add((segment) => segment < this.#countedTo && this.#changed.add(pageOf(segment)));
  }

  forget(): void {
    this.#pages.clear();
    this.#changed.clear();
    this.#countedTo = 0;
  }

  /** Counts up to `mostPages`, and lets others be served between them. */
  async update(mostPages = Infinity, signal?: AbortSignal): Promise<void> {
    for (let pages = 0; pages < mostPages && this.#step(); pages++) {
      await this.clock.breathe();
      signal?.throwIfAborted();
    }
  }

  /** Exact as of now, or undefined if too much is left to count. */
  tallies(): Tally[] | undefined {
    for (let pages = 0; this.#step(); pages++) if (pages === 4) return undefined;
    const all = new Map<string, Tally>();
    for (const page of this.#pages.values()) {
      for (const [key, { segments, bytes, ...kind }] of page) {
        const sum = all.get(key) ?? { ...kind, segments: 0, bytes: 0 };
        all.set(key, Object.assign(sum, { segments: sum.segments + segments, bytes: sum.bytes + bytes }));
      }
    }
    return [...all.values()];
  }

  /** As `tallies`, once all is counted. */
  async complete(signal?: AbortSignal): Promise<Tally[]> {
    for (;;) {
      await this.update(Infinity, signal);
      const tallies = this.tallies();
      if (tallies) return tallies;
    }
  }

  /** The ids of the segments of some kinds, a page at a time. */
  async *segments(isWanted: (kind: Kind) => boolean, signal?: AbortSignal): AsyncGenerator<number[]> {
    await this.update(Infinity, signal);
    for (const [page, tallies] of [...this.#pages].sort(([a], [b]) => a - b)) {
      if ([...tallies.values()].some(isWanted)) {
        const members = this.#members(page);
        yield [...members.values()].flatMap(({ tally, ids }) => (isWanted(tally) ? ids : []));
      } else if (page % 32 > 0) continue;
      await this.clock.breathe();
      signal?.throwIfAborted();
    }
  }

  /** False if nothing was left to count. */
  #step(): boolean {
    let [page] = this.#changed;
    if (page === undefined) {
      const next = this.catalog.value('SELECT min(id) FROM segments WHERE id >= ?', this.#countedTo);
      if (next === undefined) return false;
      page = pageOf(next);
      this.#countedTo = (page + 1) * PAGE_IDS;
    }
    const members = [...this.#members(page)];
    if (members.length > 0) this.#pages.set(page, new Map(members.map(([key, { tally }]) => [key, tally])));
    else this.#pages.delete(page);
    this.#changed.delete(page);
    return true;
  }

  #members(page: number): Map<string, { tally: Tally; ids: number[] }> {
    const members = new Map<string, { tally: Tally; ids: number[] }>();
    const raisedBelow = this.raisedBelow();
    for (const row of this.catalog.rows<Row>(PAGE, page * PAGE_IDS, (page + 1) * PAGE_IDS)) {
      const raised = row.id < raisedBelow;
      const key = `${row.metadata} ${raised} ${row.target} ${row.labels}`;
      let member = members.get(key);
      if (!member) {
        const [target, labels] = [JSON.parse(row.target) as Target, JSON.parse(row.labels) as string[]];
        member = { tally: { metadata: row.metadata === 1, raised, target, labels, segments: 0, bytes: 0 }, ids: [] };
        members.set(key, member);
      }
      member.tally.segments++;
      member.tally.bytes += row.bytes;
      member.ids.push(row.id);
    }
    return members;
  }
}
