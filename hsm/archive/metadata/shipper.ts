// Sends records and checkpoints to the archive.
import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { Failure } from '../../../base/errors.js';
import { Catalog } from '../../../devices/catalog/catalog.js';
import { byAddress } from '../../../devices/library.js';
import type { Basis } from '../../basis.js';
import type { SliceBytes } from '../../cache/disk.js';
import { runningSums } from '../../checksum.js';
import type { Descent } from '../../gate/descent.js';
import type { RecoveryPoint } from '../../gate/recovery-point.js';
import type { HsmOp } from '../../ops.js';
import { metadataTarget, writeMetadata } from '../../protection/metadata-target.js';
import { oldestUnarchivedUs } from '../../slice-map.js';
import type { Copy } from '../archive-map.js';
import { isOnline } from '../cartridges.js';
import { checkpointPieces, framePiece, recordPieces } from '../format/batch.js';
import { HEAD_BYTES } from '../format/block.js';
import { encodeSegment, type BatchPart } from '../format/segment.js';
import type { Purpose } from '../writing/placement.js';
import type { SegmentWriter } from '../writing/segment-writer.js';
import type { Turn } from '../writing/turn.js';
import type { ShippedOp } from './shipped.js';

const STREAM_SLICE_BYTES = 2 ** 20;

export interface ShipRequest {
  /** Writes the whole catalog, which makes all earlier metadata dead. */
  readonly checkpoint?: boolean;
  readonly purpose?: Purpose;
  /** Pools that have come back and have all the data, and so get the metadata too. */
  readonly caughtUp?: readonly string[];
}

/** Writes metadata to the archive, as batches of records and as checkpoints. */
export class Shipper {
  constructor(
    private readonly basis: Basis,
    private readonly descent: Descent,
    private readonly recoveryPoint: RecoveryPoint,
    private readonly writer: SegmentWriter,
  ) {}

  /** Brings the archive's metadata up to now. */
  async ship(turn: Turn, request: ShipRequest = {}): Promise<void> {
    const {
      options: { catalog },
      tables,
      shipped,
    } = this.basis;
    const { descent, recoveryPoint } = this;
    this.basis.journal.emit('settle');
    const beforeErase = request.purpose === 'before-erase';
    if (!beforeErase && !this.#hasNews(request) && !descent.awaitsSeal()) return;
    await descent.admit(turn);
    // Version 1 may have told the archive of a prune without the data that it takes.
    if (beforeErase) await recoveryPoint.cover(turn);
    if (!this.#hasNews(request)) {
      const sealed = await descent.seal(turn, shipped.shipment(), new Set());
      if (sealed.length > 0) this.basis.journal.commitLocal(sealed);
      return;
    }

    const [checkpoint, snapshot] = await recoveryPoint.secure(
      turn,
      () => [request.checkpoint === true || this.#needsCheckpoint(), Catalog.snapshot(catalog.path)] as const,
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
      const archivedThrough = Math.max(shipped.archivedThroughUs, oldestUs === undefined ? through : oldestUs - 1);
      const id = randomBytes(8).toString('hex');
      const after = checkpoint ? 0 : shipped.throughUs;
      const batch = { id, checkpoint, after, through, archivedThrough, count: descent.count };
      await this.#write(turn, batch, this.#parts(pieces, close), request);
    } finally {
      close();
      this.writer.metadataRecorded();
    }
    await this.basis.journal.sync();
  }

  #hasNews({ checkpoint, purpose }: ShipRequest): boolean {
    const { epoch, throughUs } = this.basis.shipped;
    // A rebuilt store may not know of all the metadata that it came from, so it erases only once it has its own.
    const inherited = purpose === 'before-erase' && epoch !== this.basis.identity.epoch;
    const broken = this.basis.map.metadataSegments().some((id) => this.basis.cartridges.goodCopies(id).length === 0);
    return checkpoint === true || inherited || broken || this.basis.journal.lastRecordUs !== throughUs;
  }

  #needsCheckpoint(): boolean {
    const { identity, shipped, journal } = this.basis;
    const target = metadataTarget(this.basis);
    if (shipped.epoch !== identity.epoch || journal.outbox.droppedThrough > shipped.throughUs) return true;
    if (shipped.chainIsLong) return true;
    const isAtHand = ({ label }: Copy): boolean => {
      const cartridge = this.basis.cartridges.find(label);
      return cartridge === undefined || isOnline(cartridge);
    };
    // Records are of no use in a pool that has just been added, or that lacks some of what they build on.
    return this.basis.map.metadataSegments().some((id) => {
      const copies = this.basis.cartridges.goodCopies(id);
      const moved = !isDeepStrictEqual(this.basis.map.segment(id)?.target, target);
      return moved || copies.length < target.length || !copies.some(isAtHand);
    });
  }

  /** A checkpoint makes all earlier metadata dead, so it must be seen to be there first. */
  async readBack(copies: readonly Copy[], signal: AbortSignal | undefined): Promise<void> {
    for (const copy of copies.toSorted(byAddress)) {
      const problem = await this.basis.reader.readCopy(copy, () => undefined, signal);
      if (problem) throw new Failure(`A new checkpoint cannot be read back, so the last one stays in use. ${problem}`);
    }
  }

  async #write(
    turn: Turn,
    batch: Omit<BatchPart, 'part' | 'last'>,
    parts: AsyncIterable<{ bytes: Buffer; last: boolean }>,
    { purpose = 'metadata', caughtUp }: ShipRequest,
  ): Promise<void> {
    const { store, epoch } = this.basis.identity;
    const ops: HsmOp[] = [];
    const written: Copy[] = [];
    let part = 0;
    let sizeBytes = 0;
    for await (const { bytes, last } of parts) {
      const id = this.basis.map.newId();
      const name = { store, epoch, id, batch: { ...batch, part: part++, last } };
      const segment = await encodeSegment(name, slicesOf(bytes), this.basis.options);
      const { target, copies } = await writeMetadata(this.basis, caughtUp, (to) =>
        this.writer.write(turn, segment, to, { purpose }),
      );
      ops.push(['segment', id, 1, segment.header.bodyBytes, target, 0, []]);
      for (const { label, position } of copies) {
        ops.push(['copy', id, label, position, 1]);
        written.push({ segment: id, label, position, good: 1 });
      }
      sizeBytes += segment.header.bodyBytes;
    }
    const { through, archivedThrough, checkpoint } = batch;
    if (checkpoint) await this.readBack(written, turn.signal);
    const labels = [
      ...new Set([...(checkpoint ? [] : this.basis.shipped.shipment().labels), ...written.map(({ label }) => label)]),
    ];
    const devices = new Set(written.flatMap(({ label }) => this.basis.cartridges.find(label)?.device ?? []));
    const sealed = await this.descent.seal(turn, { epoch, through, labels }, devices);
    const shipped: ShippedOp = ['shipped', epoch, through, archivedThrough, checkpoint ? 1 : 0, sizeBytes];
    this.basis.journal.commitLocal([shipped, ...ops, ...sealed]);
  }

  async *#parts(pieces: Iterable<Buffer>, onEnd: () => void): AsyncGenerator<{ bytes: Buffer; last: boolean }> {
    const partBytes = this.basis.options.segmentBytes - 2 * HEAD_BYTES;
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
      await this.basis.options.clock.breathe();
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
