// Whether the archive has the copies that it should have, and making those that it lacks.
import { byAddress } from '../../devices/library.js';
import { isOnline } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { discard } from '../archive/recall/segment-reader.js';
import type { Parts } from '../parts.js';
import { hasLostUnarchived, lostSlices, type LostSlice } from '../protection/lost.js';
import { hasWork, mend, mendAll, planMending, type Mended, type Mending, type MendPlan } from '../protection/mend.js';
import type { Milestone } from '../protection/protection.js';
import { Sample, type SampleReport } from '../protection/sample.js';
import { shortageOf, type Shortage } from '../protection/shortage.js';
import { survivalOf, SURVIVES_NOTHING, type Survival, type Survives } from '../protection/survival.js';
import type { Watching } from '../watching.js';

export class Copies {
  readonly #parts: Parts;
  /** What held when the archive last knew of all its copies. */
  #described: Survives = SURVIVES_NOTHING;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Counts on for up to so many pages of segments. Undefined while a large store is first counted. */
  async count(
    mostPages: number,
    signal?: AbortSignal,
  ): Promise<{ survival: Survival; shortage: Shortage } | undefined> {
    const { protection } = this.#parts;
    await protection.census.update(mostPages, signal);
    const tallies = protection.census.tallies();
    if (!tallies) return undefined;
    const found = survivalOf(this.#parts, [...tallies, ...protection.followedChain]);
    if (!protection.undescribed) this.#described = found.survives;
    const both = (loss: keyof Survives): boolean => found.survives[loss] && this.#described[loss];
    const survives = { disk: both('disk'), cartridge: both('cartridge'), library: both('library') };
    return { survival: { ...found, survives }, shortage: shortageOf(this.#parts, tallies) };
  }

  /** Whether there are new copies that the archive's own metadata does not list yet. */
  get undescribed(): boolean {
    return this.#parts.protection.undescribed;
  }

  /** Whether any copy is known to be bad, or to be on a missing cartridge. */
  anyGone(): boolean {
    const { map, cartridges } = this.#parts;
    return map.badCopies().length > 0 || map.labels().some((label) => cartridges.isMissing(label));
  }

  /** The cartridges that are out of the library, and for want of which something needed cannot be read. */
  wantedCartridges(): string[] {
    return this.#parts.protection.wantedCartridges();
  }

  /** Those that hold less than the catalog says, until the gate has recorded which copies went. */
  impairedCartridges(): string[] {
    return this.#parts.protection.standing().impaired();
  }

  /** Whether a slice that never reached the archive is lost. */
  hasLostUnarchived(): boolean {
    return hasLostUnarchived(this.#parts);
  }

  /** The slices with no good copy anywhere, a few at a time. */
  lostSlices(): AsyncGenerator<LostSlice[]> {
    return lostSlices(this.#parts);
  }

  /** It changes when a cartridge comes, goes or is emptied, a copy turns out bad or an outage ends. */
  situation(): string {
    const { cartridges, map, options } = this.#parts;
    const shelved = cartridges.all().filter(({ device }) => device.library.traits.supply === 'fixed');
    const places = shelved.map(({ label, place }) => [
      label,
      place === 'drive' ? 'slot' : place,
      map.cartridge(label).state,
    ]);
    const working = cartridges.devices.map(({ library }) => library.drives().map((drive) => drive.working));
    const bad = options.catalog.value('SELECT count(*) FROM copies INDEXED BY bad_copies WHERE NOT good');
    const absent = cartridges.absences().length;
    return JSON.stringify([places, working, bad, absent, options.target]);
  }

  /** Undefined if nothing can be mended. The bad copies of what is in `tried` are not read again. */
  async planMending(tried: ReadonlySet<number>, signal?: AbortSignal): Promise<MendPlan | undefined> {
    const plan = await planMending(this.#parts, { tried }, signal);
    return hasWork(this.#parts, plan) ? plan : undefined;
  }

  /** Without a plan, it goes on until every segment that is short has had its turn. */
  mend(plan: MendPlan | undefined, mending?: Mending): Promise<Mended> {
    return plan ? mend(this.#parts, plan, mending) : mendAll(this.#parts, mending);
  }

  /** For the catalog of a drill: looks for and reads the data that it lists. `store` is the one that is drilled. */
  sample(store: Copies, report: SampleReport, watching: Watching): Sample {
    return new Sample(store.#parts, this.#parts, report, watching);
  }

  /** Reads the copies of the metadata that these libraries have at hand, so that a bad one stops counting. */
  async judgeMetadata(devices: readonly Device[], signal?: AbortSignal): Promise<void> {
    const { map, cartridges, reader } = this.#parts;
    const copies = map.metadataSegments().flatMap((id) => cartridges.goodCopies(id));
    for (const copy of copies.sort(byAddress)) {
      const cartridge = cartridges.find(copy.label);
      if (cartridge && isOnline(cartridge) && devices.includes(cartridge.device))
        await reader.tryCopy(copy, discard, signal, false);
    }
  }

  /** 0 for never. */
  timeOf(name: Milestone): number {
    return this.#parts.protection.timeOf(name);
  }

  note(name: Milestone, timeUs: number): void {
    this.#parts.protection.note(name, timeUs);
  }
}
