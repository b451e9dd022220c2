// What the archive should hold, against what it does hold.
import { z } from 'zod';
import { Turns } from '../../base/waiting.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Target } from '../archive/target.js';
import type { Basis } from '../basis.js';
import { args, type OpOf } from '../log/op.js';
import { whole } from '../log/record.js';
import { isAdopted } from '../pools/sources.js';
import { sourceOf } from '../pools/stand-ins.js';
import { savedSetting, saveSetting } from '../settings.js';
import { Census, type Kind } from './census.js';
import { metadataTarget } from './metadata-target.js';
import { demandOf, inStep, unmet, type Circumstances, type Demand } from './targets.js';

/**
 * Times that outlive a mount. `mended` is that of the last record to replace a lost copy: until it is shipped, a
 * rebuild would not know of the new one.
 */
const milestone = z.enum(['verified', 'drillPassed', 'drillFailed', 'mended']);
export type Milestone = z.infer<typeof milestone>;
const shapes = { milestone: args({ name: milestone }, { timeUs: whole }) };

/** The value of `archive.copies`, and the first segment written under it. */
const COPIES_SETTING = 'copies';
/** Every pool that has been in `archive.mirrors`. Without it, a former mirror looks like a pool that a rule chose. */
const MIRRORS_SETTING = 'mirrors';
/** A cartridge that nobody has asked for again in this time is no longer wanted. */
const WANTED_US = 86_400e6;

function pastMirrors(hsm: Basis): string[] {
  return savedSetting(hsm, MIRRORS_SETTING)?.split(' ') ?? [];
}

/** One look at the libraries, by which any number of segments can be judged. */
export class Standing {
  readonly #shelved: ReadonlyMap<string, Shelved>;
  readonly #now: Circumstances;
  #forMetadata: Demand | undefined;
  /** Copies on these are no help in meeting a demand. */
  readonly #spare: ReadonlySet<string>;

