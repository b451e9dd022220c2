// The one place that decides whether something may be destroyed. docs/architecture.md gives its seven rules.
import { Failure } from '../../base/errors.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline, type Device } from '../archive/cartridges.js';
import type { Hsm } from '../hsm.js';
import type { Slice } from '../slice-map.js';
import { Descent } from './descent.js';
import { Eraser } from './eraser.js';
import { RecoveryPoint } from './recovery-point.js';

/** Evidence from a recent look at the archive. No disk copy is dropped without it. */
export interface Proof {
  /** Whether the archive could replace the slice's disk copy. */
  covers(slice: Slice): boolean;
  /** Why a slice that counts as archived may not be covered. */
  readonly obstacle: string;
}

const BY_CHOICE = 'it is mounted read-only.';

export class Gate {
  readonly descent: Descent;
  readonly eraser: Eraser;
  readonly recoveryPoint: RecoveryPoint;

  constructor(private readonly hsm: Hsm) {
    this.descent = new Descent(hsm);
    this.eraser = new Eraser(hsm, this.descent);
    this.recoveryPoint = new RecoveryPoint(hsm);
  }

  /** Set once the archive is known to hold changes that this store lacks. It says what to do. */
  get behind(): string | undefined {
    return this.descent.behind;
  }

  /** Why the store takes no changes, unless that is only because it was mounted so. */
  get fault(): string | undefined {
    const { readOnly } = this.hsm.journal;
    return this.behind ?? (readOnly === BY_CHOICE ? undefined : readOnly);
  }

  /** A read-only mount changes no history and no medium. Call it once the log is open. */
  keepReadOnly(): void {
    this.hsm.journal.freeze(BY_CHOICE);
  }

  /** Undoes `keepReadOnly`, unless the store has been found to be behind since. */
  endReadOnly(): void {
    if (!this.behind) this.hsm.journal.thaw(BY_CHOICE);
  }

  /**
   * Compares the store with the archive. One that is behind goes read-only, and copies that are gone stop counting.
   * It rejects if a library does not answer. Unless it is `thorough`, it trusts an inventory until the word changes.
   */
  async confirm(signal?: AbortSignal, thorough = true): Promise<void> {
    if (!this.hsm.options.replica) await this.descent.confirm(thorough, signal);
  }

  /** Cartridges that are never erased unasked, as they hold blocks that this store cannot account for. */
  doubted(): string[] {
    return this.hsm.ledger.doubted();
  }

  /** Rejects if the store is read-only or behind. A library that does not answer is no obstacle. */
  async allowPrune(): Promise<void> {
    this.hsm.journal.assertWritable();
    await this.descent.look();
    await this.recoveryPoint.idle();
    this.hsm.journal.assertWritable();
  }

  /** Looks at the archive, unless that was done within `maxAgeMs`. It waits for no drive. */
  async prove(maxAgeMs = 0): Promise<Proof> {
    const { options, cartridges, disk } = this.hsm;
    // A follower's cache holds nothing of its own.
    if (options.replica) return { covers: (slice) => disk.isBackedUp(slice), obstacle: '' };
    const equal = await this.descent.look(maxAgeMs);
    const obstacle = this.behind ?? this.descent.failure?.message;
    return {
      covers: ({ segment }) =>
        segment !== undefined &&
        !this.behind &&
        cartridges.goodCopies(segment).some((copy) => this.#holds(copy, equal)),
      obstacle: obstacle ?? 'Its copy in the archive is not confirmed yet. Run `varve sync`.',
    };
  }

  /** As `prove`, but first finishes what a crash or a change of cartridges left unconfirmed, which may need a drive. */
  async proveThoroughly(signal?: AbortSignal): Promise<Proof> {
    try {
      await this.renew(signal);
    } catch (error) {
      signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
    }
    return this.prove(RECENT_MS);
  }

  /** Examines changed cartridges and seals what is unsealed. */
  async renew(signal?: AbortSignal): Promise<void> {
    const { archive, writer } = this.hsm;
    await this.confirm(signal);
    // A writer that is at work seals at the end of its turn.
    if (this.awaitsSeal() && !writer.turns.busy) await archive.describe(signal);
  }

  /** Whether some copies count for no release until the metadata that describes them is written. */
  awaitsSeal(): boolean {
    const { journal, ledger, cartridges } = this.hsm;
    return !journal.readOnly && ledger.unsealed().some(({ label }) => cartridges.find(label));
  }

  #holds({ label, position }: Copy, equal: ReadonlySet<Device>): boolean {
    const { cartridges, ledger } = this.hsm;
    const cartridge = cartridges.find(label);
    if (!cartridge || !equal.has(cartridge.device) || position >= (ledger.entry(label)?.sealed ?? 0)) return false;
    return ledger.isWhole(cartridge) || (!isOnline(cartridge) && cartridge.stamp === undefined);
  }
}

/** How old a look may be that serves work which asks again and again. */
export const RECENT_MS = 1000;
