// How far the metadata in the archive reaches.
import { z } from 'zod';
import type { Catalog } from '../../../devices/catalog/catalog.js';
import type { Word } from '../../../devices/word.js';
import type { Journal } from '../../log/journal.js';
import { args, type OpOf } from '../../log/op.js';
import { flag, whole } from '../../log/record.js';
import { Variables } from '../../variables.js';
import type { ArchiveMap } from '../archive-map.js';

export const shippedShapes = {
  shipped: args(
    { epoch: whole },
    { through: whole },
    { archivedThrough: whole },
    { checkpoint: flag },
    { bytes: whole },
  ),
  // Either of these two goes just before the `shipped` of its batch.
  'run-on': args({ count: whole }, { firstSegment: whole }),
  'run-end': args(),
  batches: args({ ends: z.array(whole) }),
};
export type ShippedOp = OpOf<typeof shippedShapes>;

/** The metadata that a word vouches for. */
export type Shipment = Pick<Word, 'epoch' | 'through' | 'labels'>;

/** The last batches of the chain. Their records stay in the outbox, so that one batch can replace them unread. */
export interface Run {
  readonly batches: number;
  /** These two are those of its first batch. */
  readonly after: number;
  readonly count: number;
  /** The segments of metadata from this id on are its own. */
  readonly firstSegment: number;
}

const INITIAL = {
  shippedEpoch: 0,
  shippedThrough: 0,
  archivedThrough: 0,
  checkpointBytes: 0,
  chainBytes: 0,
  runBatches: 0,
  runBytes: 0,
  runAfter: 0,
  runCount: 0,
  runSegment: 0,
};

/** Only its ops change it. */
export class Shipped {
  readonly #state: Variables<typeof INITIAL>;

  constructor(
    catalog: Catalog,
    private readonly journal: Journal,
    private readonly map: ArchiveMap,
  ) {
    this.#state = new Variables(catalog, 'local_counters', { ...INITIAL });
    const state = this.#state.values;
    const noteEnd = (through: number): void =>
      void catalog.run('INSERT OR IGNORE INTO shipments (through) VALUES (?)', through);
    const replaceFrom = (firstSegment: number): void => {
      for (const id of map.metadataSegments()) if (id >= firstSegment) map.remove(id);
      state.runBatches = state.runBytes = 0;
    };
    journal.on('save', () => this.#state.save());
    journal.ops.define(shippedShapes, {
      'run-on': ({ count, firstSegment }) => {
        if (state.runBatches++ > 0) return;
        Object.assign(state, { runAfter: state.shippedThrough, runCount: count, runSegment: firstSegment });
      },
      'run-end': () => replaceFrom(this.run?.firstSegment ?? Infinity),
      batches: ({ ends }) => ends.forEach(noteEnd),
      shipped: ({ epoch, through, archivedThrough, checkpoint, bytes }) => {
        Object.assign(state, { shippedEpoch: epoch, shippedThrough: through, archivedThrough });
        noteEnd(through);
        // A follower hears of heirs too, and has no other occasion to let them go.
        catalog.run('DELETE FROM heirs WHERE NOT EXISTS (SELECT 1 FROM slices WHERE id = slice AND segment IS NULL)');
        if (checkpoint) {
          replaceFrom(0);
          Object.assign(state, { checkpointBytes: bytes, chainBytes: 0 });
        } else state[this.run ? 'runBytes' : 'chainBytes'] += bytes;
        if (!this.run) journal.outbox.discard(through);
      },
    });
  }

  /** The archive alone can rebuild every instant up to this one. 0 before anything has reached it. */
  get archivedThroughUs(): number {
    return this.#state.values.archivedThrough;
  }

  /** The time of the last record in the archive. */
  get throughUs(): number {
    return this.#state.values.shippedThrough;
  }

  /** The epoch that wrote that record. */
  get epoch(): number {
    return this.#state.values.shippedEpoch;
  }

  /** The size of the last checkpoint, before compression. */
  get checkpointBytes(): number {
    return this.#state.values.checkpointBytes;
  }

  /** What the batches between that checkpoint and the run count as. */
  get closedBytes(): number {
    return this.#state.values.chainBytes;
  }

  /** The size of the records in the outbox that the archive lacks. */
  get waitingBytes(): number {
    const { outbox } = this.journal;
    const keptBytes = outbox.droppedThrough > this.throughUs ? 0 : this.#state.values.runBytes;
    return Math.max(0, outbox.sizeBytes - keptBytes);
  }

  get run(): Run | undefined {
    const { runBatches: batches, runAfter: after, runCount: count, runSegment: firstSegment } = this.#state.values;
    return batches > 0 ? { batches, after, count, firstSegment } : undefined;
  }

  /** `stays` picks the segments of the chain whose cartridges are named. */
  shipment(stays: (segment: number) => boolean = () => true): Shipment {
    const copies = this.map.metadataSegments().flatMap((id) => (stays(id) ? this.map.copies(id) : []));
    return { epoch: this.epoch, through: this.throughUs, labels: [...new Set(copies.map(({ label }) => label))] };
  }
}
