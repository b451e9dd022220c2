// One line of descent: a store writes to a library only while the library's last word is its own.
import { randomBytes } from 'node:crypto';
import { dirname } from 'node:path';
import { asError, codeOf, Errno, messageOf, NewerFormat } from '../../base/errors.js';
import { deferred, unlessAborted } from '../../base/waiting.js';
import { LibraryError, type Cartridge } from '../../devices/library.js';
import type { Word } from '../../devices/word.js';
import type { Device } from '../archive/drives/device.js';
import type { Shipment } from '../archive/metadata/shipped.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import { audit, changedCartridges, settle } from './audit.js';
import { inheritedThroughUs } from './forks.js';
import { ledgerOp, type LedgerOp, type WordName } from './ledger.js';
import { belongsToAnother } from './ownership.js';
import { uncheckedOps } from './read-back.js';

/** What this mount knows of one library. */
interface Contact {
  readonly device: Device;
  looking?: Promise<void> | undefined;
  /** The outcome of the last look: when its inventory was taken, on the monotonic clock, or why it failed. */
  seenUs?: number | undefined;
  failure?: Error | undefined;
  heard?: string | undefined;
  said?: WordName | undefined;
  claimed?: boolean;
  /** Its check in the writer's present turn, and its word. */
  check?: { readonly turn: Turn; readonly checked: Promise<void>; opened?: Promise<void> | undefined };
}

/** How long a library that does not answer may hold up work that another could serve. */
const PATIENCE_MS = 2000;

export class Descent {
  /** Set once the archive is known to hold changes that this store lacks. It says what to do. */
  behind: string | undefined;
  readonly #known = new WeakMap<Device, Contact>();
  /** Cartridges as a read-only mount has examined them. It cannot record all that it finds. */
  readonly #examined = new Set<string>();
  #hasSpoken = false;

  constructor(private readonly hsm: Basis) {}

  get #contacts(): Contact[] {
    return this.hsm.options.devices.map((device) => this.#contactOf(device));
  }

  /** Why some library did not answer the last look. */
  get failure(): Error | undefined {
    return this.#contacts.find(({ failure }) => failure)?.failure;
  }

