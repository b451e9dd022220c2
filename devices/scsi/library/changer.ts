// What an admin can do with the cartridges of a real library.
import { UsageError } from '../../../base/errors.js';
import { unlessAborted } from '../../../base/waiting.js';
import type { Changer, Stranger, WantedCartridges } from '../../library.js';
import { foreignOf, type Defaults } from './cartridges.js';
import { HandLoader } from './hand-loader.js';
import type { Hardware } from './hardware.js';
import { Scribe } from './scribe.js';

/** A cartridge that is exported or imported counts as such at once, and the next inventory moves it. */
export class ScsiChanger implements Changer {
  constructor(
    private readonly hardware: Hardware,
    private readonly defaults: () => Defaults,
  ) {}

  get paused(): boolean {
    return this.hardware.paused;
  }

  pause(): void {
    this.hardware.paused = true;
  }

  resume(): void {
    this.hardware.paused = false;
  }

  async add(wanted: WantedCartridges): Promise<string[]> {
    return this.hardware.present().add(wanted, this.defaults().pool);
  }

  export(label: string): void {
    const { register } = this.hardware.books;
    this.#requireKnown(label);
    if (register.get(label).away !== 'out') register.set(label, { away: 'leaving' });
  }

  /** It also has a cartridge read anew that could not be used: a stranger's, or one that was write-protected. */
  import(label: string): void {
    const { books } = this.hardware;
    const { register } = books;
    const loader = this.hardware.present();
    this.#requireKnown(label);
    if (loader instanceof HandLoader && loader.isStranger(label)) return;
    const wasOut = loader.placeOf(label) === 'exported';
    const doubted = loader instanceof HandLoader ? !wasOut && !loader.isPlanned(label) : register.get(label).end === 0;
    books.writeProtected.delete(label);
    register.set(label, { ...(wasOut && { away: 'returning' }), ...(doubted && { unread: true }) });
  }

  withdraw(label: string): void {
    this.hardware.withdraw(label);
  }

  get introduce(): ((labels: readonly string[]) => Promise<void>) | undefined {
    const { loader } = this.hardware;
    return loader instanceof HandLoader ? (labels) => loader.introduce(labels) : undefined;
  }

  async reconsider(atHand: readonly string[] | undefined): Promise<string[]> {
    const { books, location } = this.hardware;
    const { register } = books;
    const loader = this.hardware.present();
    if (!(loader instanceof HandLoader)) {
      for (const label of register.labels()) if (register.get(label).end === 0) register.set(label, { unread: true });
      return [];
    }
    // Another machine may have erased them and written them anew.
    for (const label of atHand?.filter((some) => register.has(some)) ?? []) {
      register.set(label, { unread: true, away: undefined });
    }
    await loader.introduce(atHand ?? []);
    if (atHand) loader.limitTo(atHand);
    if (atHand || register.claimant().epoch > 0) return [];
    const seen = loader.labels().filter((label) => register.get(label).end > 0);
    return [
      `This machine knows only these cartridges of ${location}: ${seen.join(', ') || 'none'}. ` +
        'If the store has others, they may hold later changes: name them all with --cartridges.',
    ];
  }

  async stranger(label: string, store: string, signal: AbortSignal): Promise<Stranger | undefined> {
    const { hardware } = this;
    const { books } = hardware;
    this.#requireKnown(label);
    if (books.isUnread(label)) {
      await unlessAborted(
        hardware.run(0, label, signal, (tape) => books.reconcile(label, tape, true)),
        signal,
      );
    }
    const entry = books.register.get(label);
    if (entry.stamp === '' || entry.store === store) return undefined;
    return { stamp: entry.stamp, holds: foreignOf(books, label, store) ?? `another Varve store, ${entry.store}` };
  }

  async overwrite(label: string, seen: Stranger, signal: AbortSignal): Promise<void> {
    const { hardware } = this;
    const loader = hardware.present();
    const nameless = loader instanceof HandLoader && loader.isStranger(label);
    const scribe = new Scribe(hardware.books, label, { ...this.defaults(), store: '' });
    await hardware.run(0, label, signal, async (tape) => {
      await scribe.overwrite(tape, seen, !nameless);
      if (nameless) loader.forget(label);
    });
  }

  #requireKnown(label: string): void {
    if (this.hardware.present().labels().includes(label)) return;
    throw new UsageError(`${this.hardware.location} has no cartridge ${label}. See \`varve library status\`.`);
  }
}
