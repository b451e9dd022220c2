// The sets of cartridges that have been taken off site, each of which rebuilds the store alone.
import { z } from 'zod';
import { parseJson } from '../../base/text/json.js';
import type { Cartridge } from '../../devices/library.js';
import type { Device } from '../archive/drives/device.js';
import type { Ledger } from '../gate/ledger.js';
import type { Journal } from '../log/journal.js';
import { whole } from '../log/record.js';
import type { HsmOp } from '../ops.js';
import type { HsmOptions } from '../options.js';
import { awayDevice } from './stand-ins.js';

const SETTING = 'sets';

const setShape = z.object({
  pool: z.string(),
  labels: z.array(z.string()),
  /** Whether its library was on the store's own disk. */
  beside: z.boolean(),
  /** Another pool that was on the same disk as its library. */
  neighbour: z.string().optional(),
  bytes: whole,
  /** Why it was not taken back. */
  refusal: z.string().optional(),
  /** The tick up to which it rebuilds the store, or 0 if that is not known. */
  throughUs: whole,
  /** Wall time. */
  exportedUs: whole,
  /** Its place has been seen empty since, so a library that is found there has come back. */
  left: z.boolean(),
});

export type OffSiteSet = z.infer<typeof setShape>;

/** A set stays listed after its return until it has caught up. */
export class Sets {
  #known: readonly OffSiteSet[] | undefined;
  readonly #standIns = new WeakMap<OffSiteSet, Device>();

  constructor(
    private readonly options: HsmOptions,
    private readonly journal: Journal,
    private readonly ledger: Ledger,
  ) {
    journal.on('reload', () => this.forget());
  }

  /** Has the list read from the catalog again. */
  forget(): void {
    this.#known = undefined;
  }

  all(): readonly OffSiteSet[] {
    if (!this.#known) {
      const text = this.options.catalog.value<string>('SELECT value FROM settings WHERE name = ?', SETTING);
      this.#known = z.array(setShape).safeParse(parseJson(text ?? '[]')).data ?? [];
    }
    return this.#known;
  }

  /** The record is local, so that taking a set out leaves nothing unarchived. The next checkpoint carries it. */
  save(sets: readonly OffSiteSet[]): void {
    this.journal.commitLocal([['setting', SETTING, JSON.stringify(sets)] satisfies HsmOp]);
    this.#known = sets;
  }

  /** Those that are out, wholly or in part. */
  away(): OffSiteSet[] {
    const sets = this.all();
    if (sets.length === 0) return [];
    const shown = this.options.devices.flatMap(({ library }) => (library.changer ? library.cartridges() : []));
    const exported = new Set(shown.flatMap(({ label, place }) => (place === 'exported' ? [label] : [])));
    return sets.filter(({ pool, labels }) => this.#hasLeft(pool) || labels.some((label) => exported.has(label)));
  }

  /** The pools whose set is back, and has not caught up. */
  returning(): string[] {
    const away = this.away();
    const back = this.all().filter((set) => !away.includes(set) && !this.options.away?.includes(set.pool));
    return [...new Set(back.map(({ pool }) => pool))];
  }

  /** For the libraries that are away. */
  standIns(): Device[] {
    const { directory, clock } = this.options;
    return this.all().flatMap((set) => {
      const { pool, labels, beside, neighbour, bytes } = set;
      if (!this.#hasLeft(pool)) return [];
      const shown = (label: string): Cartridge => {
        const end = this.ledger.entry(label)?.end ?? Math.ceil(bytes / labels.length);
        return { label, pool, capacityBytes: end, usedBytes: end, stamp: undefined, end, place: 'exported' };
      };
      const isNeighbour = ({ library }: Device): boolean =>
        library.cartridges().some((some) => some.pool === neighbour);
      const disk = beside
        ? directory.disk
        : (this.options.devices.find(isNeighbour)?.library.disk ?? `the disk of pool ${pool}`);
      const known = this.#standIns.get(set);
      const device = known?.library.disk === disk ? known : awayDevice(pool, disk, labels.map(shown), clock);
      this.#standIns.set(set, device);
      return [device];
    });
  }

  /** Whether its library went with it, as a disk does. A robot stays, and lists the cartridges as exported. */
  #hasLeft(pool: string): boolean {
    const { away, devices } = this.options;
    const shows = ({ library }: Device): boolean =>
      library.changer !== undefined && library.cartridges().some((some) => some.pool === pool);
    return away !== undefined && away.includes(pool) && !devices.some(shows);
  }
}
