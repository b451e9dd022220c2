import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { Catalog } from '../../../devices/catalog/catalog.js';
import type { Clock } from '../../../base/clock.js';
import { Failure } from '../../../base/errors.js';
import { byAddress } from '../../../devices/library.js';
import type { SliceBytes } from '../../cache/disk.js';
import { runningSums } from '../../checksum.js';
import type { Shipment } from '../../gate/descent.js';
import type { Gate } from '../../gate/gate.js';
import type { Identity } from '../../identity.js';
import type { Journal } from '../../log/journal.js';
import { args, type OpOf } from '../../log/op.js';
import { flag, whole } from '../../log/record.js';
import type { HsmOp, Target } from '../../ops.js';
import type { SharedTables } from '../../schema.js';
import { oldestUnarchivedUs } from '../../slice-map.js';
import { Variables } from '../../variables.js';
import type { ArchiveMap, Copy } from '../archive-map.js';
import { checkpointPieces, framePiece, recordPieces } from '../format/batch.js';
import { HEAD_BYTES } from '../format/block.js';
import { isOnline, type Cartridges } from '../cartridges.js';
import type { Purpose } from '../writing/placement.js';
import type { SegmentReader } from '../recall/segment-reader.js';
import type { SegmentWriter } from '../writing/segment-writer.js';
import { encodeSegment, type BatchPart, type Encoding } from '../format/segment.js';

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

/** A rebuild reads every batch since the last checkpoint, so their number and size are kept in proportion to it. */
const LONGEST_CHAIN = 200;
const LEAST_CHAIN_BYTES = 2 ** 20;
const STREAM_SLICE_BYTES = 2 ** 20;

export interface ShipperOptions extends Encoding {
  readonly catalog: Catalog;
  readonly clock: Clock;
  readonly identity: Identity;
  readonly tables: SharedTables;
  readonly segmentBytes: number;
  /** Where metadata goes. */
  readonly target: Target;
}

export interface ShipRequest {
  /** Writes the whole catalog, which makes all earlier metadata dead. */
  readonly checkpoint?: boolean;
  readonly purpose?: Purpose;
  readonly signal?: AbortSignal | undefined;
}

