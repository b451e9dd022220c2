// When a cartridge counts as emptied, and when it is erased.
import { Failure, messageOf } from '../../base/errors.js';
import { isFault } from '../../devices/library-errors.js';
import type { Library, Retention } from '../../devices/library.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { HsmOp } from '../ops.js';
import type { Kind } from '../protection/census.js';
import type { Protection } from '../protection/protection.js';
import type { Descent } from './descent.js';
import type { LedgerOp } from './ledger.js';

/** Why an emptied cartridge is erased now: a write needs it, or its room is shared or paid for. */
type Cause = 'needed' | 'due';

/** A hold can be lifted and a policy changed, so a medium that keeps a cartridge is asked again after this long. */
const ASK_AGAIN_MS = 6 * 3_600_000;

export class Eraser {
  /** The emptied cartridges that their media keep, and when to ask again, on the monotonic clock. */
  readonly #retained = new Map<string, Retention & { askUs: number }>();
  readonly #underWay = new Map<string, Promise<boolean>>();

  constructor(
    private readonly hsm: Basis,
    private readonly descent: Descent,
    private readonly protection: Protection,
  ) {}

  /** Throws unless every block on the cartridge is known. */
  requireKnown(label: string): void {
    if (!this.hsm.ledger.doubted().includes(label)) return;
    throw new Failure(
      'It holds blocks that this store cannot account for, which may be the only copy of something. ' +
        'To erase it all the same, name it to `varve repack` with --discard-unknown.',
    );
  }

  /** The admin's word that what this store cannot account for is not needed. */
  discardUnknown(label: string): void {
    const { ledger, journal, map } = this.hsm;
    if (ledger.doubted().includes(label)) journal.commit([['doubt', label, 0] satisfies LedgerOp]);
    if (map.cartridge(label).state === 'retired') this.noteEmptied(label, map.nextId);
  }

  /** `firstSegment` is the lowest id among the segments that took over the cartridge's live data. */
  noteEmptied(label: string, firstSegment: number): void {
    this.hsm.journal.commitLocal([['emptied', label, firstSegment] satisfies LedgerOp]);
  }

  /** An emptied cartridge keeps its bytes until it is needed, unless they take room that is shared or paid for. */
  freesAtOnce(library: Library): boolean {
    const { space, supply } = library.traits;
    return (
      supply === 'on-demand' ||
      space === 'paid' ||
      (space === 'disk' && library.disk === this.hsm.options.directory.disk)
    );
  }

