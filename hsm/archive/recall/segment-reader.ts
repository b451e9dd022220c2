// Reads a segment from whichever copy is good.
import type { Logger } from 'pino';
import type { Clock } from '../../../base/clock.js';
import { Corruption, Errno, messageOf, NewerFormat } from '../../../base/errors.js';
import { free } from '../../../base/free.js';
import { isFault } from '../../../devices/library-errors.js';
import { LibraryError } from '../../../devices/library.js';
import type { SliceBytes } from '../../cache/disk.js';
import { wholeSum } from '../../checksum.js';
import type { Journal } from '../../log/journal.js';
import type { HsmOp } from '../../ops.js';
import { labelInSource, sourceOf } from '../../pools/stand-ins.js';
import type { SliceMap } from '../../slice-map.js';
import type { ArchiveMap, Copy } from '../archive-map.js';
import { isOnline, type Cartridges } from '../cartridges.js';
import { AbortWatch } from '../drives/abort-watch.js';
import type { Demand } from '../drives/demand.js';
import { decodeBlock, HEAD_BYTES } from '../format/block.js';
import type { ArchiveKey } from '../format/cipher.js';
import type { Coders } from '../format/coders.js';
import { decodeSegment, type DecodedSegment, type Segment } from '../format/segment.js';
import { Restores } from './restores.js';

export interface ReadSegment extends Omit<DecodedSegment, 'body'> {
  readonly stored: Segment;
}

/** Called while the drive waits, which is what bounds the memory of a long queue of reads. */
export type Consumer<T> = (value: T) => Promise<void> | void;

/** `release` frees the slices' memory at once. It is for a consumer that is sure that nothing refers to them any more. */
export type SliceConsumer = (slices: SliceBytes[], release: () => void) => Promise<void> | void;

/** The consumer of a segment that was read only to see that it can be. */
export function discard({ owned }: ReadSegment): void {
  owned.forEach(free);
}

interface Trust {
  readonly store: string;
  readonly key: ArchiveKey | undefined;
  readonly clock: Clock;
  readonly coders?: Coders | undefined;
}

interface Watch {
  readonly signal?: AbortSignal | undefined;
  readonly end: () => void;
}

const LOOK_MS = 1000;
const WARM_LOOK_MS = 15_000;
const WARM_AGAIN = new LibraryError('cold', 'Another copy has come within reach.');

function placeOf({ label, position }: Copy): string {
  return `${label} ${position}`;
}

/** Reads archive segments back, falling over from copy to copy and noting which are bad. */
export class SegmentReader {
  /** Told of each segment that was needed, and of which no copy could be read. */
  readonly failureWatchers = new Set<(segment: number) => void>();
  /** The positions of copies that were found bad while the store could not record it, by cartridge. */
  readonly unrecorded = new Map<string, Set<number>>();
  readonly restores: Restores;
  readonly #aborts = new AbortWatch();

  constructor(
    private readonly journal: Journal,
    private readonly slices: SliceMap,
    private readonly map: ArchiveMap,
    private readonly cartridges: Cartridges,
    private readonly trust: Trust,
    private readonly log: Logger,
  ) {
    this.restores = new Restores(cartridges, trust.clock);
  }

