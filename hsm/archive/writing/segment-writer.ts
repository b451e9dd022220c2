// Appends the copies of a segment to cartridges.
import { firstOf, itemAt } from '../../../base/assert.js';
import { codeOf, Errno, Failure } from '../../../base/errors.js';
import { LibraryError, type Library } from '../../../devices/library.js';
import type { Basis } from '../../basis.js';
import type { Descent } from '../../gate/descent.js';
import type { Eraser } from '../../gate/eraser.js';
import type { WordName } from '../../gate/ledger.js';
import type { LibraryRoom } from '../../room/library-room.js';
import { isOnline, type Shelved } from '../cartridges.js';
import type { Device } from '../drives/device.js';
import { encodeHead, HEAD_BYTES, INDEX_ENTRIES } from '../format/block.js';
import type { Segment } from '../format/segment.js';
import type { Target } from '../target.js';
import { chooseCartridge, type Candidate, type Purpose } from './placement.js';
import { flushBlocks, Stream } from './stream.js';
import type { Turn } from './turn.js';

export interface Written {
  readonly label: string;
  readonly position: number;
}

export interface WriteOptions {
  readonly purpose: Purpose;
  /** Cartridges to pass over, such as those that already hold a copy. */
  readonly beside?: readonly string[];
  /** With it, the copies are durable only once it has been flushed. */
  readonly stream?: Stream;
}

interface Writing extends WriteOptions {
  readonly turn: Turn;
}

/** Less room than this is not worth loading a cartridge for. */
const USABLE_SHARE = 0.02;
/** When so many cartridges in a row refuse one block, the fault is taken to be the library's. */
const MOST_REFUSALS = 3;

function noRoomToCatchUp(pool: string): Errno {
  return new Errno(
    'ENOSPC',
    `Pool ${pool} is too full to catch up, and nothing on it is erased until it has. Run \`varve pool remove\`, empty ` +
      `it, and add it anew. Archiving waits until then, or until \`varve library export --pool ${pool} --as-is\`.`,
  );
}

/** Puts copies of segments on cartridges that belong to this store, each on a different one. */
export class SegmentWriter {
  /** Cartridges that a repack is emptying. */
  readonly draining = new Set<string>();
  /** Pools whose last write met an outage or a refusal. */
  readonly #failing = new Map<string, Device>();
  /** The entries of targets whose last copy found no room. */
  readonly #full = new Set<string>();
  /** Cartridges that have refused a block, the most recent last. */
  readonly #suspects = new Set<string>();
  readonly #underWay = new Map<string, number>();
  readonly #freshMetadata = new Map<string, number[]>();
  /** The syncs of the notes that cartridges are in use, while they last. */
  readonly #noting = new Map<string, Promise<void>>();

  constructor(
    private readonly basis: Basis,
    private readonly descent: Descent,
    private readonly eraser: Eraser,
    private readonly room: LibraryRoom,
  ) {}