  constructor(
    private readonly hsm: Basis,
    leaving: ReadonlySet<string>,
  ) {
    const all = hsm.cartridges.all();
    // A mirror's set that is off site cannot stand in for a copy here, and its pool may be building the next set.
    const own = demandOf(hsm.options.target).copies.flat();
    const away = hsm.sets.away().flatMap(({ pool, labels }) => (own.includes(pool) ? [] : labels));
    this.#spare = new Set([...away, ...all.flatMap(({ label, pool }) => (leaving.has(pool) ? [label] : []))]);
    this.#shelved = new Map(all.map((cartridge) => [cartridge.label, cartridge]));
    this.#now = {
      settings: demandOf(hsm.options.target),
      pools: new Set([
        ...all.map(({ pool }) => pool).filter((pool) => !leaving.has(pool) && !hsm.options.away?.includes(pool)),
        ...hsm.options.target.flat(),
      ]),
      pastMirrors: pastMirrors(hsm),
    };
  }

  /** Those of a kind's cartridges that are not known to be gone. */
  good({ labels }: Pick<Kind, 'labels'>): string[] {
    return labels.filter((label) => !this.hsm.cartridges.isMissing(label));
  }

  /** Those that a library is known to have, in a slot or exported, with all that was written to them. */
  seen(kind: Pick<Kind, 'labels'>): Shelved[] {
    return this.good(kind)
      .flatMap((label) => this.#shelved.get(label) ?? [])
      .filter((cartridge) => !this.#isImpaired(cartridge));
  }

  /** Cartridges that have lost some copies, until the catalog has recorded which. A read-only store never does. */
  impaired(): string[] {
    const impaired = [...this.#shelved.values()].filter(
      (cartridge) => isOnline(cartridge) && this.#isImpaired(cartridge),
    );
    return impaired.map(({ label }) => label).filter((label) => this.hsm.map.holdsCopies(label));
  }

  demand({ metadata, target, raised }: Omit<Kind, 'labels'>): Demand {
    return metadata ? (this.#forMetadata ??= demandOf(metadataTarget(this.hsm))) : inStep(target, this.#now, raised);
  }

  lacking(kind: Kind): Target {
    // Adopted data is copied in only when the admin asks, as it may be far more than was ever written here.
    if (isAdopted(kind.labels)) return [];
    const held = this.good(kind).filter((label) => !this.#spare.has(label));
    return unmet(
      this.demand(kind),
      held.map((label) => this.#shelved.get(label)?.pool),
    );
  }

  #isImpaired(cartridge: Shelved): boolean {
    const { ledger, reader, options } = this.hsm;
    // What a follower cannot read may only have been moved by its writer.
    if (options.replica) return false;
    if (reader.unrecorded.get(cartridge.label)?.size) return true;
    return cartridge.stamp !== undefined && ledger.entry(cartridge.label) !== undefined && !ledger.isWhole(cartridge);
  }
}

export class Protection {
  readonly census: Census;
  /** A follower's catalog lists no metadata, so this is the chain as it was found in the archive. */
  followedChain: Pick<Kind, 'metadata' | 'labels'>[] = [];
  /** Pools that are being removed. Their copies are read, and made again elsewhere. */
  readonly leaving = new Set<string>();
  /** The adopted archives from which something could not be read in this mount. */
  readonly failingSources = new Set<string>();
  /** A repack and a drill take turns, as the one empties the cartridges that the other counts on. */
  readonly standstill = new Turns();
  /** By the cartridges that hold it, a segment that was needed and could not be read, and when. */
  readonly #needed = new Map<string, { segment: number; atUs: number }>();

  constructor(private readonly hsm: Basis) {
    const { journal, map, reader, options } = hsm;
    this.census = new Census(options.catalog, map, options.clock, () => this.#raisedBelow());
    reader.failureWatchers.add((segment) => this.need(segment));
    journal.on('reload', () => this.census.forget());
    journal.ops.define(shapes, {
      milestone: ({ name, timeUs }) =>
        options.catalog.run('REPLACE INTO local_counters (name, value) VALUES (?, ?)', name, timeUs),
    });
  }

  /** 0 for never. */
  timeOf(name: Milestone): number {
    return this.hsm.options.catalog.value('SELECT value FROM local_counters WHERE name = ?', name) ?? 0;
  }

  note(name: Milestone, timeUs: number): void {
    this.hsm.journal.commitLocal([['milestone', name, timeUs] satisfies OpOf<typeof shapes>]);
  }

  /** Whether there are new copies that the archive's own metadata does not list yet. */
  get undescribed(): boolean {
    return this.timeOf('mended') > this.hsm.shipped.throughUs;
  }

  standing(): Standing {
    return new Standing(this.hsm, this.leaving);
  }

  kindOf(segment: number): Kind | undefined {
    const { map } = this.hsm;
    const found = map.segment(segment);
    const labels = map.copies(segment).flatMap(({ label, good }) => (good ? [label] : []));
    const raised = segment < this.#raisedBelow();
    return found && { metadata: found.metadata === 1, target: found.target, raised, labels };
  }

  /** From now on, a segment with fewer copies than `archive.copies` is one for which somebody asked for fewer. */
  saveSettings(): void {
    const {
      copies: { length: copies },
      mirrors,
    } = demandOf(this.hsm.options.target);
    const allMirrors = new Set([...pastMirrors(this.hsm), ...mirrors]);
    if (allMirrors.size > 0) saveSetting(this.hsm, MIRRORS_SETTING, [...allMirrors].join(' '));
    if (this.#savedCopies().copies === copies) return;
    saveSetting(this.hsm, COPIES_SETTING, `${copies} ${this.hsm.map.newId()}`);
    this.census.forget();
  }

  /** A read or a job needed this segment and could not get it. */
  need(segment: number): void {
    const { map, options } = this.hsm;
    const labels = map.copies(segment).map(({ label }) => label);
    for (const source of labels.flatMap((label) => sourceOf(label) ?? [])) this.failingSources.add(source);
    if (isAdopted(labels)) return;
    this.#needed.set(labels.join(' '), { segment, atUs: options.clock.monotonicUs() });
  }

  /** The cartridges that are out of the library, and for want of which something needed cannot be read. */
  wantedCartridges(): string[] {
    const { map, cartridges, options } = this.hsm;
    const isAtHand = (label: string): boolean => {
      const cartridge = cartridges.find(label);
      return cartridge ? isOnline(cartridge) : !cartridges.isMissing(label);
    };
    const wanted = new Set<string>();
    for (const [key, { segment, atUs }] of this.#needed) {
      const labels = map.copies(segment).flatMap(({ label, good }) => (good ? [label] : []));
      if (labels.length === 0 || labels.some(isAtHand) || options.clock.monotonicUs() - atUs > WANTED_US) {
        this.#needed.delete(key);
      } else {
        const exported = labels.filter((label) => !cartridges.isMissing(label));
        for (const label of exported.length > 0 ? exported : labels) wanted.add(label);
      }
    }
    return [...wanted].sort();
  }

  #savedCopies(): { copies: number; fromSegment: number } {
    const [copies = 1, fromSegment = 0] = savedSetting(this.hsm, COPIES_SETTING)?.split(' ').map(Number) ?? [];
    return { copies, fromSegment };
  }

  #raisedBelow(): number {
    const { copies, fromSegment } = this.#savedCopies();
    return copies === demandOf(this.hsm.options.target).copies.length ? fromSegment : Infinity;
  }
}
