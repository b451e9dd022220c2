// How far the metadata in the archive reaches.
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
};
export type ShippedOp = OpOf<typeof shippedShapes>;

/** The metadata that a word vouches for. */
export type Shipment = Pick<Word, 'epoch' | 'through' | 'labels'>;

/** A rebuild reads every batch since the last checkpoint, so their number and size are kept in proportion to it. */
const LONGEST_CHAIN = 200;
const LEAST_CHAIN_BYTES = 2 ** 20;

const INITIAL = {
  shippedEpoch: 0,
  shippedThrough: 0,
  archivedThrough: 0,
  checkpointBytes: 0,
  chainBytes: 0,
  chainLength: 0,
};

/** Only its op changes it. */
export class Shipped {
  readonly #state: Variables<typeof INITIAL>;

  constructor(
    catalog: Catalog,
    journal: Journal,
    private readonly map: ArchiveMap,
  ) {
    this.#state = new Variables(catalog, 'local_counters', { ...INITIAL });
    const state = this.#state.values;
    journal.on('save', () => this.#state.save());
    journal.ops.define(shippedShapes, {
      shipped: ({ epoch, through, archivedThrough, checkpoint, bytes }) => {
        Object.assign(state, { shippedEpoch: epoch, shippedThrough: through, archivedThrough });
        catalog.run('INSERT OR IGNORE INTO shipments (through) VALUES (?)', through);
        journal.outbox.discard(through);
        // A follower hears of heirs too, and has no other occasion to let them go.
        catalog.run('DELETE FROM heirs WHERE NOT EXISTS (SELECT 1 FROM slices WHERE id = slice AND segment IS NULL)');
        if (checkpoint) {
          for (const id of map.metadataSegments()) map.remove(id);
          Object.assign(state, { checkpointBytes: bytes, chainBytes: 0, chainLength: 0 });
        } else {
          state.chainBytes += bytes;
          state.chainLength++;
        }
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

  /** Whether the batches since the last checkpoint are worth replacing with a new one. */
  get chainIsLong(): boolean {
    const { chainLength, chainBytes, checkpointBytes } = this.#state.values;
    return chainLength >= LONGEST_CHAIN || chainBytes > Math.max(LEAST_CHAIN_BYTES, checkpointBytes);
  }

  shipment(): Shipment {
    const copies = this.map.metadataSegments().flatMap((id) => this.map.copies(id));
    return { epoch: this.epoch, through: this.throughUs, labels: [...new Set(copies.map(({ label }) => label))] };
  }
}
