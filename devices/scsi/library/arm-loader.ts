// The cartridges of a changer, known by their barcodes wherever someone has put them.
import { Failure, messageOf, UsageError } from '../../../base/errors.js';
import { Turns } from '../../../base/waiting.js';
import { offlineError } from '../../library-errors.js';
import { LibraryError, type LibraryCounters, type WantedCartridges } from '../../library.js';
import type { MediumChanger } from '../changer/changer.js';
import type { Element } from '../changer/elements.js';
import { isTrouble, ScsiError } from '../commands/trouble.js';
import type { DriveState } from '../drive/drive.js';
import { LABEL } from '../format/label.js';
import type { Tape } from '../format/tape.js';
import type { Books } from './books.js';
import { isAtHand, type Loader, type Place } from './loader.js';
import type { Station } from './station.js';

/** A drive can take this long to notice the cartridge that the arm has given it. */
const ARRIVAL_MS = 120_000;
const CLEANING = /^CLN/i;

function mispaired(finding: string): ScsiError {
  const advice = 'If the changer does not name its drives, list them in its order under `drives` in varve.toml.';
  return new ScsiError('hardware', 'drive', `${finding} ${advice}`);
}

export class ArmLoader implements Loader {
  readonly stations: readonly Station[];
  readonly #arm = new Turns();
  readonly #tidying = new Turns();
  #elements: readonly Element[] = [];
  /** Where each data cartridge is. */
  #found = new Map<string, Element>();
  /** What the arm last put in each drive. Some changers cannot read a barcode there. */
  readonly #given = new Map<number, string>();
  /** The drives in which a cartridge has been seen to arrive. */
  readonly #proven = new Set<Station>();
  #findings: string[] = [];
  #stuck: string[] = [];

  constructor(
    private readonly changer: MediumChanger,
    private readonly addresses: ReadonlyMap<Station, number>,
    private readonly books: Books,
    private readonly counters: LibraryCounters,
    private readonly signal: AbortSignal,
    elements: readonly Element[],
  ) {
    this.stations = [...addresses.keys()];
    this.#note(elements);
  }

