// Sends records and checkpoints to the archive.
import { randomBytes } from 'node:crypto';
import { firstOf } from '../../../base/assert.js';
import { codeOf, Failure } from '../../../base/errors.js';
import { givingWay } from '../../../base/foreground.js';
import { Catalog } from '../../../devices/catalog/catalog.js';
import { byAddress } from '../../../devices/library.js';
import type { Basis } from '../../basis.js';
import type { Descent } from '../../gate/descent.js';
import type { RecoveryPoint } from '../../gate/recovery-point.js';
import { encode } from '../../log/record.js';
import type { HsmOp } from '../../ops.js';
import { writeMetadata } from '../../protection/metadata-target.js';
import type { Protection } from '../../protection/protection.js';
import { oldestUnarchivedUs } from '../../slice-map.js';
import type { Copy } from '../archive-map.js';
import { checkpointPieces, recordPieces } from '../format/batch.js';
import { HEAD_BYTES } from '../format/block.js';
import { encodeSegment, type BatchPart, type Segment } from '../format/segment.js';
import { discard, type ReadSegment } from '../recall/segment-reader.js';
import type { Target } from '../target.js';
import type { Purpose } from '../writing/placement.js';
import type { SegmentWriter } from '../writing/segment-writer.js';
import { BlocksLost, type Stream } from '../writing/stream.js';
import type { Turn } from '../writing/turn.js';
import { CHECKPOINT, misplaced, planBatch, runBytes, type Form, type Plan } from './chain.js';
import { partsOf, type Part } from './parts.js';
import type { Run, ShippedOp } from './shipped.js';

export interface ShipRequest {
  /** Writes the whole catalog, which makes all earlier metadata dead. */
  readonly checkpoint?: boolean;
  /** Gives the chain the copies that it lacks, even if there are no new records. */
  readonly mending?: boolean;
  /** A cartridge on which no metadata may stay live. */
  readonly emptying?: string;
  readonly purpose?: Purpose;
  /** Pools that have come back and have all the data, and so get the metadata too. */
  readonly caughtUp?: readonly string[];
}

/** A segment that is on its cartridges, but not in the map yet. */
interface Placed {
  readonly id: number;
  readonly bodyBytes: number;
  readonly target: Target;
  readonly copies: readonly Copy[];
}

/** One try at a shipment. Without a stream each block is flushed by itself, and a cartridge that fails is passed over. */
interface Attempt extends ShipRequest {
  readonly turn: Turn;
  readonly stream?: Stream;
}

/** Writes metadata to the archive, as batches of records and as checkpoints. */
export class Shipper {
  constructor(
    private readonly basis: Basis,
    private readonly protection: Pick<Protection, 'standing'>,
    private readonly descent: Descent,
    private readonly recoveryPoint: RecoveryPoint,
    private readonly writer: SegmentWriter,
  ) {}

