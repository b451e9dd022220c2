import type { Clock } from '../../devices/clock.js';
import type { SliceBytes } from '../cache/disk.js';
import type { Identity } from '../identity.js';
import type { Journal } from '../log/journal.js';
import type { HsmOp, Target } from '../ops.js';
import { Pipeline } from '../waiting.js';
import type { ArchiveMap } from './archive-map.js';
import { HEAD_BYTES } from './block.js';
import type { Purpose } from './placement.js';
import type { SegmentWriter } from './segment-writer.js';
import { encodeSegment, storedBytes, type Encoding } from './segment.js';

export interface Staging {
  readonly target: Target;
  readonly purpose: Purpose;
  readonly signal?: AbortSignal | undefined;
  /** Told of the slice bytes in each segment that has reached the archive. */
  readonly onProgress?: ((bytes: number) => void) | undefined;
}

/** A slice to archive, and whether it is read together with the one before it. */
export interface Staged extends SliceBytes {
  readonly joined: boolean;
  /** Called once every copy is written, after which its bytes may be overwritten. */
  readonly recycle?: (() => void) | undefined;
}

const SLICES_PER_BREATH = 128;

/** Gathers slices into segments, writes them whole, and then switches the map. Its caller holds the writer's turn. */
export class Archiver {
  constructor(
    private readonly journal: Journal,
    private readonly map: ArchiveMap,
    private readonly writer: SegmentWriter,
    private readonly identity: Identity,
    private readonly clock: Clock,
    private readonly format: Encoding & { readonly segmentBytes: number },
  ) {}

  async stage(slices: AsyncIterable<Staged>, staging: Staging): Promise<void> {
    const pipeline = new Pipeline(this.writer.depthFor(staging.target));
    await pipeline.drive(async () => {
      let id = 0;
      let gathered: Staged[] = [];
      let sizeBytes = HEAD_BYTES;
      // Encoding one at a time keeps segments in order on the cartridge.
      let before: Promise<unknown> = Promise.resolve();
      const send = (next: number): Promise<void> => {
        const { queued, done } = this.#send(id || this.map.newId(), gathered, next, before, staging);
        [before, id, gathered, sizeBytes] = [queued, next, [], HEAD_BYTES];
        return pipeline.add(done);
      };
      for await (const slice of slices) {
        staging.signal?.throwIfAborted();
        if (gathered.length > 0 && sizeBytes + storedBytes(slice.bytes.length) > this.format.segmentBytes) {
          id ||= this.map.newId();
          await send(slice.joined ? this.map.newId() : 0);
        }
        sizeBytes += storedBytes(slice.bytes.length);
        if (gathered.push(slice) % SLICES_PER_BREATH === 0) await this.clock.breathe();
      }
      if (gathered.length > 0) await send(0);
    });
  }

  #send(
    id: number,
    slices: readonly Staged[],
    next: number,
    before: Promise<unknown>,
    { target, purpose, signal, onProgress }: Staging,
  ): { queued: Promise<unknown>; done: Promise<void> } {
    const { store, epoch } = this.identity;
    const ids = slices.map((slice) => slice.id);
    const bytes = slices.reduce((sum, slice) => sum + slice.bytes.length, 0);
    const queued = before.then(() => encodeSegment({ store, epoch, id, batch: null }, slices, this.format));
    const done = queued.then(async (segment) => {
      const copies = await this.writer.write(segment, target, { purpose, signal });
      this.journal.commit([
        ['segment', id, 0, segment.header.bodyBytes, target, next, ids],
        ...copies.map(({ label, position }): HsmOp => ['copy', id, label, position, 1]),
      ] satisfies HsmOp[]);
      for (const slice of slices) slice.recycle?.();
      onProgress?.(bytes);
    });
    return { queued, done };
  }
}
