// Turns unarchived slices into segments.
import { codeOf } from '../../../base/errors.js';
import { Pipeline } from '../../../base/waiting.js';
import { LibraryError } from '../../../devices/library.js';
import type { Basis } from '../../basis.js';
import { isDamage, readBackFirst, readsBack } from '../../gate/read-back.js';
import type { HsmOp } from '../../ops.js';
import type { Protection } from '../../protection/protection.js';
import { oldestUnarchivedUs } from '../../slice-map.js';
import { HEAD_BYTES } from '../format/block.js';
import { MOST_CODERS } from '../format/coders.js';
import { lengthOf, storedBytes, type SliceSource } from '../format/segment.js';
import type { Target } from '../target.js';
import { Encoder } from './encoder.js';
import type { Purpose } from './placement.js';
import type { SegmentWriter, Written } from './segment-writer.js';
import { BlocksLost } from './stream.js';
import type { Turn } from './turn.js';

export interface Staging {
  readonly target: Target;
  readonly purpose: Purpose;
  /** Told of the slice bytes that each flush has brought to the archive. */
  readonly onProgress?: ((bytes: number) => void) | undefined;
}

/** A slice to archive, and whether it is read together with the one before it. */
export interface Staged {
  readonly source: SliceSource;
  readonly joined: boolean;
  /** Called once its bytes are no longer needed. */
  readonly onEncoded?: (() => void) | undefined;
}

/** The slices of one segment. `next` is the segment in which their file or directory goes on, or 0. */
interface Gathered {
  readonly id: number;
  readonly next: number;
  readonly members: readonly Staged[];
}

/** A segment that is on its cartridges, but not in the map yet. */
interface Stored extends Omit<Gathered, 'members'> {
  readonly copies: readonly Written[];
  readonly slices: readonly number[];
  readonly bodyBytes: number;
  readonly sliceBytes: number;
}

const SLICES_PER_BREATH = 128;
/** A segment's summary is encoded and checked in one step, so tiny slices make smaller segments. */
const MOST_SLICES = 8192;
const SLICES_PER_RECORD = 1024;
/** When so many cartridges in a row lose their blocks, the fault is taken to be the library's. */
const MOST_LOSSES = 3;
/** The memory for segments that coders prepare, beside those that wait for the drives. */
const AHEAD_BYTES = 32 * 2 ** 20;

/** Gathers slices into segments, writes them whole, and then switches the map.  */
export class Archiver {
  constructor(
    private readonly basis: Basis,
    private readonly writer: SegmentWriter,
    private readonly protection: Pick<Protection, 'note'>,
  ) {}

  /**
   * `source` gives the slices that are still to be archived. It is asked again if a cartridge loses some unflushed.
   * False if some were left out, because the cache had no good copy of them by the time that they were read.
   */
  async stage(turn: Turn, source: () => AsyncIterable<Staged>, staging: Staging): Promise<boolean> {
    const losses: BlocksLost[] = [];
    const encoder = new Encoder(this.basis);
    for (let done = false; !done;) {
      try {
        const beside = losses.map(({ label }) => label);
        await this.#stream(turn, source(), encoder, { ...staging, beside });
        done = true;
      } catch (error) {
        if (!(error instanceof BlocksLost)) throw codeOf(error) === 'ENOSPC' ? (losses[0] ?? error) : error;
        if (losses.push(error) === MOST_LOSSES) throw error;
      }
    }
    // Only now is it known that the fault lay with those cartridges.
    for (const { label, fault } of losses) if (fault !== 'offline') this.basis.mark(label, 'full');
    return encoder.dropped === 0;
  }

