// Reads a segment from whichever copy is good.
import type { Logger } from 'pino';
import { Corruption, Errno, messageOf, NewerFormat } from '../../../base/errors.js';
import { LibraryError } from '../../../devices/library.js';
import type { SliceBytes } from '../../cache/disk.js';
import { wholeSum } from '../../checksum.js';
import type { Journal } from '../../log/journal.js';
import type { HsmOp } from '../../ops.js';
import type { SliceMap } from '../../slice-map.js';
import type { ArchiveMap, Copy } from '../archive-map.js';
import type { Cartridges } from '../cartridges.js';
import { decodeBlock } from '../format/block.js';
import type { ArchiveKey } from '../format/cipher.js';
import { decodeSegment, type DecodedSegment, type Segment } from '../format/segment.js';

export interface ReadSegment extends DecodedSegment {
  readonly stored: Segment;
}

/** Called while the drive waits, which is what bounds the memory of a long queue of reads. */
export type Consumer<T> = (value: T) => Promise<void> | void;

/** Reads archive segments back, falling over from copy to copy and noting which are bad. */
export class SegmentReader {
  /** Told of each segment that was needed, and of which no copy could be read. */
  readonly failureWatchers = new Set<(segment: number) => void>();
  /** The positions of copies that were found bad while the store could not record it, by cartridge. */
  readonly unrecorded = new Map<string, Set<number>>();

  constructor(
    private readonly journal: Journal,
    private readonly slices: SliceMap,
    private readonly map: ArchiveMap,
    private readonly cartridges: Cartridges,
    private readonly trust: { readonly store: string; readonly key: ArchiveKey | undefined },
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
      const problem = await this.readCopy(copy, deliver, signal);
      if (problem) causes.push(problem);
    }
  }

  /** Resolves with what was wrong with the copy, if anything. A partly damaged one is still consumed. */
  async readCopy(copy: Copy, consume: Consumer<ReadSegment>, signal?: AbortSignal): Promise<string | undefined> {
    const { label, position } = copy;
    try {
      if (!this.cartridges.find(label)) await this.cartridges.refresh();
      const cartridge = this.cartridges.find(label);
      if (!cartridge) throw new LibraryError('offline', `Cartridge ${label} is missing from the library.`);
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

  async #decode(block: Buffer, { segment, label, position }: Copy): Promise<ReadSegment> {
    const { head, body } = decodeBlock(block, label, position);
    const header = head.segment;
    if (header.store !== this.trust.store || header.id !== segment || header.key !== (this.trust.key?.id ?? '')) {
      throw new Corruption(`The block at ${position} of cartridge ${label} is not segment ${segment} of this store.`);
    }
    return { ...(await decodeSegment(header, body, this.trust.key)), stored: { header, body: [body] } };
  }
}

/** Commits changes to a segment's copies. Those of a metadata segment are local: the archive does not list them. */
export function commitCopies(journal: Journal, map: ArchiveMap, segment: number, ops: readonly HsmOp[]): void {
  if (map.segment(segment)?.metadata) journal.commitLocal(ops);
  else journal.commit(ops);
}