  /**
   * Hands over a segment's live slices, each once, until all that are `wanted` have come. Rejects with EIO if some of
   * those are in no readable copy; slices that have moved to another segment meanwhile are not counted.
   */
  async readSlices(
    segment: number,
    wanted: () => Iterable<number>,
    consume: SliceConsumer,
    signal?: AbortSignal,
    demand?: Demand,
  ): Promise<void> {
    const delivered = new Set<number>();
    const isOwed = (id: number): boolean => !delivered.has(id) && this.slices.get(id)?.segment === segment;
    const deliver = (read: ReadSegment): Promise<void> | void => {
      const fresh = read.slices.filter(({ id, sums }) => isOwed(id) && this.slices.get(id)?.crc === wholeSum(sums));
      for (const { id } of fresh) delivered.add(id);
      const used = read.owned.filter((memory) => fresh.some(({ bytes }) => bytes.buffer === memory));
      for (const memory of read.owned) if (!used.includes(memory)) free(memory);
      return consume(fresh, () => used.splice(0).forEach(free));
    };
    const causes = new Set<string>();
    const tried = new Set<string>();
    const isUntried = (copy: Copy): boolean => !tried.has(placeOf(copy));
    // A restore is paid for and takes hours, so every other copy is tried before one.
    const cold: Copy[] = [];
    // The libraries have been asked by then, and asking again for each segment would take many requests.
    const isWorthTrying = (copy: Copy): boolean => cold.length === 0 || this.cartridges.find(copy.label) !== undefined;
    let surveyed = false;
    while ([...wanted()].some(isOwed)) {
      if (!surveyed && this.restores.likely && (cold.length > 0 || this.#seemsCold(segment))) {
        surveyed = true;
        await this.restores.survey('warm', signal);
      }
      const untried = this.cartridges.readingOrder(segment).filter(isUntried).find(isWorthTrying);
      const copy = untried ?? cold.shift();
      if (!copy) {
        for (const watcher of this.failureWatchers) watcher(segment);
        throw new Errno('EIO', [...causes].join(' ') || `Archive segment ${segment} has no copy.`);
      }
      tried.add(placeOf(copy));
      const watch = untried
        ? this.#watch(copy, this.cartridges.goodCopies(segment).filter(isUntried), signal)
        : this.#watchWarm(segment, signal);
      const problem = await this.tryCopy(copy, deliver, watch.signal, !untried, demand).finally(watch.end);
      if (untried && isFault(problem, 'cold')) cold.push(copy);
      else if (problem && problem !== WARM_AGAIN) causes.add(problem.message);
      if (problem !== WARM_AGAIN) continue;
      tried.clear();
      cold.length = 0;
    }
  }

  /** Resolves with what was wrong with the copy, if anything. A partly damaged one is still consumed. */
  async readCopy(copy: Copy, consume: Consumer<ReadSegment>, signal?: AbortSignal): Promise<string | undefined> {
    return (await this.tryCopy(copy, consume, signal, false))?.message;
  }

  /** As `readCopy`, with the error itself. Only with `restore` is a cold copy asked for and waited for. */
  async tryCopy(
    copy: Copy,
    consume: Consumer<ReadSegment>,
    signal: AbortSignal | undefined,
    restore: boolean,
    demand?: Demand,
  ): Promise<Error | undefined> {
    const { label, position } = copy;
    try {
      const { scheduler } = (this.cartridges.find(label) ?? (await this.cartridges.locate(label))).device;
      const take = async (block: Buffer, alone: boolean): Promise<boolean> => {
        const read = await this.#decode(block, alone, copy);
        await consume(read);
        return read.intact;
      };
      const onCold = (wait: () => Promise<void>): Promise<void> => this.restores.awaiting(copy, wait);
      // A block in another store's archive could be of any size.
      const maxBytes = sourceOf(label) ? HEAD_BYTES + (this.map.segment(copy.segment)?.length ?? 0) : Infinity;
      if (!(await scheduler.read(label, position, take, { signal, restore, onCold, maxBytes, demand }))) {
        throw new Corruption(`The block at ${position} of cartridge ${label} is damaged.`);
      }
      this.judge(copy, 1);
      return undefined;
    } catch (error) {
      if (!(error instanceof LibraryError || error instanceof Corruption || error instanceof NewerFormat)) throw error;
      if (isFault(error, 'cold')) return error;
      this.log.error({ cartridge: label, position, cause: messageOf(error) }, 'cannot read a copy in the archive');
      if (error instanceof Corruption || isFault(error, 'bad-block')) this.judge(copy, 0);
      return error;
    }
  }

  /** Records whether a copy is good, unless it has been moved or dropped meanwhile. */
  judge({ segment, label, position }: Copy, good: 0 | 1): void {
    const now = this.map.copies(segment).find((some) => some.label === label && some.position === position);
    if (good) this.unrecorded.get(label)?.delete(position);
    // Another store's archive may be mended by its owner, and only the admin gives it up.
    if (!now || now.good === good || (!good && sourceOf(label) !== undefined)) return;
    if (this.journal.readOnly) {
      if (!good) this.unrecorded.set(label, (this.unrecorded.get(label) ?? new Set<number>()).add(position));
      return;
    }
    commitCopies(this.journal, this.map, segment, [['copy', segment, label, position, good]]);
  }

  /** A library that falls silent is not waited for while another has a copy at hand. */
  #watch(copy: Copy, others: readonly Copy[], signal?: AbortSignal): Watch {
    const library = this.cartridges.find(copy.label)?.device.library;
    const isAlternative = ({ label }: Copy): boolean => {
      const other = this.cartridges.find(label);
      if (!other || !isOnline(other) || other.device.library === library) return false;
      return !other.device.library.traits.readsByRequest && !other.device.library.absence?.();
    };
    if (!library?.traits.remote || !library.absence || others.length === 0) return { signal, end: () => undefined };
    return this.#until(() => (others.some(isAlternative) ? library.absence?.() : undefined), LOOK_MS, signal);
  }