  /** Brings the archive's metadata up to now. */
  async ship(turn: Turn, request: ShipRequest = {}): Promise<void> {
    const { journal, shipped } = this.basis;
    const { descent, recoveryPoint } = this;
    journal.emit('settle');
    const beforeErase = request.purpose === 'before-erase';
    if (!beforeErase && !this.#hasNews(request) && !descent.awaitsSeal()) return;
    await descent.admit(turn);
    // Version 1 may have told the archive of a prune without the data that it takes.
    if (beforeErase) await recoveryPoint.cover(turn);
    if (!this.#hasNews(request)) {
      const sealed = await descent.seal(turn, shipped.shipment(), new Set());
      if (sealed.length > 0) journal.commitLocal(sealed);
      return;
    }

    try {
      await this.#attempt({ ...request, turn, stream: this.writer.newStream() });
    } catch (error) {
      if (!(error instanceof BlocksLost)) throw error;
      await this.#attempt({ ...request, turn }).catch((later: unknown) => {
        throw codeOf(later) === 'ENOSPC' ? error : later;
      });
    }
    await journal.sync();
  }

  /** Metadata that makes other metadata dead must be seen to be there first. */
  async readBack(copies: readonly Copy[], signal: AbortSignal | undefined): Promise<void> {
    for (const copy of copies.toSorted(byAddress)) {
      const problem = await this.basis.reader.readCopy(copy, discard, signal);
      if (problem) throw new Failure(`New metadata cannot be read back, so the old stays in use. ${problem}`);
    }
  }

  #hasNews({ checkpoint, mending, emptying, purpose }: ShipRequest): boolean {
    const { shipped, identity, journal, map, cartridges } = this.basis;
    if (checkpoint || journal.lastRecordUs !== shipped.throughUs) return true;
    // A rebuilt store may not know of all the metadata that it came from, so it erases only once it has its own.
    if (purpose === 'before-erase' && shipped.epoch !== identity.epoch) return true;
    if (mending && this.#misplaced(emptying).length > 0) return true;
    const isStranded = (id: number): boolean =>
      cartridges.goodCopies(id).length === 0 || map.copies(id).some(({ label }) => label === emptying);
    return map.metadataSegments().some(isStranded);
  }

  #misplaced(emptying: string | undefined): number[] {
    return misplaced(this.basis, this.protection.standing(), emptying);
  }

  #plan({ checkpoint, emptying }: ShipRequest, moved: readonly Placed[]): Plan {
    if (checkpoint) return CHECKPOINT;
    const done = new Set(moved.map(({ id }) => id));
    const rewritten = this.#misplaced(emptying).filter((id) => !done.has(id));
    return planBatch(this.basis, rewritten);
  }

  async #attempt(attempt: Attempt): Promise<void> {
    const { options, tables, shipped, journal } = this.basis;
    try {
      const { form: foreseen, moving } = this.#plan(attempt, []);
      // A batch of records is known by its last one.
      if (foreseen !== 'checkpoint' && journal.lastRecordUs === shipped.throughUs) journal.commit([]);
      const moved = await this.#move(attempt, moving);
      const [form, snapshot] = await this.recoveryPoint.secure(attempt.turn, () => {
        // A purge may have come meanwhile, and a segment that could not be read is still to be moved.
        const plan = foreseen === 'checkpoint' ? CHECKPOINT : this.#plan(attempt, moved);
        return [plan.moving.length > 0 ? 'checkpoint' : plan.form, Catalog.snapshot(options.catalog.path)] as const;
      });
      const run = form === 'closing' ? shipped.run : undefined;
      const pieces = form === 'checkpoint' ? checkpointPieces(snapshot, tables) : this.#records(snapshot, run);
      // Closing the snapshot as soon as it is read lets the catalog's write-ahead log be reused while the robot works.
      const close = (): void => {
        pieces.return(undefined);
        snapshot.close();
      };
      try {
        const parts = partsOf(pieces, options.segmentBytes - 2 * HEAD_BYTES, givingWay(options.clock), close);
        await this.#write(attempt, form, this.#batchOf(snapshot, form, run), parts, form === 'checkpoint' ? [] : moved);
      } finally {
        close();
      }
    } catch (error) {
      // What was appended is flushed in any case, so that the ledger has the cartridges as they are.
      await attempt.stream?.flush().catch(() => undefined);
      throw error;
    } finally {
      this.writer.metadataRecorded();
    }
  }

  /** A batch that replaces a run says where each of its batches ended, as two copies of a store part at such an end. */
  *#records(snapshot: Catalog, run: Run | undefined): Generator<Buffer> {
    yield* recordPieces(snapshot, run?.after ?? this.basis.shipped.throughUs);
    if (!run) return;
    const ends = snapshot.column('SELECT through FROM shipments WHERE through > ?', run.after);
    yield encode([0, 0, [['batches', ends] satisfies ShippedOp]]);
  }

  #batchOf(snapshot: Catalog, form: Form, run: Run | undefined): Omit<BatchPart, 'part' | 'last'> {
    const { shipped } = this.basis;
    const checkpoint = form === 'checkpoint';
    const through = snapshot.value("SELECT value FROM counters WHERE name = 'lastRecordUs'") ?? 0;
    const oldestUs = oldestUnarchivedUs(snapshot);
    return {
      id: randomBytes(8).toString('hex'),
      checkpoint,
      after: checkpoint ? 0 : shipped.throughUs,
      through,
      archivedThrough: Math.max(shipped.archivedThroughUs, oldestUs === undefined ? through : oldestUs - 1),
      count: this.descent.count,
      ...(run && { earlier: { after: run.after, count: run.count } }),
    };
  }

  /** Copies segments of the chain as they are, and stops at one that cannot be read. */
  async #move(attempt: Attempt, ids: readonly number[]): Promise<Placed[]> {
    const { cartridges, reader } = this.basis;
    const moved: Placed[] = [];
    for (const id of ids) {
      let intact: Segment | undefined;
      const take = (read: ReadSegment): void => void (intact = read.intact ? read.stored : undefined);
      for (const copy of cartridges.readingOrder(id)) {
        if (intact || cartridges.isMissing(copy.label)) continue;
        await reader.readCopy(copy, take, attempt.turn.signal);
      }
      if (!intact) break;
      moved.push(await this.#place(attempt, intact));
    }
    await attempt.stream?.flush();
    return moved;
  }

  async #place({ turn, stream, purpose = 'metadata', caughtUp }: Attempt, segment: Segment): Promise<Placed> {
    const { id, bodyBytes } = segment.header;
    const { target, copies } = await writeMetadata(this.basis, caughtUp, (to) =>
      this.writer.write(turn, segment, to, { purpose, ...(stream && { stream }) }),
    );
    if (stream?.isDue) await stream.flush();
    const written = copies.map(({ label, position }): Copy => ({ segment: id, label, position, good: 1 }));
    return { id, bodyBytes, target, copies: written };
  }

  async #write(
    attempt: Attempt,
    form: Form,
    batch: Omit<BatchPart, 'part' | 'last'>,
    parts: AsyncIterable<Part>,
    moved: readonly Placed[],
  ): Promise<void> {
    const { identity, shipped, journal, map, cartridges, options } = this.basis;
    const { store, epoch } = identity;
    const { turn, stream } = attempt;
    const added: Placed[] = [];
    let sizeBytes = 0;
    for await (const { slices, pieceBytes, last } of parts) {
      const name = { store, epoch, id: map.newId(), batch: { ...batch, part: added.length, last } };
      added.push(await this.#place(attempt, await encodeSegment(name, slices, options)));
      sizeBytes += pieceBytes;
    }
    await stream?.flush();

    const { through, archivedThrough, checkpoint, earlier, count = 0 } = batch;
    const copiesOf = (segments: readonly Placed[]): Copy[] => segments.flatMap(({ copies }) => copies);
    const written = copiesOf([...moved, ...added]);
    await this.readBack(checkpoint || earlier ? written : copiesOf(moved), turn.signal);

    const firstDead = checkpoint ? 0 : ((earlier && shipped.run?.firstSegment) ?? Infinity);
    const movedIds = new Set(moved.map(({ id }) => id));
    const staying = shipped.shipment((id) => id < firstDead && !movedIds.has(id)).labels;
    const labels = [...new Set([...staying, ...written.map(({ label }) => label)])];
    const devices = new Set(written.flatMap(({ label }) => cartridges.find(label)?.device ?? []));
    const sealed = await this.descent.seal(turn, { epoch, through, labels }, devices);

    const weight = form === 'closing' ? Math.max(sizeBytes, runBytes(this.basis)) : sizeBytes;
    const ops: (ShippedOp | HsmOp)[] = [];
    if (!checkpoint) ops.push(form === 'open' ? ['run-on', count, firstOf(added).id] : ['run-end']);
    ops.push(['shipped', epoch, through, archivedThrough, checkpoint ? 1 : 0, weight]);
    for (const { id, bodyBytes, target } of added) ops.push(['segment', id, 1, bodyBytes, target, 0, []]);
    for (const { id, target } of moved) {
      ops.push(['target', id, target], ...map.copies(id).map(({ label }): HsmOp => ['uncopy', id, label]));
    }
    for (const { segment, label, position } of written) ops.push(['copy', segment, label, position, 1]);
    journal.commitLocal([...ops, ...sealed]);
  }
}
