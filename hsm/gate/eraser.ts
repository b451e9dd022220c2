// When a cartridge counts as emptied, and when it is erased.
import { Failure } from '../../base/errors.js';
import type { Library } from '../../devices/library.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { HsmOp } from '../ops.js';
import type { Descent } from './descent.js';
import type { LedgerOp } from './ledger.js';

export class Eraser {
  readonly #underWay = new Map<string, Promise<void>>();

  constructor(
    private readonly hsm: Basis,
    private readonly descent: Descent,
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
    const { ledger, journal } = this.hsm;
    if (ledger.doubted().includes(label)) journal.commit([['doubt', label, 0] satisfies LedgerOp]);
  }

  /** An emptied cartridge keeps its bytes until it is needed, unless they take room that is shared or paid for. */
  freesAtOnce(library: Library): boolean {
    const { space } = library.traits;
    return space === 'paid' || (space === 'disk' && library.disk === this.hsm.options.directory.disk);
  }

  /** The emptied cartridges that may be erased when they are needed, the longest emptied first. */
  reusable(cartridges: readonly Shelved[]): Shelved[] {
    const { map, ledger } = this.hsm;
    const doubted = new Set(ledger.doubted());
    const sinceOf = ({ label }: Shelved): number => map.cartridge(label).sinceUs;
    return cartridges
      .filter((cartridge) => isOnline(cartridge) && map.cartridge(cartridge.label).state === 'retired')
      .filter(({ label }) => !doubted.has(label))
      .filter(
        (cartridge) => cartridge.device.library.traits.deletion !== 'nothing' && !this.#awaitsFollowers(cartridge),
      )
      .sort((a, b) => sinceOf(a) - sinceOf(b));
  }

  /** The emptied cartridges that need not wait to be needed. */
  due(): Shelved[] {
    return this.reusable(this.hsm.cartridges.all()).filter(({ device }) => this.freesAtOnce(device.library));
  }

  /** Erases a library's emptied cartridges until the disk under it has room. */
  async makeRoom(turn: Turn, device: Device, hasRoom: () => boolean): Promise<void> {
    if (hasRoom()) return;
    for (const cartridge of this.reusable(this.hsm.cartridges.all().filter((some) => some.device === device))) {
      if (!hasRoom()) await this.erase(turn, cartridge);
    }
  }

  /** Erases what is `due`. */
  async eraseDue(turn: Turn): Promise<void> {
    for (const cartridge of this.due()) await this.erase(turn, cartridge);
  }

  /** Callers that overlap share one erase. */
  erase(turn: Turn, cartridge: Shelved): Promise<void> {
    const { label } = cartridge;
    const erasing =
      this.#underWay.get(label) ?? this.#erase(turn, cartridge).finally(() => this.#underWay.delete(label));
    this.#underWay.set(label, erasing);
    return erasing;
  }

  async #erase(turn: Turn, { label, device }: Shelved): Promise<void> {
    const { map, ledger, journal, cartridges, options } = this.hsm;
    // Any library that takes metadata could be the one to show that this store is behind.
    const pools = new Set(options.target.flat());
    const witnesses = new Set(cartridges.all().flatMap((some) => (pools.has(some.pool) ? [some.device] : [])));
    for (const witness of witnesses) await this.descent.check(turn, witness);
    await this.descent.open(turn, device);
    await journal.sync();
    // The check may have found it changed, or blank.
    if (map.cartridge(label).state !== 'retired') return;
    this.requireKnown(label);
    const found = device.library.cartridges().find((some) => some.label === label);
    if (map.holdsCopies(label) || (found && !(ledger.isWhole(found) && ledger.entry(label)?.end === found.end))) {
      throw new Failure(`Cartridge ${label} has changed since it was emptied, and was not erased.`);
    }
    await this.descent.guarded(device, () => device.scheduler.erase(label, turn.signal));
    journal.commitLocal([['unledger', label] satisfies LedgerOp, ['cartridge', label, 'blank', 0] satisfies HsmOp]);
  }

  #awaitsFollowers({ label, device }: Shelved): boolean {
    const { map, journal, options } = this.hsm;
    if (!device.library.traits.remote || options.followerGraceMs === 0) return false;
    // Version 1 noted the wall time, so the wait begins again.
    if (map.cartridge(label).sinceUs > journal.seenUs() && !journal.readOnly) this.hsm.mark(label, 'retired');
    return journal.seenUs() < map.cartridge(label).sinceUs + options.followerGraceMs * 1000;
  }
}
