// Reads a segment from whichever copy is good.
import type { Logger } from 'pino';
import type { Clock } from '../../../base/clock.js';
import { Corruption, Errno, messageOf, NewerFormat } from '../../../base/errors.js';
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
import { decodeBlock } from '../format/block.js';
import type { ArchiveKey } from '../format/cipher.js';
import { decodeSegment, type DecodedSegment, type Segment } from '../format/segment.js';

export interface ReadSegment extends DecodedSegment {
  readonly stored: Segment;
}

/** Called while the drive waits, which is what bounds the memory of a long queue of reads. */
export type Consumer<T> = (value: T) => Promise<void> | void;

const LOOK_MS = 1000;

/** Reads archive segments back, falling over from copy to copy and noting which are bad. */
export class SegmentReader {
  /** Told of each segment that was needed, and of which no copy could be read. */
  readonly failureWatchers = new Set<(segment: number) => void>();
  /** The positions of copies that were found bad while the store could not record it, by cartridge. */
  readonly unrecorded = new Map<string, Set<number>>();
  readonly #aborts = new AbortWatch();

  constructor(
    private readonly journal: Journal,
    private readonly slices: SliceMap,
    private readonly map: ArchiveMap,
    private readonly cartridges: Cartridges,
    private readonly trust: { readonly store: string; readonly key: ArchiveKey | undefined; readonly clock: Clock },
    private readonly log: Logger,
  ) {}

  /**
   * Hands over a segment's live slices, each once, until all that are `wanted` have come. Rejects with EIO if some of
   * those are in no readable copy; slices that have moved to another segment meanwhile are not counted.
   */
  async readSlices(
    segment: number,
    wanted: () => Iterable<number>,
    consume: Consumer<SliceBytes[]>,
    signal?: AbortSignal,
  ): Promise<void> {
    const delivered = new Set<number>();
    const isOwed = (id: number): boolean => !delivered.has(id) && this.slices.get(id)?.segment === segment;
    const deliver = (read: ReadSegment): Promise<void> | void => {
      const fresh = read.slices.filter(({ id, sums }) => isOwed(id) && this.slices.get(id)?.crc === wholeSum(sums));
      for (const { id } of fresh) delivered.add(id);
      return consume(fresh);
    };
    const causes: string[] = [];
    const tried = new Set<string>();
    while ([...wanted()].some(isOwed)) {
      const copy = this.cartridges.readingOrder(segment).find((some) => !tried.has(`${some.label} ${some.position}`));
      if (!copy) {
        for (const watcher of this.failureWatchers) watcher(segment);
        throw new Errno('EIO', causes.join(' ') || `Archive segment ${segment} has no copy.`);
      }
      tried.add(`${copy.label} ${copy.position}`);
      const others = this.cartridges.goodCopies(segment).filter((some) => !tried.has(`${some.label} ${some.position}`));
      const watch = this.#watch(copy, others, signal);
      const problem = await this.readCopy(copy, deliver, watch.signal).finally(watch.end);
      if (problem) causes.push(problem);
    }
  }

  /** Resolves with what was wrong with the copy, if anything. A partly damaged one is still consumed. */
  async readCopy(copy: Copy, consume: Consumer<ReadSegment>, signal?: AbortSignal): Promise<string | undefined> {
    const { label, position } = copy;
    try {
      const cartridge = this.cartridges.find(label) ?? (await this.cartridges.locate(label));
      const take = async (block: Buffer): Promise<boolean> => {
        const read = await this.#decode(block, copy);
        await consume(read);
        return read.intact;
      };
      if (!(await cartridge.device.scheduler.read(label, position, take, { signal }))) {
        throw new Corruption(`The block at ${position} of cartridge ${label} is damaged.`);
      }
      this.judge(copy, 1);
      return undefined;
    } catch (error) {
      if (!(error instanceof LibraryError || error instanceof Corruption || error instanceof NewerFormat)) throw error;
      this.log.error({ cartridge: label, position, cause: messageOf(error) }, 'cannot read a copy in the archive');
      if (error instanceof Corruption || (error instanceof LibraryError && error.fault === 'bad-block')) {
        this.judge(copy, 0);
      }
      return messageOf(error);
    }
  }

  /** Records whether a copy is good, unless it has been moved or dropped meanwhile. */
  judge({ segment, label, position }: Copy, good: 0 | 1): void {
    const now = this.map.copies(segment).find((some) => some.label === label && some.position === position);
    if (good) this.unrecorded.get(label)?.delete(position);
    if (!now || now.good === good) return;
    if (this.journal.readOnly) {
      if (!good) this.unrecorded.set(label, (this.unrecorded.get(label) ?? new Set<number>()).add(position));
      return;
    }
    commitCopies(this.journal, this.map, segment, [['copy', segment, label, position, good]]);
  }

  /** A library that falls silent is not waited for while another has a copy at hand. */
  #watch(copy: Copy, others: readonly Copy[], signal?: AbortSignal): { signal?: AbortSignal; end: () => void } {
    const library = this.cartridges.find(copy.label)?.device.library;
    const isAlternative = ({ label }: Copy): boolean => {
      const other = this.cartridges.find(label);
      if (!other || !isOnline(other) || other.device.library === library) return false;
      return !other.device.library.traits.readsByRequest && !other.device.library.absence?.();
    };
    if (!library?.traits.remote || !library.absence || others.length === 0) return { signal, end: () => undefined };
    const impatience = new AbortController();
    const passOn = (): void => impatience.abort(signal?.reason);
    const look = (): void => {
      const absence = others.some(isAlternative) && library.absence?.();
      if (absence) impatience.abort(absence);
      else cancel = this.trust.clock.after(LOOK_MS, look);
    };
    let cancel = this.trust.clock.after(LOOK_MS, look);
    if (signal?.aborted) passOn();
    const unwatch = signal && this.#aborts.watch(signal, passOn);
    return { signal: impatience.signal, end: () => [cancel, unwatch].forEach((stop) => stop?.()) };
  }

  async #decode(block: Buffer, { segment, label, position }: Copy): Promise<ReadSegment> {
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
    const { slices, intact } = await decodeSegment(header, body, key);
    const renumbered = origin ? slices.map((slice) => ({ ...slice, id: slice.id + sliceBase })) : slices;
    return { slices: renumbered, intact, stored: { header, body: [body] } };
  }
}

/** Commits changes to a segment's copies. Those of a metadata segment are local: the archive does not list them. */
export function commitCopies(journal: Journal, map: ArchiveMap, segment: number, ops: readonly HsmOp[]): void {
  if (map.segment(segment)?.metadata) journal.commitLocal(ops);
  else journal.commit(ops);
}
