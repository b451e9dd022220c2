// The cartridges of a drive alone, which a person fetches by the labels that they have written on them.
import { randomInt } from 'node:crypto';
import { UsageError } from '../../../base/errors.js';
import { offlineError } from '../../library-errors.js';
import type { Errand, LibraryCounters, WantedCartridges } from '../../library.js';
import { LABEL } from '../format/label.js';
import type { Tape } from '../format/tape.js';
import type { Books } from './books.js';
import { isAtHand, type Loader, type Place } from './loader.js';
import { UNREAD } from './register.js';
import type { Station } from './station.js';

/** So many blank cartridges are counted on at first. None is asked for before it is needed. */
const FIRST_BLANKS = 16;
/** Without those that are taken for digits, or that would make a cleaning cartridge's barcode. */
const LETTERS = 'ADEFHJKMNPRTUVWXY';
const PLANNED = /^([A-Z]{3})(\d{3,})$/;
const MOST_STRANGERS = 16;
/** About a minute, which is more than a load takes. */
const PATIENT_LOOKS = 30;
const BUSY =
  ' The drive is still busy with the cartridge in it. A new LTO-9 cartridge can take two hours. ' +
  'A cleaning cartridge takes minutes: if the drive then keeps it, take it out.';

export class HandLoader implements Loader {
  readonly stations: readonly Station[];
  /** By label: what is waited for, and whether a person has been told. */
  readonly #wanted = new Map<string, { count: number; told?: string }>();
  /** The strangers' cartridges that have been in the drive, by the names that they were given. */
  readonly #strangers = new Set<string>();
  #atHand: ReadonlySet<string> | undefined;
  #lastEjected = '';
  /** How many looks in a row have found the drive loading or cleaning. */
  #busyLooks = 0;

  constructor(
    private readonly station: Station,
    private readonly books: Books,
    private readonly counters: LibraryCounters,
    private readonly announce: (sentence: string) => void,
  ) {
    this.stations = [station];
    if (books.register.labels().length === 0) this.#plan(FIRST_BLANKS, undefined);
  }

  labels(): string[] {
    return this.books.register.labels();
  }

