// Follows purged bytes through the archive until no cartridge holds them. Erasing stays with the eraser and its rules.
import { UsageError } from '../../base/errors.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Shipper } from '../archive/metadata/shipper.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { Op } from '../log/op.js';
import { sourceOf } from '../pools/stand-ins.js';
import { Scrubber } from '../purge/scrubber.js';
import type { Stain, StainOp } from '../purge/stains.js';
import type { Descent } from './descent.js';
import type { Eraser } from './eraser.js';

export type HolderReason =
  | 'awaiting-repack'
  | 'awaiting-erase'
  | 'exported'
  | 'off-site'
  | 'missing'
  | 'write-once'
  | 'locked'
  | 'billed'
  | 'in-doubt'
  | 'adopted';

/** A cartridge that may hold purged bytes, and why it still does. */
export interface Holder {
  readonly label: string;
  readonly pool: string;
  readonly reason: HolderReason;
}

export class Purges {
  readonly disk: Scrubber;

  constructor(
    private readonly hsm: Basis,
    private readonly descent: Descent,
    private readonly eraser: Eraser,
    private readonly shipper: Shipper,
  ) {
    this.disk = new Scrubber(hsm);
  }

  /** Whether the archive has yet to get a checkpoint without what was purged, so that a rebuild would bring it back. */
  get awaitsArchive(): boolean {
    const { ledger, options, shipped, journal } = this.hsm;
    if (options.replica) return false;
    const unshipped = journal.outbox.droppedThrough > shipped.throughUs && ledger.stains.all().length > 0;
    return unshipped || ledger.stains.unmarkedSinceUs !== undefined;
  }