  labels(): string[] {
    const { register } = this.books;
    // What has left is of interest only if a store may want it back.
    const remembered = register.labels().filter((label) => {
      const { end, away } = register.get(label);
      return end > 0 || away !== undefined;
    });
    return [...new Set([...this.#found.keys(), ...remembered])];
  }

  placeOf(label: string): Place {
    const { away } = this.books.register.get(label);
    const element = this.#found.get(label);
    if (!element) return away ? 'exported' : 'missing';
    if (away ? away !== 'returning' : element.kind === 'mail') return 'exported';
    return element.kind === 'drive' ? 'drive' : 'slot';
  }

  async refresh(): Promise<void> {
    // A move takes the inventory before and after.
    if (!this.#arm.busy) await this.#arm.take(() => this.#look());
    await this.#tidying.take(() => this.#tidy());
  }

  async bring(station: Station, label: string, signal: AbortSignal): Promise<Tape> {
    const current = await station.current();
    if (current && station.loaded === label) return current;
    await this.#arm.take(() => this.#look(), signal);
    // Another machine's reservation shows here, before anything is moved.
    await this.#awaitRest(station, signal);
    const fetched = station.loaded !== label || !this.#isProven(station);
    if (fetched) {
      if (station.loaded !== label) this.#sourceOf(label);
      await this.clear(station);
      if ((await station.drive.state()) === 'ready')
        throw mispaired(`The drive ${station.drive.serial} holds a cartridge that the changer does not show in it.`);
      await this.#arm.take(() => this.#fetch(station, label), signal);
    }
    const state = await this.#awaitCartridge(station, label, fetched, signal);
    this.#proven.add(station);
    const tape = await station.open(state);
    // The drive hears of any change from now on, but someone may have made one since the inventory.
    await this.#arm.take(() => this.#look(), signal);
    if (station.loaded === label) return tape;
    await station.drive.release();
    throw new ScsiError('reset', 'changer', `Cartridge ${label} was moved by someone else. Try again.`);
  }

  async clear(station: Station): Promise<void> {
    if (!this.#elementOf(station)?.full) return;
    if (!this.#isProven(station) && (await this.#stateOnceLoaded(station, this.signal, 0)) === 'empty') {
      throw mispaired(`The drive ${station.drive.serial} is empty, and the changer shows a cartridge in it.`);
    }
    await station.eject();
    await this.#arm.take(async () => {
      await this.#look();
      const element = this.#elementOf(station);
      if (!element?.full) return;
      const home = this.#free('slot', element.source) ?? this.#free('mail');
      if (!home)
        throw new LibraryError('unreachable', `The changer ${this.changer.serial} has no free slot. Free one.`);
      await this.#move(element, home);
    });
  }

  /** Those in the mail slots come first. Another pool gives up at most half of its blank cartridges. */
  async add({ count, pool, tapeBytes }: WantedCartridges, usualPool: string): Promise<string[]> {
    if (tapeBytes !== undefined) throw new UsageError('A real cartridge has its own size. Leave the size out.');
    await this.refresh();
    const { register } = this.books;
    const unused = [...this.#found.keys()].sort().filter((label) => {
      const { usedBytes, stamp, away } = register.get(label);
      return usedBytes === 0 && stamp === '' && !away;
    });
    const offered = unused.filter((label) => !isAtHand(this.placeOf(label)));
    const spare = unused.filter((label) => !offered.includes(label) && register.get(label).pool === undefined);
    const given = pool === usualPool ? [] : spare.slice(Math.ceil(spare.length / 2));
    const labels = [...offered, ...given].slice(0, count);
    if (labels.length === 0) {
      throw new Failure(
        `The changer ${this.changer.serial} has no cartridge to add to pool ${pool}. Put new ones in its mail slots, ` +
          'and try again. Those that you put in a magazine are in use as soon as `varve library status` shows them.',
      );
    }
    for (const label of labels) register.set(label, { pool, away: offered.includes(label) ? 'returning' : undefined });
    await this.refresh();
    return labels;
  }

  errands(): [] {
    return [];
  }

  problems(): string[] {
    const { register } = this.books;
    const waiting = (away: string): string => {
      const labels = register.labels().filter((label) => register.get(label).away === away);
      return labels.filter((label) => away === 'leaving' || !this.#found.has(label)).join(', ');
    };
    const [leaving, returning] = [waiting('leaving'), waiting('returning')];
    const changer = `the changer ${this.changer.serial}`;
    return [
      ...this.#findings,
      ...this.#stuck,
      leaving &&
        `No mail slot of ${changer} is free for ${leaving}. Empty the mail slots and run \`varve library status\`, or take them out of the magazines.`,
      returning && `Put ${returning} in ${changer}, and run \`varve library status\`.`,
    ].filter((line) => line !== '');
  }

  close(): Promise<void> {
    return this.changer.abandon();
  }

  async #awaitRest(station: Station, signal: AbortSignal): Promise<void> {
    const isCleaning = CLEANING.test(this.#elementOf(station)?.barcode ?? '');
    await (isCleaning ? station.drive.awaitCleaning(signal) : station.drive.settledState(signal));
  }

  /** Whether the drive is sure to be the one at its address. On the admin's word alone, it may hold another cartridge. */
  #isProven(station: Station): boolean {
    const alone = this.#elements.filter(({ kind }) => kind === 'drive').length === 1;
    return alone || this.#proven.has(station) || this.#elementOf(station)?.identifier !== undefined;
  }

  /** A cartridge may have been ejected and left in the drive's mouth, or still be on its way in. */
  async #stateOnceLoaded(
    { drive }: Station,
    signal: AbortSignal,
    graceMs: number,
  ): Promise<Exclude<DriveState, 'working'>> {
    const state = await drive.settledState(signal);
    if (state !== 'empty') return state;
    await drive.load().catch((error: unknown) => {
      if (!(error instanceof ScsiError) || isTrouble(error, 'link', 'hardware', 'taken')) throw error;
    });
    return drive.settledState(signal, graceMs);
  }

  async #awaitCartridge(
    station: Station,
    label: string,
    fetched: boolean,
    signal: AbortSignal,
  ): Promise<'ready' | 'unusable'> {
    const { drive } = station;
    const state = await this.#stateOnceLoaded(station, signal, fetched ? ARRIVAL_MS : 0);
    if (state !== 'empty') return state;
    if (fetched) throw mispaired(`Cartridge ${label} did not arrive in drive ${drive.serial}.`);
    // Some drives take a cartridge only from the arm.
    await this.clear(station);
    throw new ScsiError('reset', 'changer', `Cartridge ${label} was left ejected in drive ${drive.serial}. Try again.`);
  }

