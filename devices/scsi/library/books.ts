// Keeps the register in line with what the drives find and write, and knows which appended blocks were lost.
import { asError } from '../../../base/errors.js';
import { LibraryError } from '../../library.js';
import type { Alert } from '../drive/alerts.js';
import type { Tape } from '../format/tape.js';
import type { Entry, Register } from './register.js';

const NOTHING = { index: 0, end: 0, usedBytes: 0, closed: undefined };

export class Books {
  /** Cartridges that hold other blocks than the register knew of. Nothing is added until the store has listed them. */
  readonly changed = new Set<string>();
  /** As last seen. The tab can be moved, so it is not kept. */
  readonly writeProtected = new Set<string>();
  /** Unread only in case of a crash, while this process changes them. */
  readonly changing = new Set<string>();
  /** The bytes that were appended since each cartridge's last flush. */
  readonly pendingBytes = new Map<string, number>();
  /** By sentence: when each was last reported, on the monotonic clock. */
  readonly alerts = new Map<string, number>();
  readonly #lost = new Map<string, Map<number, Error>>();

  constructor(readonly register: Register) {}

  isUnread(label: string): boolean {
    return this.register.get(label).unread && !this.changing.has(label);
  }

  /** Notes what the tape with this label holds. Unless it is to be `thorough`, a stamp that is known spares the survey. */
  async reconcile(label: string, tape: Tape, thorough: boolean): Promise<void> {
    const { sight, medium } = tape;
    const before = this.register.get(label);
    const same = before.stamp === sight.stamp;
    this.writeProtected[medium.writeProtected ? 'add' : 'delete'](label);
    // The head may only be dirty, and another drive may read it.
    if (sight.kind === 'unreadable' && before.end > 0 && !before.unread) {
      const advice = 'Check that the drive takes its generation, and clean the drive.';
      throw new LibraryError('offline', `The label of cartridge ${label} cannot be read. ${advice}`);
    }
    let found: Partial<Entry> = { ...NOTHING, store: '', foreign: undefined };
    if (sight.kind === 'varve' && sight.label === label) {
      if (same && !before.unread && !thorough && !tape.contents) return;
      const { index, end, usedBytes, next } = await tape.survey(same ? before : undefined);
      const closed = next === undefined || (same && before.closed) || undefined;
      const pool = same && before.pool !== undefined ? before.pool : sight.pool || undefined;
      found = { ...found, index, end, usedBytes, closed, pool, store: sight.store };
      if (!before.unread && end > 0 && !(same && end === before.end)) this.changed.add(label);
    } else if (sight.kind === 'varve') {
      found = { ...found, store: sight.store, foreign: `Varve's cartridge ${sight.label}, under another barcode` };
    } else if (sight.kind !== 'blank') found = { ...found, foreign: sight.holds };
    // A new cartridge may have been given the old one's barcode.
    else if (!same) found = { ...found, worn: undefined };
    if (found.end === 0) this.changed.delete(label);
    const capacityBytes = medium.capacityBytes ?? before.capacityBytes;
    const writeOnce = medium.writeOnce || undefined;
    this.register.set(label, { ...found, unread: false, stamp: sight.stamp, capacityBytes, writeOnce });
    // What cannot be noted is found again, and a full disk must not stop a recall.
    await this.register.save().catch(() => undefined);
  }

  /** Makes the pending blocks durable. */
  async commit(label: string, tape: Tape): Promise<void> {
    if (tape.pending.length === 0) return;
    await this.change(label, tape, () => tape.commit());
    this.pendingBytes.delete(label);
  }

  /** Runs work that changes what the tape lists. After a crash or a failure in it, the cartridge counts as unread. */
  async change(label: string, tape: Tape, work: () => Promise<void>): Promise<void> {
    const { register } = this;
    this.changing.add(label);
    try {
      register.set(label, { unread: true });
      await register.save();
      await work();
      const { sight, contents } = tape;
      const { index, end, usedBytes } = contents ?? NOTHING;
      const owner = sight.kind === 'varve' ? { store: sight.store, pool: sight.pool } : { store: '' };
      const pool = register.get(label).pool ?? owner.pool;
      const listed = { index, end, usedBytes, closed: tape.warned || undefined, foreign: undefined };
      register.set(label, { ...listed, store: owner.store, pool, stamp: sight.stamp, unread: false });
      // The blocks are durable now. If this is not, the cartridge is only read again.
      await register.save().catch(() => undefined);
    } finally {
      this.changing.delete(label);
    }
  }

  /** Gives up the tape's pending blocks. */
  lose(label: string, tape: Tape, cause: unknown): void {
    const lost = this.#lost.get(label) ?? new Map<number, Error>();
    for (const position of tape.pending.splice(0)) this.#lost.set(label, lost.set(position, asError(cause)));
    this.pendingBytes.delete(label);
  }

  /** Why the block that was appended there is lost, if it is. No later block may take its position. */
  lossAt(label: string, position: number): Error | undefined {
    return this.#lost.get(label)?.get(position);
  }

  noteErased(label: string): void {
    this.#lost.delete(label);
    this.pendingBytes.delete(label);
  }

  /** A drive reports each flag once, so one that does not pass is kept in the register. */
  async noteAlerts(alerts: readonly Alert[], drive: string, label: string | undefined, nowUs: number): Promise<void> {
    const { register } = this;
    for (const { flag, about, text, lasting } of alerts) {
      const cartridge = label === undefined ? `A cartridge in drive ${drive}` : `Cartridge ${label}`;
      const sentence = `${about === 'drive' ? `The drive ${drive}` : cartridge} ${text} (TapeAlert ${flag})`;
      if (about === 'cartridge' && label !== undefined && this.#isStrangers(label)) continue;
      if (lasting && label !== undefined && register.has(label)) register.set(label, { worn: sentence });
      else this.alerts.set(sentence, nowUs);
    }
    if (alerts.length > 0) await register.save().catch(() => undefined);
  }

  /** What is wrong with those of these cartridges that should be replaced. */
  wornAmong(labels: readonly string[]): string[] {
    return labels.flatMap((label) => {
      const { worn, away } = this.register.get(label);
      return worn !== undefined && away === undefined ? worn : [];
    });
  }

  #isStrangers(label: string): boolean {
    const { foreign, store } = this.register.get(label);
    return foreign !== undefined || (store !== '' && store !== (this.register.claimant().store ?? store));
  }
}