  /** A restore is not waited for any longer once a warm copy is back within reach. */
  #watchWarm(segment: number, signal?: AbortSignal): Watch {
    const away = this.map.copies(segment).filter((copy) => copy.good && !this.#isWithinReach(copy));
    if (away.length === 0) return { signal, end: () => undefined };
    return this.#until(
      () => (away.some((copy) => this.#isWithinReach(copy)) ? WARM_AGAIN : undefined),
      WARM_LOOK_MS,
      signal,
    );
  }

  #isWithinReach({ label }: Copy): boolean {
    const cartridge = this.cartridges.find(label);
    return cartridge !== undefined && isOnline(cartridge) && this.cartridges.hasAnswered(cartridge.device);
  }

  /** Whether the best copy is not known to be warm, while another might be. */
  #seemsCold(segment: number): boolean {
    const [best, other] = this.cartridges.readingOrder(segment);
    return !!best && !!other && (this.cartridges.find(best.label)?.device.library.traits.readsByRequest ?? true);
  }

  /** A signal that is aborted with the first reason that a look finds. */
  #until(reason: () => Error | undefined, everyMs: number, signal?: AbortSignal): Watch {
    const impatience = new AbortController();
    const passOn = (): void => impatience.abort(signal?.reason);
    const look = (): void => {
      const found = reason();
      if (found) impatience.abort(found);
      else cancel = this.trust.clock.after(everyMs, look);
    };
    let cancel = this.trust.clock.after(everyMs, look);
    if (signal?.aborted) passOn();
    const unwatch = signal && this.#aborts.watch(signal, passOn);
    return { signal: impatience.signal, end: () => [cancel, unwatch].forEach((stop) => stop?.()) };
  }

  async #decode(block: Buffer, alone: boolean, { segment, label, position }: Copy): Promise<ReadSegment> {
    const source = sourceOf(label);
    const origin = source === undefined ? undefined : this.cartridges.sources.origin(source);
    const { store, key, sliceBase, segmentBase } = origin ?? { ...this.trust, sliceBase: 0, segmentBase: 0 };
    const { head, body } = decodeBlock(block, labelInSource(label), position);
    const header = head.segment;
    // The key of a source is checked only here, and a wrong one says nothing against the copy.
    if (origin && header.store === store && header.key !== (key?.id ?? '')) {
      throw new LibraryError(
        'refused',
        `pools.${source}.key_file in varve.toml does not give the key of that archive.`,
      );
    }
    if (header.store !== store || header.id + segmentBase !== segment || header.key !== (key?.id ?? '')) {
      throw new Corruption(`The block at ${position} of cartridge ${label} is not segment ${segment} of this store.`);
    }
    const { clock, coders } = this.trust;
    // A block that others are reading cannot be handed to another thread.
    const decoded = await decodeSegment(header, body, key, { clock, coders: alone ? coders : undefined });
    const { slices, owned } = decoded;
    const renumbered = origin ? slices.map((slice) => ({ ...slice, id: slice.id + sliceBase })) : slices;
    const intact = decoded.intact && this.#isAsListed(segment, header.bodyBytes, renumbered);
    return { slices: renumbered, intact, owned, stored: { header, body: [decoded.body] } };
  }

  /** Two copies of a store that have parted give the same id to different segments, and may put them in the same place. */
  #isAsListed(segment: number, bodyBytes: number, found: readonly SliceBytes[]): boolean {
    const listed = this.map.segment(segment);
    if (listed?.metadata) return listed.length === bodyBytes;
    const checksums = new Map(found.map(({ id, sums }) => [id, wholeSum(sums)]));
    return this.slices.checksumsIn(segment).every(([id, crc]) => checksums.get(id) === crc);
  }
}

/** Commits changes to a segment's copies. Those of a metadata segment are local: the archive does not list them. */
export function commitCopies(journal: Journal, map: ArchiveMap, segment: number, ops: readonly HsmOp[]): void {
  if (map.segment(segment)?.metadata) journal.commitLocal(ops);
  else journal.commit(ops);
}