  async #fetch(station: Station, label: string): Promise<void> {
    await this.#look();
    const [from, to] = [this.#sourceOf(label), this.#elementOf(station)];
    if (!to || to.full) throw new ScsiError('reset', 'changer', 'Someone else has filled the drive. Try again.');
    this.#given.set(to.address, label);
    await this.#move(from, to);
    this.counters.loads++;
  }

  #sourceOf(label: string): Element {
    const element = this.#found.get(label);
    const place = this.placeOf(label);
    if (!element || !isAtHand(place)) throw offlineError(label, isAtHand(place) ? 'missing' : place);
    if (element.kind !== 'drive') return element;
    if (this.stations.some(({ loaded }) => loaded === label)) {
      throw new ScsiError('reset', 'changer', `Cartridge ${label} was moved to another drive. Try again.`);
    }
    throw new LibraryError('offline', `Cartridge ${label} is in a drive that Varve does not use. Move it to a slot.`);
  }

  async #tidy(): Promise<void> {
    const { register } = this.books;
    const stuck: string[] = [];
    for (const label of register.labels()) {
      const { away } = register.get(label);
      if (away !== 'leaving' && away !== 'returning') continue;
      try {
        const holder = away === 'leaving' ? this.stations.find(({ loaded }) => loaded === label) : undefined;
        await holder?.use(async () => (holder.loaded === label ? this.clear(holder) : undefined));
        await this.#arm.take(() => this.#carry(label));
      } catch (error) {
        this.signal.throwIfAborted();
        stuck.push(`Cartridge ${label} could not be moved. ${messageOf(error)}`);
      }
    }
    this.#stuck = stuck;
    // An export or an import that is not saved yet is saved with the next change.
    await register.save().catch((error: unknown) => this.#stuck.push(messageOf(error)));
  }

  async #carry(label: string): Promise<void> {
    const { register } = this.books;
    const { away } = register.get(label);
    const from = this.#found.get(label);
    const to = this.#free(away === 'leaving' ? 'mail' : 'slot');
    if (from && to && from.kind === (away === 'leaving' ? 'slot' : 'mail')) await this.#move(from, to);
    const isOut = (this.#found.get(label)?.kind ?? 'mail') === 'mail';
    if (register.get(label).away !== away) return;
    if (away === 'leaving' && isOut) register.set(label, { away: 'out' });
    if (away === 'returning' && !isOut) register.set(label, { away: undefined });
  }

  async #move(from: Element, to: Element): Promise<void> {
    await this.changer.move(from.address, to.address);
    await this.#look();
  }

  #free(kind: Element['kind'], preferred?: number): Element | undefined {
    const free = this.#elements.filter((element) => element.kind === kind && !element.full);
    return free.find(({ address }) => address === preferred) ?? free[0];
  }

  #elementOf(station: Station): Element | undefined {
    return this.#elements.find(({ kind, address }) => kind === 'drive' && address === this.addresses.get(station));
  }

  async #look(): Promise<void> {
    this.#note(await this.changer.inventory());
  }

  #note(elements: readonly Element[]): void {
    const { register, writeProtected } = this.books;
    const found = new Map<string, Element>();
    const [twins, nameless] = [new Set<string>(), [] as number[]];
    for (const element of elements) {
      if (!element.full) this.#given.delete(element.address);
      const label = element.barcode ?? this.#given.get(element.address) ?? '';
      if (!element.full || CLEANING.test(label)) continue;
      if (!LABEL.test(label)) nameless.push(element.address);
      else if (found.has(label)) twins.add(label);
      else found.set(label, element);
    }
    for (const label of twins) found.delete(label);
    // Whatever has been outside may come back with anything on it. One that holds blocks is checked when it is loaded.
    for (const label of new Set([...register.labels(), ...writeProtected])) {
      if ((found.get(label)?.kind ?? 'mail') !== 'mail') continue;
      writeProtected.delete(label);
      if (register.get(label).end === 0) register.set(label, { unread: true, foreign: undefined });
    }
    [this.#elements, this.#found] = [elements, found];
    for (const [station, address] of this.addresses) {
      station.loaded = [...found].find(([, some]) => some.kind === 'drive' && some.address === address)?.[0];
    }
    const changer = `The changer ${this.changer.serial}`;
    this.#findings = [
      ...[...twins].map((label) => `${changer} holds two cartridges ${label}, and neither is used. Take one out.`),
      ...(nameless.length > 0
        ? [`${changer} reads no usable barcode at address ${nameless.join(', ')}. Such a cartridge is not used.`]
        : []),
    ];
  }
}