  /** How many segments to keep in flight so that the drives never wait. */
  depthFor(target: Target): number {
    const depths = this.#librariesOf(target).map((library) => {
      const drives = library.drives().length;
      // With too few drives, copies take turns; a longer run on each cartridge saves loads.
      return library.traits.seekCost === 'none' ? drives + 1 : drives < target.length ? 6 : 3;
    });
    return Math.max(2, ...depths);
  }

  /** The most that any of the target's media takes between two flushes. */
  flushBytesFor(target: Target): number {
    return Math.max(0, ...this.#librariesOf(target).map(({ traits }) => traits.flushBytes));
  }

  newStream(): Stream {
    return new Stream(this.descent);
  }

  /** Resolves once every copy is written. It is for the caller to record them. */
  async write(turn: Turn, segment: Segment, target: Target, wanted: WriteOptions): Promise<Written[]> {
    const options = { ...wanted, turn };
    await this.descent.admit(turn);
    // Without this, each retry during an outage of one pool would leave dead copies in the others.
    for (const [pool, device] of target.length > 1 ? this.#failing : []) {
      if (!this.basis.options.devices.includes(device)) this.#failing.delete(pool);
      if (!this.#failing.has(pool) || !target.some((pools) => pools.every((some) => some === pool))) continue;
      await Promise.all([this.descent.open(turn, device), device.library.epoch()]);
      this.#failing.delete(pool);
    }
    const { cartridges } = this.basis;
    if (target.length > 1 && !cartridges.allAnswered) {
      const seen = new Set(cartridges.all().map(({ pool }) => pool));
      if (target.some((pools) => !pools.some((pool) => seen.has(pool)))) await cartridges.survey();
    }
    const taken = new Set(options.beside);
    const writeCopy = async (pools: readonly string[]): Promise<Written> => {
      try {
        const written = await this.#writeCopy(segment, pools, target, taken, options);
        this.#full.delete(pools.join());
        return written;
      } catch (error) {
        if (codeOf(error) === 'ENOSPC') this.#full.add(pools.join());
        throw error;
      }
    };
    // Likewise while one pool is full, so that one goes first.
    const doubtful = target.findIndex((pools) => this.#full.has(pools.join()));
    const first = doubtful >= 0 && target.length > 1 ? await writeCopy(itemAt(target, doubtful)) : undefined;
    const results = await Promise.allSettled(
      target.map(async (pools, at) => (at === doubtful && first ? first : writeCopy(pools))),
    );
    return results.map((result) => {
      if (result.status === 'rejected') throw result.reason;
      return result.value;
    });
  }

  /** Call it once metadata segments that were written are recorded in the catalog, or given up. */
  metadataRecorded(): void {
    this.#freshMetadata.clear();
  }

  #librariesOf(target: Target): Library[] {
    const pools = new Set(target.flat());
    const cartridges = this.basis.cartridges.all().filter(({ pool }) => pools.has(pool));
    return [...new Set(cartridges.map(({ device }) => device.library))];
  }

  async #writeCopy(
    segment: Segment,
    pools: readonly string[],
    target: Target,
    taken: Set<string>,
    options: Writing,
  ): Promise<Written> {
    let obstacle: Error | undefined;
    for (const pool of pools) {
      const copies = target.filter((some) => some.includes(pool)).length;
      const outcome = await this.#writeInPool(segment, pool, copies, taken, options);
      if (outcome instanceof Error) obstacle = outcome;
      else if (outcome) return outcome;
    }
    if (obstacle) throw obstacle;
    // A library that has not answered yet shows no cartridges, which is not the same as being full.
    if (pools.some((pool) => !this.basis.cartridges.all().some((cartridge) => cartridge.pool === pool))) {
      const before = this.basis.cartridges.all().length;
      await this.basis.cartridges.survey();
      if (this.basis.cartridges.all().length > before) return this.#writeCopy(segment, pools, target, taken, options);
    }
    this.basis.cartridges.requirePresent(pools);
    throw new Errno(
      'ENOSPC',
      `The archive is full: no cartridge in pool ${pools.join(' or ')} can take ` +
        `${target.length > 1 ? `one of ${target.length} copies` : 'more'}. ` +
        'Use `varve library add`, or `varve prune` and `varve repack`.',
    );
  }

  /** Returns what kept the pool from taking the block, or nothing if its cartridges are full. */
  async #writeInPool(
    segment: Segment,
    pool: string,
    copies: number,
    taken: Set<string>,
    options: Writing,
  ): Promise<Written | Error | undefined> {
    const { purpose } = options;
    const bytes = segment.header.bodyBytes + HEAD_BYTES;
    const refusals = new Map<string, Error>();
    while (refusals.size < MOST_REFUSALS) {
      // Each attempt tries others than the last, so that a few bad cartridges cannot stop the archive for good.
      const untried =
        refusals.size > 0 && this.#choose(pool, bytes, purpose, copies, new Set([...taken, ...this.#suspects]));
      if (untried === undefined) this.#suspects.clear();
      const cartridge = untried || this.#choose(pool, bytes, purpose, copies, taken);
      if (!cartridge) break;
      const { label, device } = cartridge;
      taken.add(label);
      try {
        const written = await this.#attempt(cartridge, segment, options);
        // Only now is it known that the fault lay with those cartridges.
        for (const other of refusals.keys()) this.basis.mark(other, 'full');
        return written;
      } catch (error) {
        await this.#keepBlank(cartridge);
        if (error instanceof Errno && error.code === 'ENOSPC') {
          return this.basis.sets.returning().includes(pool) ? noRoomToCatchUp(pool) : error;
        }
        if (!(error instanceof LibraryError) || error.fault === 'fenced') throw error;
        if (error.fault === 'end-of-tape' && this.#isStarted(cartridge)) this.basis.mark(label, 'full');
        else if (error.fault === 'end-of-tape' || error.fault === 'bad-block') {
          refusals.set(label, error);
          this.#suspects.add(label);
        } else if (error.fault !== 'offline') {
          if (device.library.traits.remote || error.fault === 'unreachable') this.#failing.set(pool, device);
          return error;
        }
      }
    }
    if (refusals.size === 0) return undefined;
    const causes = [...refusals.values()].map(({ message }) => message).join(' ');
    return new Failure(
      `Writing to pool ${pool} failed on every cartridge that was tried. ${causes} ` +
        'None was given up, as the fault may lie with the drives or the disk under the library. Mend it and try again.',
    );
  }

  async #attempt(cartridge: Shelved, segment: Segment, options: Writing): Promise<Written> {
    const { purpose, turn } = options;
    const { label, device } = cartridge;
    const { descent, eraser } = this;
    const bytes = segment.header.bodyBytes + HEAD_BYTES;
    const count = (change: number): void => void this.#underWay.set(label, (this.#underWay.get(label) ?? 0) + change);
    const claim = { device, bytes, purpose, repacking: this.draining.size > 0 };
    let giveBack: (() => void) | undefined;
    count(bytes);
    try {
      const after = await descent.open(turn, device);
      if (cartridge.unread) await device.scheduler.positions(label, turn.signal);
      if (this.basis.map.cartridge(label).state === 'retired' && !(await eraser.erase(turn, cartridge, 'needed'))) {
        throw new LibraryError('offline', `Cartridge ${label} is kept, as it may hold the last copy of lost data.`);
      }
      await eraser.makeRoom(turn, device, () => this.room.allows(claim));
      giveBack = this.room.take(claim);
      return await this.#append(cartridge, segment, after, options);
    } finally {
      count(-bytes);
      giveBack?.();
    }
  }

  /** Takes back the note that a cartridge is in use, if the block that failed has left no trace on it. */
  async #keepBlank({ label, device: { library } }: Shelved): Promise<void> {
    const isUntouched = (): boolean =>
      this.basis.map.cartridge(label).state === 'open' &&
      this.#underWay.get(label) === 0 &&
      library.cartridges().some((some) => some.label === label && isOnline(some) && some.usedBytes === 0);
    // An object may still arrive after its upload has failed.
    if (library.traits.remote || !isUntouched() || this.basis.map.holdsCopies(label)) return;
    const seen = await library.refresh().then(
      () => true,
      () => false,
    );
    if (seen && isUntouched() && !this.basis.journal.readOnly) this.basis.mark(label, 'blank');
  }

  async #append(
    { label, device }: Shelved,
    { header, body }: Segment,
    after: WordName,
    { turn, stream }: Writing,
  ): Promise<Written> {
    const { descent } = this;
    // Noted first, so that a torn first block does not make the cartridge look like a stranger's.
    const first = this.basis.map.cartridge(label).state === 'blank';
    if (first) {
      descent.requireUnchanged(device, label);
      this.basis.mark(label, 'open');
      this.#noting.set(
        label,
        this.basis.journal.sync().finally(() => this.#noting.delete(label)),
      );
    }
    // Those that follow wait too, or they would overtake it.
    await this.#noting.get(label);
    const build = (position: number): Buffer[] => {
      descent.requireUnchanged(device, label);
      const fresh = this.#freshMetadata.get(label) ?? [];
      const earlier = [...new Set([...fresh, ...this.basis.map.metadataPositions(label, INDEX_ENTRIES)])];
      const index = earlier.filter((other) => other < position).sort((a, b) => b - a);
      if (header.batch) this.#freshMetadata.set(label, [position, ...fresh].slice(0, INDEX_ENTRIES + 1));
      return [encodeHead({ label, position, index: index.slice(0, INDEX_ENTRIES), after, segment: header }), ...body];
    };
    const block = { build, metadata: header.batch !== null };
    const position = await descent.guarded(device, () => device.scheduler.append(label, block, turn.signal));
    // The first block tells a rebuild whose cartridge it is, which is not worth a slow flush.
    const { flushBytes, slowFlush } = device.library.traits;
    if (stream && (!first || slowFlush) && flushBytes > 0) stream.add(device, label, position, header.bodyBytes);
    else await flushBlocks(descent, device, label, [position]);
    return { label, position };
  }

  #isStarted({ label, device }: Shelved): boolean {
    return device.library.cartridges().some((some) => some.label === label && some.usedBytes > 0);
  }

  #choose(pool: string, bytes: number, purpose: Purpose, copies: number, taken: Set<string>): Shelved | undefined {
    const members = this.basis.cartridges.all().filter((some) => some.pool === pool && isOnline(some));
    const usable = members.filter((cartridge) => !this.basis.cartridges.isForeign(cartridge));
    if (usable.length === 0) return undefined;
    const { device } = firstOf(usable);
    const { traits } = device.library;
    const capacityBytes = usable.reduce((sum, cartridge) => sum + cartridge.capacityBytes, 0);
    const metadataBytes = 2 * this.basis.options.catalog.sizeBytes();
    const reusable = traits.supply === 'on-demand' ? [] : this.eraser.reusable(usable);
    const choice = chooseCartridge(
      { cartridges: usable.length, capacityBytes, traits, turnBytes: this.room.turnBytes(device) },
      usable.flatMap((some) => this.#candidate(some, purpose === 'data' ? bytes : 0, reusable.indexOf(some)) ?? []),
      taken,
      { purpose, bytes, copies, metadataBytes },
    );
    return usable.find(({ label }) => label === choice?.label);
  }

  /** `emptied` is its place among the cartridges that may be erased, or -1. */
  #candidate(cartridge: Shelved, wantedBytes: number, emptied: number): Candidate | undefined {
    const { label, capacityBytes } = cartridge;
    const { state } = this.basis.map.cartridge(label);
    if (state === 'full' || (state === 'retired' && emptied < 0) || this.draining.has(label)) return undefined;
    // Blank although the catalog has copies on it: someone else erased it, and new blocks would take their positions.
    if (cartridge.usedBytes === 0 && this.basis.map.copiesOn(label).some(({ good }) => good)) return undefined;
    const underWay = this.#underWay.get(label) ?? 0;
    const usedBytes = (emptied < 0 ? cartridge.usedBytes : 0) + underWay;
    const freeBytes = capacityBytes - usedBytes;
    if (freeBytes < wantedBytes || freeBytes < capacityBytes * USABLE_SHARE) return undefined;
    const [blank, busy] = [usedBytes === 0, underWay > 0];
    return { label, capacityBytes, freeBytes, blank, busy, emptied: emptied < 0 || busy ? undefined : emptied };
  }
}