  /** Higher than the count in any batch of the store that this one was copied from, up to the time of that copy. */
  get count(): number {
    return this.hsm.ledger.wordCount + (this.#hasSpoken ? 0 : 1);
  }

  /** The libraries that were found equal no longer than `maxAgeMs` ago. It needs no drive. */
  async look(maxAgeMs = 0): Promise<Set<Device>> {
    const { clock } = this.hsm.options;
    const contacts = this.#contacts;
    const sinceUs = clock.monotonicUs() - maxAgeMs * 1000;
    const answered = new Set<Device>();
    if (contacts.length === 0) return answered;
    const enough = deferred();
    const looks = contacts.map(async (contact) => {
      if (maxAgeMs === 0 || (contact.seenUs ?? -Infinity) < sinceUs) await this.#look(contact, true);
      answered.add(contact.device);
      if (contacts.every(({ device, failure }) => failure || answered.has(device))) enough.resolve();
    });
    const cancel = clock.after(PATIENCE_MS, () => void Promise.any(looks).then(() => enough.resolve(), enough.resolve));
    await Promise.race([enough.promise, Promise.allSettled(looks)]);
    cancel();
    return this.behind ? new Set() : new Set(answered);
  }

  /** Compares the store with every library. Only a `thorough` look takes an inventory whose word has not changed. */
  async confirm(thorough: boolean, signal?: AbortSignal): Promise<void> {
    const { turns } = this.hsm;
    const results = await Promise.allSettled(
      this.#contacts.map(async (contact) => {
        await unlessAborted(this.#unlessSilent(contact, this.#look(contact, thorough)), signal);
        // A writer that is at work has checked the library at the start of its turn.
        if (this.#changed(contact.device).length === 0 || turns.busy) return;
        await turns.take(() => this.#audit(contact.device, signal), signal);
      }),
    );
    for (const result of results) if (result.status === 'rejected' && !this.behind) throw result.reason;
  }

  /** Checks the libraries that answer. A writer calls it before it chooses cartridges. */
  async admit(turn: Turn): Promise<void> {
    const { journal } = this.hsm;
    const { signal } = turn;
    journal.assertWritable();
    const contacts = this.#contacts;
    if (!contacts.some(({ check }) => check?.turn === turn)) {
      for (const device of await unlessAborted(this.look(), signal)) void this.#checkOf(turn, device, false);
    }
    await Promise.allSettled(contacts.flatMap(({ check }) => (check?.turn === turn ? check.checked : [])));
    signal?.throwIfAborted();
    journal.assertWritable();
  }

  /** Rejects unless this library is known to be equal. */
  async check(turn: Turn, device: Device): Promise<void> {
    await this.#checkOf(turn, device).checked;
    this.hsm.journal.assertWritable();
  }

  /** As `check`, and makes the library's last word one of this mount's. Resolves with that word. */
  async open(turn: Turn, device: Device): Promise<WordName> {
    const contact = this.#contactOf(device);
    await this.check(turn, device);
    const check = this.#checkOf(turn, device);
    await (check.opened ??= this.#begin(contact, turn.signal).finally(() => (check.opened = undefined)));
    if (!contact.said) throw new LibraryError('unreachable', `${device.library.location} took no word.`);
    return contact.said;
  }

  /** Whether some copies count for no release until the metadata that describes them is written. */
  awaitsSeal(): boolean {
    const { journal, ledger, cartridges } = this.hsm;
    return !journal.readOnly && ledger.unsealed().some(({ label }) => this.#isWritten(cartridges.find(label)?.device));
  }

  /** Records that blocks were appended and flushed. */
  noteGrowth({ library }: Device, label: string): void {
    const { stamp, end = 0 } = library.cartridges().find((some) => some.label === label) ?? {};
    const sealed = this.hsm.ledger.entry(label)?.sealed ?? 0;
    const unchecked = library.traits.readBack ? uncheckedOps(this.hsm, label, stamp) : [];
    const ops = stamp === undefined ? unchecked : [...unchecked, ledgerOp({ label, stamp, end, sealed })];
    if (ops.length > 0) this.hsm.journal.commitLocal(ops);
  }

  /** Throws unless the cartridge is this store's or blank, and holds all that it was left with. */
  requireUnchanged({ library }: Device, label: string): void {
    const { ledger, cartridges } = this.hsm;
    const found = library.cartridges().find((some) => some.label === label);
    if (found && !cartridges.isForeign(found) && (!ledger.entry(label) || ledger.isWhole(found))) return;
    throw new LibraryError('offline', `Cartridge ${label} has changed since it was last examined.`);
  }

  /**
   * Says a new word in the libraries that were written, after which every other copy of this store is behind. It
   * rejects unless those in `required` took it. The caller commits the result together with the shipment.
   */
  async seal(turn: Turn, shipment: Shipment, required: ReadonlySet<Device>): Promise<LedgerOp[]> {
    const { ledger, cartridges } = this.hsm;
    const written = ledger.unsealed().flatMap(({ label }) => cartridges.find(label)?.device ?? []);
    const isChecked = (device: Device): boolean => this.#contactOf(device).check?.turn === turn;
    const devices = new Set([...required, ...written.filter(isChecked)]);
    if (devices.size === 0) return [];
    const word = await this.#newWord(shipment);
    const results = await Promise.allSettled(
      [...devices].map(async (device) => {
        try {
          await this.check(turn, device);
          await this.#say(this.#contactOf(device), word);
        } catch (error) {
          if (required.has(device)) throw error;
          return [];
        }
        const here = ledger.unsealed().filter(({ label }) => cartridges.find(label)?.device === device);
        return here.map((entry) => ledgerOp({ ...entry, sealed: entry.end }));
      }),
    );
    return results.flatMap((result) => {
      if (result.status === 'fulfilled') return result.value;
      // A library that took the word vouches for a shipment that is now given up. It gets another before any append.
      for (const device of devices) this.#contactOf(device).said = undefined;
      throw result.reason;
    });
  }

  /** Makes this store the writer of its epoch. A later epoch, or another writer of this one, puts it behind. */
  async claim(device: Device): Promise<void> {
    const contact = this.#contactOf(device);
    const { epoch, writer, store } = this.hsm.identity;
    if (contact.claimed) return;
    await device.library.claim(epoch, writer, store).catch((error: unknown) => {
      throw error instanceof LibraryError && error.fault === 'fenced' ? this.#fallBehind(error.message) : error;
    });
    contact.claimed = true;
  }

  /** Runs a write. If the library refuses it as another's, the store finds out whether it is behind. */
  async guarded<T>(device: Device, write: () => Promise<T>): Promise<T> {
    try {
      return await write();
    } catch (error) {
      if (error instanceof LibraryError && error.fault === 'fenced') {
        await this.#look(this.#contactOf(device), true).catch(() => undefined);
        if (this.behind) this.hsm.journal.assertWritable();
      }
      throw error;
    }
  }

  /** For a library that is about to join: rejects unless it is unused, or as this store left it. It writes nothing. */
  async vet(device: Device): Promise<void> {
    const { library } = device;
    const { identity, map } = this.hsm;
    const word = await library.lastWord();
    await library.refresh();
    const used = library.cartridges().filter(({ usedBytes, foreign }) => usedBytes > 0 && !foreign);
    const epoch = await library.epoch();
    const unknown = !word && used.length > 0 && used.every(({ label }) => map.cartridge(label).state === 'blank');
    if (unknown || (await belongsToAnother(this.hsm, device, word))) {
      const advice = 'Give the pool an empty place of its own. To take in the files of that store, use `varve adopt`.';
      throw new LibraryError('refused', `${library.location} holds another store, and was left alone. ${advice}`);
    }
    if (epoch > identity.epoch || (word && !this.mayFollow(word))) {
      throw new LibraryError(
        'fenced',
        `${library.location} was written by another copy of this store, such as a rebuild, and was left alone. ` +
          'It may hold data that this one lacks. To see, rebuild from it alone into a new directory, mount that with ' +
          '--read-only, and copy across what you want. Only then empty it, and add it anew.',
      );
    }
  }

  /** Called when a library shows something that this store never wrote. It throws if that must stop the store. */
  protest(cause: string): void {
    throw this.#fallBehind(cause);
  }

  /** A share that hangs fails only after a long time, and those who can do without it should not wait for that. */
  #unlessSilent({ device: { library } }: Contact, looking: Promise<void>): Promise<void> {
    if (!library.traits.remote || !library.absence) return looking;
    const { clock } = this.hsm.options;
    const silence = deferred();
    const watch = (): void => {
      const absence = library.absence?.();
      if (absence) silence.reject(absence);
      else cancel = clock.after(PATIENCE_MS, watch);
    };
    let cancel = clock.after(2 * PATIENCE_MS, watch);
    return Promise.race([looking, silence.promise]).finally(() => cancel());
  }

  #contactOf(device: Device): Contact {
    const contact = this.#known.get(device) ?? { device };
    this.#known.set(device, contact);
    return contact;
  }

  #isWritten(device: Device | undefined): boolean {
    return device !== undefined && this.hsm.options.devices.includes(device);
  }

  #checkOf(turn: Turn, device: Device, look = true): NonNullable<Contact['check']> {
    turn.assertHeld();
    if (!this.#isWritten(device)) throw new Error(`${device.library.location} is not a library of this store`);
    const contact = this.#contactOf(device);
    if (contact.check?.turn !== turn) {
      const checked = (look ? this.#look(contact, true) : Promise.resolve()).then(() =>
        this.#audit(device, turn.signal),
      );
      checked.catch(() => undefined);
      contact.check = { turn, checked };
    }
    return contact.check;
  }

  #look(contact: Contact, thorough: boolean): Promise<void> {
    const { clock } = this.hsm.options;
    const { library } = contact.device;
    const compare = async (): Promise<void> => {
      const startUs = clock.monotonicUs();
      const word = await library.lastWord();
      const changed = word?.token !== contact.heard || contact.seenUs === undefined;
      if (thorough || changed) await this.hsm.cartridges.refresh([contact.device]);
      const epoch = await library.epoch();
      // It may have been taken out of the store meanwhile.
      if (!this.#isWritten(contact.device)) return;
      await this.#requireOwn(contact.device, word);
      this.#compare(contact.device, epoch, word);
      // Two rebuilds can choose the same epoch. Claiming one that is taken writes nothing, and tells whose it is.
      if (epoch === this.hsm.identity.epoch) await this.claim(contact.device);
      contact.heard = word?.token;
      contact.failure = undefined;
      if (thorough || changed) contact.seenUs = startUs;
    };
    const looking =
      contact.looking ??
      compare().catch((error: unknown) => {
        if (error instanceof NewerFormat) this.#stop(error.message);
        const plain = !(error instanceof Errno) && codeOf(error) !== undefined;
        contact.failure = plain
          ? new LibraryError('unreachable', `Cannot read ${library.location}: ${messageOf(error)}`)
          : asError(error);
        contact.seenUs = undefined;
        throw contact.failure;
      });
    if (!thorough || contact.looking) return looking;
    return (contact.looking = looking.finally(() => (contact.looking = undefined)));
  }

  async #requireOwn(device: Device, word: Word | undefined): Promise<void> {
    const { location, traits } = device.library;
    const place = !traits.portable ? 'a prefix' : 'an empty directory';
    const message =
      `${location} holds another store, and is left alone. ` +
      `In varve.toml, give its pool ${place} of its own or take the pool out. Then unmount and mount.`;
    const refusal = (await belongsToAnother(this.hsm, device, word)) ? new LibraryError('refused', message) : undefined;
    this.hsm.cartridges.disown(device, refusal);
    if (refusal) throw refusal;
  }