  /** The ops for a record that purges these slices, and other things, none of which was written before `sinceUs`. */
  opsFor(sinceUs: number, slices: Iterable<number>): Op[] {
    const { map } = this.hsm;
    const segments = new Set([...slices].flatMap((id) => this.hsm.slices.get(id)?.segment ?? []));
    const labels = new Set([...segments].flatMap((id) => map.copies(id).map(({ label }) => label)));
    const marks = [...labels].map((label) => this.#stainOp(label));
    return [['purged', sinceUs] satisfies StainOp, ...marks];
  }

  /** What `holders` would give after a purge of what was written since a time. */
  foresee(sinceUs: number): Holder[] {
    return this.#writtenSince(sinceUs).map((label) => this.#holderOf(label));
  }

  holders(): Holder[] {
    const { ledger, options } = this.hsm;
    if (options.replica) return [];
    const { unmarkedSinceUs } = ledger.stains;
    const marked = ledger.stains.all().filter((stain) => !this.#isErased(stain));
    const unmarked = unmarkedSinceUs === undefined ? [] : this.#writtenSince(unmarkedSinceUs);
    const pools = new Map(marked.map(({ label, pool }) => [label, pool]));
    return [...new Set([...pools.keys(), ...unmarked])].sort().map((label) => this.#holderOf(label, pools.get(label)));
  }

  /** The holders that were out of reach, and can be repacked now. */
  returned(): string[] {
    const { ledger, sets } = this.hsm;
    const away = new Set(ledger.stains.all().flatMap(({ label, away }) => (away ? [label] : [])));
    return this.holders()
      .filter(
        ({ label, pool, reason }) =>
          away.has(label) && reason === 'awaiting-repack' && !sets.returning().includes(pool),
      )
      .map(({ label }) => label);
  }

  /** It takes the start of a turn, since no block that was put together before the purge is then still on its way. */
  async mark(turn: Turn): Promise<void> {
    const { ledger, journal, map } = this.hsm;
    const sinceUs = ledger.stains.unmarkedSinceUs;
    turn.assertHeld();
    if (sinceUs === undefined) return;
    const marks = this.#writtenSince(sinceUs).map((label) => this.#stainOp(label));
    journal.commit([...marks, ['stained', map.nextId] satisfies StainOp]);
    await journal.sync();
  }

  /** Marks the cartridges, gives the archive a checkpoint that lacks what was purged, and erases what is emptied. */
  async reachArchive(signal?: AbortSignal): Promise<void> {
    const { turns, ledger } = this.hsm;
    if (!this.awaitsArchive) return;
    await turns.take(async (turn) => {
      await this.descent.admit(turn);
      await this.mark(turn);
      if (ledger.stains.all().length === 0) return;
      await this.shipper.ship(turn, { purpose: 'before-erase' });
      await this.eraser.eraseDue(turn);
    }, signal);
  }

  /** Notes which holders have left, and which were erased without this store's seeing it. */
  review(): void {
    const { ledger, journal, cartridges } = this.hsm;
    const ops = ledger.stains.all().flatMap((stain): StainOp[] => {
      const { label, pool, stamp, away } = stain;
      if (this.#isErased(stain)) return [['unstain', label]];
      const cartridge = cartridges.find(label);
      return !away && cartridge && !isOnline(cartridge) ? [['stain', label, pool, stamp, 1]] : [];
    });
    if (ops.length > 0 && !journal.readOnly) journal.commitLocal(ops);
  }

  /** The admin's word that cartridges which this store cannot erase have been destroyed, or dealt with elsewhere. */
  writeOff(labels: readonly string[], dryRun = false): void {
    const reasons = new Map(this.holders().map(({ label, reason }) => [label, reason]));
    for (const label of labels) {
      const reason = reasons.get(label);
      if (reason === undefined) throw new UsageError(`No purge waits for ${label}. See \`varve status\`.`);
      if (reason === 'awaiting-repack' || reason === 'awaiting-erase' || reason === 'in-doubt') {
        throw new UsageError(`Cartridge ${label} is in its library, where \`varve repack\` erases it.`);
      }
    }
    if (!dryRun) this.hsm.journal.commit(labels.map((label): StainOp => ['unstain', label]));
  }

  #stainOp(label: string): StainOp {
    const { cartridges, ledger } = this.hsm;
    const cartridge = cartridges.find(label);
    const stamp = cartridge?.stamp ?? ledger.entry(label)?.stamp ?? '';
    const before = ledger.stains.get(label);
    const away = !cartridge || !isOnline(cartridge) || (before?.away === 1 && before.stamp === stamp);
    return ['stain', label, cartridge?.pool ?? before?.pool ?? '', stamp, away ? 1 : 0];
  }

  /**
   * Dead blocks, old metadata and the leftovers of crashes are in no table, so a cartridge is clear only if it is blank
   * or has not grown since that time.
   */
  #writtenSince(sinceUs: number): string[] {
    const { cartridges, ledger, map, options } = this.hsm;
    const isOwn = (some: Shelved): boolean => some.usedBytes > 0 && !(isOnline(some) && cartridges.isForeign(some));
    const labels = new Set([
      ...cartridges.all().flatMap((some) => (isOwn(some) ? [some.label] : [])),
      ...options.catalog.column<string>('SELECT label FROM cartridges'),
      ...map.labels().filter((label) => sourceOf(label) === undefined),
      ...ledger.doubted(),
    ]);
    return [...labels].sort().filter((label) => {
      const cartridge = cartridges.find(label);
      if (cartridge?.usedBytes === 0 && !cartridge.unread) return false;
      const entry = ledger.entry(label);
      const asLeft =
        cartridge?.stamp === undefined || (cartridge.stamp === entry?.stamp && cartridge.end === entry.end);
      return !asLeft || ledger.grownUs(label) >= sinceUs;
    });
  }

  #isErased({ label, pool, stamp }: Stain): boolean {
    const { cartridges, sources, map } = this.hsm;
    const source = sourceOf(label);
    if (source !== undefined) return sources.device(source) === undefined;
    const cartridge = cartridges.find(label);
    if (cartridge) {
      if (!isOnline(cartridge) || !cartridges.hasAnswered(cartridge.device)) return false;
      return (cartridge.usedBytes === 0 && !cartridge.unread) || (stamp !== '' && (cartridge.stamp ?? stamp) !== stamp);
    }
    if (map.cartridge(label).state !== 'blank' || map.holdsCopies(label)) return false;
    // Where labels are not used again, an erased cartridge leaves no trace.
    const vanishes = ({ device, ...some }: Shelved): boolean =>
      some.pool === pool && device.library.traits.supply === 'on-demand' && cartridges.hasAnswered(device);
    return cartridges.allAnswered && cartridges.all().some(vanishes);
  }

  #holderOf(label: string, pool = ''): Holder {
    const cartridge = this.hsm.cartridges.find(label);
    return { label, pool: cartridge?.pool ?? pool, reason: this.#reasonOf(label, cartridge) };
  }

  #reasonOf(label: string, cartridge: Shelved | undefined): HolderReason {
    const { sets, ledger, map } = this.hsm;
    if (sourceOf(label) !== undefined) return 'adopted';
    if (!cartridge || cartridge.place === 'missing') return 'missing';
    if (!isOnline(cartridge)) return sets.away().some(({ labels }) => labels.includes(label)) ? 'off-site' : 'exported';
    if (cartridge.device.library.traits.deletion === 'nothing') return 'write-once';
    if (ledger.doubted().includes(label)) return 'in-doubt';
    if (map.cartridge(label).state !== 'retired') return 'awaiting-repack';
    const retention = this.eraser.retained().get(label);
    return !retention ? 'awaiting-erase' : retention.kind === 'prepaid' ? 'billed' : 'locked';
  }
}