  /** The emptied cartridges that may be erased when they are needed, the longest emptied first. */
  reusable(cartridges: readonly Shelved[], { forRoom = false } = {}): Shelved[] {
    const { map, ledger, sets } = this.hsm;
    // Until it has caught up, a set that is back rebuilds the store only as it was.
    const returning = sets.returning();
    const doubted = new Set(ledger.doubted());
    const sinceOf = ({ label }: Shelved): number => map.cartridge(label).sinceUs;
    return cartridges
      .filter((cartridge) => isOnline(cartridge) && map.cartridge(cartridge.label).state === 'retired')
      .filter(({ label, pool }) => !doubted.has(label) && !returning.includes(pool))
      .filter(
        (cartridge) =>
          cartridge.device.library.traits.deletion !== 'nothing' && (forRoom || !this.#awaitsFollowers(cartridge)),
      )
      .sort((a, b) => sinceOf(a) - sinceOf(b));
  }

  /** Why emptied cartridges could not be erased, by label. */
  retained(): ReadonlyMap<string, Retention> {
    const { map, cartridges } = this.hsm;
    for (const label of this.#retained.keys()) {
      if (map.cartridge(label).state !== 'retired' || !cartridges.find(label)) this.#retained.delete(label);
    }
    return this.#retained;
  }

  /** Makes the next erase of each retained cartridge ask its medium again. */
  reconsider(): void {
    for (const retention of this.#retained.values()) retention.askUs = 0;
  }

  /** The emptied cartridges that need not wait to be needed. Nor does one that may hold purged bytes. */
  due(): Shelved[] {
    return this.reusable(this.hsm.cartridges.all()).filter(
      ({ label, device }) =>
        (this.freesAtOnce(device.library) || this.hsm.ledger.stains.has(label)) && !this.#isRetained(label),
    );
  }

  /** Erases a library's emptied cartridges until the disk under it has room. That comes before a follower's grace. */
  async makeRoom(turn: Turn, device: Device, hasRoom: () => boolean): Promise<void> {
    if (hasRoom()) return;
    const own = this.hsm.cartridges.all().filter((some) => some.device === device);
    for (const cartridge of this.reusable(own, { forRoom: true })) {
      if (!hasRoom()) await this.erase(turn, cartridge, 'needed');
    }
  }

  /** Erases what is `due`. */
  async eraseDue(turn: Turn): Promise<void> {
    for (const cartridge of this.due()) await this.erase(turn, cartridge, 'due');
  }

  /**
   * False if the cartridge is kept, because what took its place is gone or its medium retains it. Callers that
   * overlap share one erase.
   */
  erase(turn: Turn, cartridge: Shelved, cause: Cause): Promise<boolean> {
    const { label } = cartridge;
    const erasing =
      this.#underWay.get(label) ?? this.#erase(turn, cartridge, cause).finally(() => this.#underWay.delete(label));
    this.#underWay.set(label, erasing);
    return erasing;
  }

  async #erase(turn: Turn, { label, device }: Shelved, cause: Cause): Promise<boolean> {
    const { map, ledger, journal, cartridges, options } = this.hsm;
    if (this.#isRetained(label)) return false;
    const retention = device.library.retention && (await device.library.retention(label));
    if (retention) return this.#retain(label, retention);
    this.#retained.delete(label);
    // Any library that takes metadata could be the one to show that this store is behind.
    const pools = new Set(options.target.flat());
    const witnesses = new Set(cartridges.all().flatMap((some) => (pools.has(some.pool) ? [some.device] : [])));
    for (const witness of options.devices.filter((some) => witnesses.has(some)))
      await this.descent.check(turn, witness);
    await this.descent.check(turn, device);
    if (map.cartridge(label).state === 'retired' && (await this.#mayBeLastCopy(label, cause, turn.signal)))
      return false;
    await this.descent.open(turn, device);
    await journal.sync();
    // The check may have found it changed, or blank.
    if (map.cartridge(label).state !== 'retired') return true;
    this.requireKnown(label);
    const found = device.library.cartridges().find((some) => some.label === label);
    if (map.holdsCopies(label) || (found && !(ledger.isWhole(found) && ledger.entry(label)?.end === found.end))) {
      throw new Failure(`Cartridge ${label} has changed since it was emptied, and was not erased.`);
    }
    try {
      await this.descent.guarded(device, () => device.scheduler.erase(label, turn.signal));
    } catch (error) {
      if (!isFault(error, 'retained')) throw error;
      return this.#retain(label, { kind: 'locked', leftMs: Infinity, reason: messageOf(error) });
    }
    journal.commitLocal([['unledger', label] satisfies LedgerOp, ['cartridge', label, 'blank', 0] satisfies HsmOp]);
    return true;
  }

  #isRetained(label: string): boolean {
    return (this.#retained.get(label)?.askUs ?? 0) > this.hsm.options.clock.monotonicUs();
  }

  #retain(label: string, retention: Retention): false {
    const { clock, log } = this.hsm.options;
    const askUs = clock.monotonicUs() + 1000 * Math.min(ASK_AGAIN_MS, retention.leftMs);
    if (!this.#retained.has(label)) log.info({ cartridge: label, cause: retention.reason }, 'an erase must wait');
    this.#retained.set(label, { ...retention, askUs });
    return false;
  }

  /** What is still on disk holds back no cartridge that is `needed`, as it may be needed to archive just that. */
  async #mayBeLastCopy(label: string, cause: Cause, signal: AbortSignal | undefined): Promise<boolean> {
    const { ledger, map, slices } = this.hsm;
    const standing = this.protection.standing();
    const isBare = (kind: Kind): boolean => standing.good(kind).length === 0;
    const firstSegment = ledger.movedTo(label);
    const holdsBack = (segment: number): boolean => {
      if (map.segment(segment)?.metadata) return cause === 'due';
      return segment >= firstSegment && (cause === 'due' || !slices.areOnDisk(segment));
    };
    for await (const segments of this.protection.census.segments(isBare, signal)) {
      if (segments.some(holdsBack)) return true;
    }
    return false;
  }

  #awaitsFollowers({ label, device }: Shelved): boolean {
    const { map, journal, options } = this.hsm;
    if (!device.library.traits.remote || options.followerGraceMs === 0 || this.hsm.ledger.stains.has(label))
      return false;
    // Version 1 noted the wall time, so the wait begins again.
    if (map.cartridge(label).sinceUs > journal.seenUs() && !journal.readOnly) this.hsm.mark(label, 'retired');
    return journal.seenUs() < map.cartridge(label).sinceUs + options.followerGraceMs * 1000;
  }
}
