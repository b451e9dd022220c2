// The one place that decides whether something may be destroyed. docs/architecture.md gives its seven rules.
import { Failure } from '../../base/errors.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import type { Shipper } from '../archive/metadata/shipper.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { Op } from '../log/op.js';
import { sourceOf } from '../pools/stand-ins.js';
import type { Slice } from '../slice-map.js';
import type { Descent } from './descent.js';
import type { Eraser } from './eraser.js';
import type { LedgerOp } from './ledger.js';
import { Purges } from './purges.js';
import { awaitsReadBack, readBack, uncheckedCartridges } from './read-back.js';
import type { RecoveryPoint } from './recovery-point.js';
import type { SeenTime } from './seen-time.js';

/** Evidence from a recent look at the archive. No disk copy is dropped without it. */
export interface Proof {
  /** Whether the archive could replace the slice's disk copy. */
  covers(slice: Slice): boolean;
  /** Why a slice that counts as archived may not be covered. */
  readonly obstacle: string;
}

const THINNING_LOOK_MS = 60_000;
const BY_CHOICE = 'it is mounted read-only.';

export class Gate {
  readonly purges: Purges;

  constructor(
    private readonly hsm: Basis,
    readonly descent: Descent,
    readonly eraser: Eraser,
    private readonly recoveryPoint: RecoveryPoint,
    private readonly shipper: Shipper,
  ) {
    this.purges = new Purges(hsm, descent, eraser, shipper);
  }

  /** Only the time that the store has seen pass may make anything old enough to destroy. */
  get seenTime(): SeenTime {
    return this.hsm.seenTime;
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

  /** Notes unarchived slices that replace archived data which is about to be pruned. */
  noteHeirs(slices: readonly number[]): void {
    this.recoveryPoint.noteHeirs(slices);
  }

  /** As `noteHeirs`, for the record that forgets what they replace. */
  heirOps(slices: readonly number[]): Op[] {
    return slices.length > 0 ? [['heirs', [...slices]] satisfies LedgerOp] : [];
  }

  /** Whether metadata waits for heirs. Noting more would make it wait longer. */
  get isShipping(): boolean {
    return this.recoveryPoint.busy;
  }

  isHeir(slice: number): boolean {
    return this.hsm.ledger.isHeir(slice);
  }

  /**
   * Marks a cartridge whose live data has been moved as emptied, once the archive no longer needs it either: a rebuild
   * would otherwise look for data there. Its live metadata is moved here.
   * The live data went to segments from `firstSegment` on.
   */
  async retire(turn: Turn, label: string, firstSegment: number): Promise<void> {
    const { journal, map, cartridges } = this.hsm;
    await this.shipper.ship(turn, { emptying: label, purpose: 'before-erase' });
    await journal.commitCatalog();
    if (map.holdsCopies(label)) throw new Failure('It still holds live data.');
    this.eraser.requireKnown(label);
    const cartridge = cartridges.find(label);
    const { state } = map.cartridge(label);
    if (!cartridge || !isOnline(cartridge) || (state !== 'open' && state !== 'full')) return;
    this.eraser.noteEmptied(label, firstSegment);
    this.hsm.mark(label, 'retired');
  }

  /** Erases the emptied cartridges that need not wait to be needed, unless a writer is at work. */
  async eraseDue(signal?: AbortSignal): Promise<void> {
    const { journal, turns } = this.hsm;
    if (journal.readOnly || turns.busy || this.eraser.due().length === 0) return;
    await turns.take((turn) => this.eraser.eraseDue(turn), signal);
  }

  /** Rejects if the store is read-only or behind. A library that does not answer is no obstacle. */
  async allowPrune(): Promise<void> {
    this.hsm.journal.assertWritable();
    await this.descent.look();
    await this.recoveryPoint.idle();
    this.hsm.journal.assertWritable();
  }

  /** As `allowPrune`, for work that comes every second. Only a `patient` caller may be made to wait for a drive. */
  async allowThinning(patient: boolean): Promise<void> {
    this.hsm.journal.assertWritable();
    await this.descent.look(THINNING_LOOK_MS);
    if (patient) await this.recoveryPoint.idle();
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

  /** Examines changed cartridges, seals what is unsealed, and reads back what is unchecked. */
  async renew(signal?: AbortSignal): Promise<void> {
    const { turns } = this.hsm;
    await this.confirm(signal);
    // A writer that is at work seals at the end of its turn.
    if (this.descent.awaitsSeal() && !turns.busy) await turns.take((turn) => this.shipper.ship(turn), signal);
    if (uncheckedCartridges(this.hsm).length > 0) await turns.take((turn) => readBack(this.hsm, turn), signal);
  }

  #holds({ label, position }: Copy, equal: ReadonlySet<Device>): boolean {
    const { cartridges, ledger } = this.hsm;
    const cartridge = cartridges.find(label);
    // Dropping what was read from a source leaves it as it was when it was adopted.
    if (sourceOf(label) !== undefined) return cartridge !== undefined && !cartridge.device.library.absence?.();
    if (!cartridge || !equal.has(cartridge.device) || position >= (ledger.entry(label)?.sealed ?? 0)) return false;
    if (awaitsReadBack(this.hsm, cartridge, position)) return false;
    return ledger.isWhole(cartridge) || (!isOnline(cartridge) && cartridge.stamp === undefined);
  }
}

/** How old a look may be that serves work which asks again and again. */
export const RECENT_MS = 1000;