  #compare({ library }: Device, epoch: number, word: Word | undefined): void {
    const { identity } = this.hsm;
    if (epoch > identity.epoch) this.protest(`Another writer has taken over ${library.location}.`);
    else if (word && !this.mayFollow(word)) this.protest(`${library.location} holds changes that this store lacks.`);
  }

  #changed(device: Device): Cartridge[] {
    if (this.behind || this.hsm.journal.failed || !this.#isWritten(device)) return [];
    return changedCartridges(this.hsm, device).filter((cartridge) => !this.#examined.has(sightOf(cartridge)));
  }

  async #audit(device: Device, signal: AbortSignal | undefined): Promise<void> {
    const findings = await audit(this.hsm, device, this.#changed(device), signal).catch((error: unknown) => {
      if (error instanceof NewerFormat) this.#stop(error.message);
      throw error;
    });
    const later = findings.find(({ origins }) => origins.has('later'));
    if (later) this.protest(`Cartridge ${later.cartridge.label} holds changes that this store lacks.`);
    await settle(this.hsm, findings, signal);
    if (this.hsm.journal.readOnly) for (const { cartridge } of findings) this.#examined.add(sightOf(cartridge));
  }

  // The first word of a mount stops every other copy of the store before this one appends.
  async #begin(contact: Contact, signal: AbortSignal | undefined): Promise<void> {
    if (contact.said && contact.said.token === contact.heard) return;
    await this.#say(contact, await this.#newWord(this.hsm.shipped.shipment()));
    // Another copy may have written between the look and the word.
    await this.#look(contact, true);
    await this.#audit(contact.device, signal);
  }

  // A word is in the log before it is in a library, so a crash cannot make a store a stranger to its own.
  async #newWord(shipment: Shipment): Promise<Word> {
    const { identity, ledger, journal } = this.hsm;
    const word = {
      ...shipment,
      store: identity.store,
      count: ledger.wordCount + 1,
      token: randomBytes(8).toString('hex'),
    };
    journal.assertWritable();
    journal.commitLocal([['word', word.count, word.token] satisfies LedgerOp]);
    this.#hasSpoken = true;
    await journal.sync();
    return word;
  }

  async #say(contact: Contact, word: Word): Promise<void> {
    const { device } = contact;
    contact.said = undefined;
    await this.claim(device);
    await this.guarded(device, () => device.library.say(word, (last) => this.mayFollow(last)));
    contact.said = { count: word.count, token: word.token };
    contact.heard = word.token;
  }

  mayFollow(last: Word): boolean {
    const { identity, ledger } = this.hsm;
    if (last.store !== identity.store || !ledger.knows(last)) return false;
    // In a library that was put back from a copy, another store counts its words from an earlier one again.
    return ledger.remembers(last.token) || last.epoch >= identity.epoch || last.through <= inheritedThroughUs(this.hsm);
  }

  #fallBehind(cause: string): Errno {
    const store = dirname(this.hsm.options.catalog.path);
    this.#stop(
      `${cause} This store is an older copy or a clone, and writes nothing. Unmount it and run ` +
        `\`varve catch-up ${store}\`, which keeps its own changes too. To drop the archive's newer changes in favour ` +
        `of this copy, run \`varve take-over ${store}\` instead.`,
    );
    return new Errno('EROFS', `The store is read-only: ${this.behind}`);
  }

  #stop(reason: string): void {
    if (this.behind) return;
    this.behind = reason;
    this.hsm.options.log.error({ cause: reason }, 'the store is read-only');
    this.hsm.journal.freeze(reason);
  }
}

function sightOf({ label, stamp, end }: Cartridge): string {
  return `${label} ${stamp} ${end}`;
}