  placeOf(label: string): Place {
    const { register } = this.books;
    const { away, usedBytes, foreign } = register.get(label);
    if (!register.has(label)) return 'missing';
    if (away === 'leaving' || away === 'out') return 'exported';
    if (this.#atHand && !this.#atHand.has(label) && usedBytes > 0 && !foreign) return 'missing';
    return this.station.loaded === label ? 'drive' : 'slot';
  }

  async refresh(): Promise<void> {
    const { station } = this;
    const { register } = this.books;
    const isLeaving = (): boolean => register.get(station.loaded ?? '').away === 'leaving';
    if (isLeaving()) await station.use(async () => (isLeaving() ? this.clear() : undefined));
    for (const label of register.labels()) {
      const { away } = register.get(label);
      if (away) register.set(label, { away: away === 'returning' ? undefined : 'out' });
    }
    await register.save();
  }

  /** Resolves with the function that ends the wait. A cartridge that somebody waits for is not ejected as wrong. */
  want(label: string): () => void {
    const wanted = this.#wanted.get(label) ?? { count: 0 };
    this.#wanted.set(label, wanted);
    wanted.count++;
    return () => {
      if (--wanted.count === 0) this.#wanted.delete(label);
      if (this.errands().length === 0) this.#lastEjected = '';
    };
  }

  async bring(_: Station, label: string): Promise<Tape | undefined> {
    const place = this.placeOf(label);
    if (!isAtHand(place)) throw offlineError(label, place);
    const wasLoaded = this.station.loaded;
    const tape = await this.#look();
    if (tape && this.#fits(label, tape)) {
      if (wasLoaded !== label) this.counters.loads++;
      if (wasLoaded !== label && this.isPlanned(label) && this.#wanted.get(label)?.told === undefined) {
        this.announce(
          `The blank cartridge in the drive ${this.station.drive.serial} becomes ${label}. Write that on it.`,
        );
      }
      this.station.loaded = label;
      return tape;
    }
    const wanted = this.#wanted.get(label);
    if (tape && ![...this.#wanted.keys()].some((other) => this.#fits(other, tape))) {
      const what = this.#describe(tape);
      await this.clear();
      this.#lastEjected = ` It ejected ${what}`;
    }
    const { sentence } = this.#errandFor(label);
    if (wanted && wanted.told !== sentence) this.announce((wanted.told = sentence));
    return undefined;
  }

  async clear(): Promise<void> {
    await this.station.eject();
    this.station.loaded = undefined;
  }

  /** The labels that a person has named count as unread until their cartridges are seen. */
  async introduce(labels: readonly string[]): Promise<void> {
    const { register } = this.books;
    const strange = labels.find((label) => !LABEL.test(label));
    if (strange !== undefined) throw new UsageError(`"${strange}" cannot be the label of a cartridge.`);
    for (const label of labels) if (!register.has(label)) register.assume(label, { ...UNREAD, usedBytes: 1 });
    if (!this.station.isBusy) await this.station.use(() => this.#look());
  }

  /** From now on, only these of the cartridges that hold blocks can be fetched. */
  limitTo(labels: readonly string[]): void {
    this.#atHand = new Set(labels);
  }

  async add({ count, pool, tapeBytes }: WantedCartridges): Promise<string[]> {
    const labels = this.#plan(count, pool);
    for (const label of labels) this.books.register.set(label, { capacityBytes: tapeBytes });
    await this.books.register.save();
    return labels;
  }

  /** For a stranger's cartridge that has been made blank, and so needs no name. */
  forget(label: string): void {
    if (!this.#strangers.delete(label)) return;
    this.books.register.assume(label, undefined);
    if (this.station.loaded === label) this.station.loaded = undefined;
  }

  isStranger(label: string): boolean {
    return this.#strangers.has(label);
  }

  errands(): Errand[] {
    return [...this.#wanted].flatMap(([label, { told }]) => (told === undefined ? [] : this.#errandFor(label)));
  }

  problems(): string[] {
    return this.errands().map(({ sentence }) => sentence);
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  /** Whether no cartridge bears the label yet, or none with anything on it. */
  isPlanned(label: string): boolean {
    const { stamp, usedBytes } = this.books.register.get(label);
    return stamp === '' && usedBytes === 0;
  }

  #plan(count: number, pool: string | undefined): string[] {
    const { register } = this.books;
    const known = register.labels().flatMap((label) => (PLANNED.test(label) ? [PLANNED.exec(label) ?? []] : []));
    // Each register has letters of its own, so that its labels are unlike those of cartridges that it has not seen.
    const own = known.find(([label = '']) => this.isPlanned(label))?.[1];
    const prefix = own ?? Array.from({ length: 3 }, () => LETTERS[randomInt(LETTERS.length)]).join('');
    const last = Math.max(0, ...known.flatMap(([, letters, digits]) => (letters === prefix ? Number(digits) : [])));
    const labels = Array.from({ length: count }, (_, index) => prefix + String(last + 1 + index).padStart(3, '0'));
    for (const label of labels) register.set(label, { pool, unread: false });
    return labels;
  }

  /** Finds out what is in the drive. It does not wait for a cartridge that is being loaded. */
  async #look(): Promise<Tape | undefined> {
    const { station, books } = this;
    const current = await station.current();
    if (current) return current;
    const state = await station.drive.state();
    station.loaded = undefined;
    this.#busyLooks = state === 'working' ? this.#busyLooks + 1 : 0;
    if (state === 'empty' || state === 'working') return undefined;
    const tape = await station.open(state);
    const { sight, medium } = tape;
    if (sight.kind === 'blank') return tape;
    const { store } = books.register.claimant();
    const isOwn = sight.kind === 'varve' && (store === undefined || sight.store === store);
    if (sight.kind === 'varve' && (isOwn || books.register.has(sight.label))) {
      if (!books.register.has(sight.label) || books.isUnread(sight.label))
        await books.reconcile(sight.label, tape, true);
      if (this.#fits(sight.label, tape)) station.loaded = sight.label;
      if (isOwn || station.loaded) return tape;
    }
    const name = strangerName(tape);
    const foreign = sight.kind === 'varve' ? `cartridge ${sight.label} of another Varve store` : sight.holds;
    const facts = { stamp: sight.stamp, store: sight.kind === 'varve' ? sight.store : '', writeOnce: medium.writeOnce };
    books.register.assume(name, { ...UNREAD, ...facts, unread: false, foreign });
    this.#strangers.add(name);
    for (const old of [...this.#strangers].slice(0, -MOST_STRANGERS)) this.forget(old);
    station.loaded = name;
    return tape;
  }

  #fits(label: string, tape: Tape): boolean {
    const { sight, medium } = tape;
    if (this.#strangers.has(label)) return strangerName(tape) === label;
    if (sight.kind === 'blank') return this.isPlanned(label) && !medium.writeProtected;
    if (sight.kind !== 'varve' || sight.label !== label) return false;
    // A crash can leave two cartridges with one label, of which one holds nothing.
    const { stamp, end, unread } = this.books.register.get(label);
    return stamp === sight.stamp || end === 0 || unread;
  }

  #describe(tape: Tape): string {
    const { sight, medium } = tape;
    if (sight.kind === 'blank') return `a blank cartridge${medium.writeProtected ? ' that is write-protected' : ''}.`;
    const name = strangerName(tape);
    if (this.#strangers.has(name) || sight.kind !== 'varve') {
      const holds = this.books.register.get(name).foreign ?? 'something else';
      return `a cartridge unharmed that holds ${holds}. To overwrite that one, run \`varve library erase MNT ${name}\`.`;
    }
    if (this.#fits(sight.label, tape))
      return `cartridge ${sight.label}, which is not needed now. See that this label is written on it.`;
    return `a cartridge ${sight.label} that is not the one it knows. To take it for that, run \`varve library import MNT ${sight.label}\`.`;
  }

  #errandFor(label: string): Errand {
    const blank = this.isPlanned(label);
    const drive = `the drive ${this.station.drive.serial}`;
    const request = blank
      ? `Write ${label} on a blank cartridge, and put it in ${drive}.`
      : `Put cartridge ${label} in ${drive}.`;
    const news = this.#busyLooks > PATIENT_LOOKS ? BUSY : this.#strangers.has(label) ? '' : this.#lastEjected;
    return { label, blank, sentence: request + news };
  }
}

function strangerName({ sight }: Tape): string {
  return `FOREIGN-${sight.stamp.slice(0, 6).toUpperCase()}`;
}