/** Writes metadata to the archive, as batches of records and as checkpoints. Its caller holds the writer's turn. */
export class Shipper {
  readonly #state: Variables<{
    shippedEpoch: number;
    shippedThrough: number;
    archivedThrough: number;
    checkpointBytes: number;
    chainBytes: number;
    chainLength: number;
  }>;

  constructor(
    private readonly journal: Journal,
    private readonly map: ArchiveMap,
    private readonly cartridges: Cartridges,
    private readonly writer: SegmentWriter,
    private readonly reader: SegmentReader,
    private readonly gate: Gate,
    private readonly options: ShipperOptions,
  ) {
    const initial = { shippedEpoch: 0, shippedThrough: 0, archivedThrough: 0 };
    const sizes = { checkpointBytes: 0, chainBytes: 0, chainLength: 0 };
    this.#state = new Variables(options.catalog, 'local_counters', { ...initial, ...sizes });
    const state = this.#state.values;
    journal.on('save', () => this.#state.save());
    journal.ops.define(shippedShapes, {
      shipped: ({ epoch, through, archivedThrough, checkpoint, bytes }) => {
        Object.assign(state, { shippedEpoch: epoch, shippedThrough: through, archivedThrough });
        journal.outbox.discard(through);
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

  /** The time of the last record in the archive, and the epoch that wrote it. */
  get shipped(): { readonly epoch: number; readonly throughUs: number } {
    return { epoch: this.#state.values.shippedEpoch, throughUs: this.#state.values.shippedThrough };
  }

  /** What the archive's metadata amounts to now. */
  shipment(): Shipment {
    const { epoch, throughUs } = this.shipped;
    const copies = this.map.metadataSegments().flatMap((id) => this.map.copies(id));
    return { epoch, through: throughUs, labels: [...new Set(copies.map(({ label }) => label))] };
  }

  /** Brings the archive's metadata up to now. */
  async ship(request: ShipRequest = {}): Promise<void> {
    const { catalog, tables } = this.options;
    const { descent, recoveryPoint } = this.gate;
    const { signal } = request;
    const state = this.#state.values;
    this.journal.emit('settle');
    const beforeErase = request.purpose === 'before-erase';
    if (!beforeErase && !this.#hasNews(request) && !this.gate.awaitsSeal()) return;
    await descent.admit(signal);
    // Version 1 may have told the archive of a prune without the data that it takes.
    if (beforeErase) await recoveryPoint.cover(signal);
    if (!this.#hasNews(request)) {
      const sealed = await descent.seal(this.shipment(), new Set(), signal);
      if (sealed.length > 0) this.journal.commitLocal(sealed);
      return;
    }

    const [checkpoint, snapshot] = await recoveryPoint.secure(
      () => [request.checkpoint === true || this.#needsCheckpoint(), Catalog.snapshot(catalog.path)] as const,
      signal,
    );
    const pieces = checkpoint ? checkpointPieces(snapshot, tables) : recordPieces(snapshot);
    // Closing the snapshot as soon as it is read lets the catalog's write-ahead log be reused while the robot works.
    const close = (): void => {
      pieces.return(undefined);
      snapshot.close();
    };
    try {
      const through = snapshot.value("SELECT value FROM counters WHERE name = 'lastRecordUs'") ?? 0;
      const oldestUs = oldestUnarchivedUs(snapshot);
      const archivedThrough = Math.max(state.archivedThrough, oldestUs === undefined ? through : oldestUs - 1);
      const id = randomBytes(8).toString('hex');
      const after = checkpoint ? 0 : state.shippedThrough;
      const batch = { id, checkpoint, after, through, archivedThrough, count: descent.count };
      await this.#write(batch, this.#parts(pieces, close), request);
    } finally {
      close();
      this.writer.metadataRecorded();
    }
    await this.journal.sync();
  }

  #hasNews({ checkpoint, purpose }: ShipRequest): boolean {
    const { shippedEpoch, shippedThrough } = this.#state.values;
    // A rebuilt store may not know of all the metadata that it came from, so it erases only once it has its own.
    const inherited = purpose === 'before-erase' && shippedEpoch !== this.options.identity.epoch;
    const broken = this.map.metadataSegments().some((id) => this.cartridges.goodCopies(id).length === 0);
    return checkpoint === true || inherited || broken || this.journal.lastRecordUs !== shippedThrough;
  }

  #needsCheckpoint(): boolean {
    const { identity, target } = this.options;
    const state = this.#state.values;
    if (state.shippedEpoch !== identity.epoch || this.journal.outbox.droppedThrough > state.shippedThrough) return true;
    if (state.chainLength >= LONGEST_CHAIN) return true;
    if (state.chainBytes > Math.max(LEAST_CHAIN_BYTES, state.checkpointBytes)) return true;
    const isAtHand = ({ label }: Copy): boolean => {
      const cartridge = this.cartridges.find(label);
      return cartridge === undefined || isOnline(cartridge);
    };
    // Records are of no use in a pool that has just been added, or that lacks some of what they build on.
    return this.map.metadataSegments().some((id) => {
      const copies = this.cartridges.goodCopies(id);
      const moved = !isDeepStrictEqual(this.map.segment(id)?.target, target);
      return moved || copies.length < target.length || !copies.some(isAtHand);
    });
  }

  /** A checkpoint makes all earlier metadata dead, so it must be seen to be there first. */
  async readBack(copies: readonly Copy[], signal: AbortSignal | undefined): Promise<void> {
    for (const copy of copies.toSorted(byAddress)) {
      const problem = await this.reader.readCopy(copy, () => undefined, signal);
      if (problem) throw new Failure(`A new checkpoint cannot be read back, so the last one stays in use. ${problem}`);
    }
  }

  async #write(
    batch: Omit<BatchPart, 'part' | 'last'>,
    parts: AsyncIterable<{ bytes: Buffer; last: boolean }>,
    { purpose = 'metadata', signal }: ShipRequest,
  ): Promise<void> {
    const { store, epoch } = this.options.identity;
    const { target } = this.options;
    const ops: HsmOp[] = [];
    const written: Copy[] = [];
    let part = 0;
    let sizeBytes = 0;
    for await (const { bytes, last } of parts) {
      const id = this.map.newId();
      const name = { store, epoch, id, batch: { ...batch, part: part++, last } };
      const segment = await encodeSegment(name, slicesOf(bytes), this.options);
      const copies = await this.writer.write(segment, target, { purpose, signal });
      ops.push(['segment', id, 1, segment.header.bodyBytes, target, 0, []]);
      for (const { label, position } of copies) {
        ops.push(['copy', id, label, position, 1]);
        written.push({ segment: id, label, position, good: 1 });
      }
      sizeBytes += segment.header.bodyBytes;
    }
    const { through, archivedThrough, checkpoint } = batch;
    if (checkpoint) await this.readBack(written, signal);
    const labels = [...new Set([...(checkpoint ? [] : this.shipment().labels), ...written.map(({ label }) => label)])];
    const devices = new Set(written.flatMap(({ label }) => this.cartridges.find(label)?.device ?? []));
    const sealed = await this.gate.descent.seal({ epoch, through, labels }, devices, signal);
    const shipped: ShippedOp = ['shipped', epoch, through, archivedThrough, checkpoint ? 1 : 0, sizeBytes];
    this.journal.commitLocal([shipped, ...ops, ...sealed]);
  }

  async *#parts(pieces: Iterable<Buffer>, onEnd: () => void): AsyncGenerator<{ bytes: Buffer; last: boolean }> {
    const partBytes = this.options.segmentBytes - 2 * HEAD_BYTES;
    let gathered: Buffer[] = [];
    let sizeBytes = 0;
    for (const piece of pieces) {
      gathered.push(...framePiece(piece));
      sizeBytes += 4 + piece.length;
      if (sizeBytes > partBytes) {
        let rest = Buffer.concat(gathered);
        for (; rest.length > partBytes; rest = rest.subarray(partBytes)) {
          yield { bytes: rest.subarray(0, partBytes), last: false };
        }
        [gathered, sizeBytes] = [[rest], rest.length];
      }
      await this.options.clock.breathe();
    }
    onEnd();
    yield { bytes: Buffer.concat(gathered), last: true };
  }
}

/** Metadata travels as slices without ids, and so gets the same checksums, compression and encryption as data. */
function slicesOf(stream: Buffer): SliceBytes[] {
  return Array.from({ length: Math.ceil(stream.length / STREAM_SLICE_BYTES) }, (_, index) => {
    const bytes = stream.subarray(index * STREAM_SLICE_BYTES, (index + 1) * STREAM_SLICE_BYTES);
    return { id: 0, bytes, sums: runningSums(bytes) };
  });
}