  async #stream(
    turn: Turn,
    slices: AsyncIterable<Staged>,
    encoder: Encoder,
    { target, purpose, onProgress, beside }: Staging & { readonly beside: readonly string[] },
  ): Promise<void> {
    const { store, epoch } = this.basis.identity;
    const { coders, segmentBytes } = this.basis.options;
    const ahead = coders?.takes(segmentBytes) ? Math.min(MOST_CODERS, Math.floor(AHEAD_BYTES / segmentBytes)) : 0;
    const pipeline = new Pipeline(this.writer.depthFor(target) + ahead);
    const stream = this.writer.newStream();
    // Data that is moved loses its old copies as the new ones are recorded.
    const readsFirst = purpose === 'upkeep' && readsBack(this.basis);
    const unflushed: Stored[] = [];
    const record = async (): Promise<void> => {
      const flushed = unflushed.splice(0);
      await stream.flush();
      const { passed: segments, failure } = readsFirst
        ? await readBackFirst(this.basis, turn, flushed)
        : { passed: flushed };
      for (const stored of segments) await this.#record(stored, target);
      if (segments.length > 0) onProgress?.(segments.reduce((sum, { sliceBytes }) => sum + sliceBytes, 0));
      if (!failure) return;
      const { label, error } = failure;
      throw isDamage(error) ? new BlocksLost(label, new LibraryError('bad-block', error.message)) : error;
    };

    // Several are encoded at once, and each waits for the one before it, so that they lie in order on the cartridge.
    let previous: Promise<unknown> = Promise.resolve();
    const send = async ({ id, next, members }: Gathered): Promise<void> => {
      const encoding = encoder.encode(
        { store, epoch, id, batch: null },
        members.map(({ source }) => source),
      );
      const inTurn = Promise.allSettled([previous, encoding]).then(() => encoding);
      previous = inTurn;
      const encoded = await inTurn;
      for (const { onEncoded } of members) onEncoded?.();
      if (!encoded) return;
      const { segment, slices, sliceBytes } = encoded;
      const copies = await this.writer.write(turn, segment, target, { purpose, stream, beside });
      encoder.recycle(segment);
      unflushed.push({ id, next, copies, slices, sliceBytes, bodyBytes: segment.header.bodyBytes });
      if (!stream.isDue) return;
      const recording = record();
      // Appends between the reads would make the drive shuttle.
      if (readsFirst) previous = Promise.allSettled([previous, recording]);
      await recording;
    };
    // What was written counts even if the rest fails.
    await pipeline
      .drive(async () => {
        for await (const gathered of this.#gather(slices, turn.signal)) await pipeline.add(send(gathered));
      })
      .finally(() => encoder.rest())
      .finally(record);
  }

  async #record({ id, next, copies, slices, bodyBytes }: Stored, target: Target): Promise<void> {
    for (let at = 0; at < slices.length; at += SLICES_PER_RECORD) {
      const some = slices.slice(at, at + SLICES_PER_RECORD);
      // A segment goes with its last live slice, which a prune may have taken since the last record.
      const unknown = this.basis.map.segment(id) ? [] : copies;
      // The archive's metadata has data from before the recovery point as lost, until it hears of this record.
      const fillsGap =
        (oldestUnarchivedUs(this.basis.options.catalog) ?? Infinity) <= this.basis.shipped.archivedThroughUs;
      const timeUs = this.basis.journal.commit([
        ['segment', id, 0, bodyBytes, target, next, some],
        ...unknown.map(({ label, position }): HsmOp => ['copy', id, label, position, 1]),
      ] satisfies HsmOp[]);
      if (fillsGap) this.protection.note('mended', timeUs);
      this.basis.journal.noteBulk(some.length);
      if (slices.length >= SLICES_PER_BREATH) await this.basis.options.clock.breathe();
    }
  }

  async *#gather(slices: AsyncIterable<Staged>, signal: AbortSignal | undefined): AsyncGenerator<Gathered> {
    let id = 0;
    let members: Staged[] = [];
    let sizeBytes = HEAD_BYTES;
    for await (const slice of slices) {
      const { source, joined } = slice;
      signal?.throwIfAborted();
      const overflows = sizeBytes + storedBytes(lengthOf(source)) > this.basis.options.segmentBytes;
      if (members.length > 0 && (overflows || members.length === MOST_SLICES)) {
        id ||= this.basis.map.newId();
        const next = joined ? this.basis.map.newId() : 0;
        yield { id, next, members };
        [id, members, sizeBytes] = [next, [], HEAD_BYTES];
      }
      sizeBytes += storedBytes(lengthOf(source));
      if (members.push(slice) % SLICES_PER_BREATH === 0) await this.basis.options.clock.breathe();
    }
    if (members.length > 0) yield { id: id || this.basis.map.newId(), next: 0, members };
  }
}
