// Loads the archive's metadata into a catalog.
import { firstOf } from '../../../base/assert.js';
import type { Clock } from '../../../base/clock.js';
import { Corruption, Failure, messageOf } from '../../../base/errors.js';
import type { Catalog } from '../../../devices/catalog/catalog.js';
import { LibraryError } from '../../../devices/library.js';
import type { Journal } from '../../log/journal.js';
import { opsNamed } from '../../log/op.js';
import { opsOf, timeOf } from '../../log/record.js';
import type { HsmOp } from '../../ops.js';
import type { SharedTables } from '../../schema.js';
import type { ArchiveMap } from '../archive-map.js';
import { loadCheckpointPiece, piecesOf } from '../format/batch.js';
import { decodeBlock } from '../format/block.js';
import type { ArchiveKey } from '../format/cipher.js';
import { decodeSegment } from '../format/segment.js';
import type { Target } from '../target.js';
import { startOf, type ArchiveScan, type FoundBatch, type FoundBlock } from './scan.js';
import { shippedShapes, type Shipped, type ShippedOp } from './shipped.js';

export interface ReplicaOptions {
  readonly catalog: Catalog;
  readonly clock: Clock;
  readonly store: string;
  readonly key: ArchiveKey | undefined;
  readonly tables: SharedTables;
}

/** A commit takes as long as there is to commit, and nothing else runs meanwhile. */
const PIECES_PER_COMMIT = 8;
const RECORDS_PER_BREATH = 128;

/** No copy of some part of a batch can be read. */
class UnreadableBatch extends Failure {}

export function isAhead({ epoch, through }: FoundBatch, own: Shipped): boolean {
  return epoch > own.epoch || (epoch === own.epoch && through > own.throughUs);
}

/** Brings a catalog up to the metadata in the archive: once for a rebuild, again and again for a follower. */
export class Replica {
  constructor(
    private readonly journal: Journal,
    private readonly map: ArchiveMap,
    private readonly shipped: Shipped,
    private readonly options: ReplicaOptions,
  ) {}

  /** Applies all that can be applied. Returns the batches used, what stood in the way of others, and whether any is left. */
  async catchUp(scan: ArchiveScan): Promise<{ used: FoundBatch[]; problems: string[]; stuck: boolean }> {
    const all = scan.batches(this.options.store);
    const batches = new Set(all);
    const used: FoundBatch[] = [];
    const problems: string[] = [];
    for (let batch = this.#next(batches); batch; batch = this.#next(batches)) {
      batches.delete(batch);
      try {
        await (batch.checkpoint ? this.#loadCheckpoint(batch) : this.#replay(batch));
      } catch (error) {
        if (!(error instanceof UnreadableBatch)) throw error;
        problems.push(error.message);
        continue;
      }
      const { epoch, through, archivedThrough } = batch;
      this.journal.commitLocal([['shipped', epoch, through, archivedThrough, 0, 0] satisfies ShippedOp]);
      used.push(batch);
    }
    if ([...batches].some((batch) => this.#isAhead(batch))) {
      problems.push('The archive holds later metadata, but some of what leads up to it is missing.');
    }
    return { used, problems, stuck: all.some((batch) => this.#isAhead(batch)) };
  }

  /** Enters metadata segments in the catalog, so that a rebuilt store looks after them like its own. */
  adopt(batches: readonly FoundBatch[], target: Target): void {
    for (const copies of batches.flatMap((batch) => batch.parts)) {
      const { id, bodyBytes } = firstOf(copies).segment;
      // A crash between writing a segment and recording it lets its id be given out again.
      if (this.map.segment(id)) continue;
      this.journal.commitLocal([
        ['segment', id, 1, bodyBytes, target, 0, []],
        ...copies.map(({ label, position }): HsmOp => ['copy', id, label, position, 1]),
      ] satisfies HsmOp[]);
    }
  }

  #isAhead(batch: FoundBatch): boolean {
    return isAhead(batch, this.shipped);
  }

  // Records are cheaper than a checkpoint, but a new epoch can be entered only through a checkpoint.
  #next(batches: ReadonlySet<FoundBatch>): FoundBatch | undefined {
    const { epoch } = this.shipped;
    const ahead = [...batches].filter((batch) => this.#isAhead(batch));
    ahead.sort((a, b) => b.epoch - a.epoch || b.through - a.through);
    const checkpoint = ahead.find((batch) => batch.checkpoint);
    if (checkpoint && checkpoint.epoch > epoch) return checkpoint;
    const follows = (batch: FoundBatch): boolean =>
      !batch.checkpoint && batch.epoch === epoch && startOf(batch) <= this.journal.lastRecordUs;
    return ahead.find(follows) ?? checkpoint;
  }

  async #replay(batch: FoundBatch): Promise<void> {
    for await (const piece of piecesOf(this.#stream(batch))) {
      for (const [index, record] of this.journal.ops.decode(piece).entries()) {
        if (index % RECORDS_PER_BREATH === RECORDS_PER_BREATH - 1) await this.options.clock.breathe();
        if (timeOf(record) > this.journal.lastRecordUs) this.journal.replay(record);
        for (const { ends } of timeOf(record) === 0 ? opsNamed(shippedShapes, 'batches', opsOf(record)) : []) {
          this.journal.commitLocal([['batches', ends] satisfies ShippedOp]);
        }
      }
      await this.options.clock.breathe();
    }
  }

  // The rows gather in tables of their own and are swapped in at once, so no reader sees half a checkpoint.
  // A new catalog has no reader yet and is filled in place, as that swap would hold up the whole process.
  async #loadCheckpoint(batch: FoundBatch): Promise<void> {
    const { catalog, tables, clock } = this.options;
    const isNew = this.journal.lastRecordUs === 0;
    // The counters are written from memory at each commit.
    const direct = Object.keys(tables).filter((table) => isNew && table !== 'counters');
    const names = Object.keys(tables).filter((table) => !direct.includes(table));
    const each = (sql: (table: string) => string): void => catalog.exec(names.map(sql).join(';'));
    const clear = (): void => direct.forEach((table) => catalog.exec(`DELETE FROM ${table}`));
    each((table) => `DROP TABLE IF EXISTS incoming_${table}`);
    each((table) => `CREATE TABLE incoming_${table} AS SELECT * FROM ${table} WHERE FALSE`);
    try {
      clear();
      let pieces = 0;
      for await (const piece of piecesOf(this.#stream(batch))) {
        loadCheckpointPiece(catalog, tables, piece, direct);
        await clock.breathe();
        if (isNew && ++pieces % PIECES_PER_COMMIT === 0) await this.journal.commitCatalog();
      }
      // A new writer may give out the slice ids that the old one never got into the archive.
      const stale = isNew
        ? []
        : catalog.column(
            'SELECT slice FROM cached WHERE ? OR slice NOT IN (SELECT id FROM incoming_slices)',
            Number(batch.epoch !== this.shipped.epoch),
          );
      this.journal.commitLocal([['evict', stale] satisfies HsmOp]);
      this.journal.emit('save');
      each((table) => `DELETE FROM ${table}; INSERT INTO ${table} SELECT * FROM incoming_${table}`);
      this.journal.emit('reload');
    } catch (error) {
      clear();
      throw error;
    } finally {
      each((table) => `DROP TABLE incoming_${table}`);
    }
    await this.journal.commitCatalog();
  }

  async *#stream(batch: FoundBatch): AsyncGenerator<Buffer> {
    for (const copies of batch.parts) yield* await this.#readPart(copies);
  }

  async #readPart(copies: readonly FoundBlock[]): Promise<Buffer[]> {
    const causes: string[] = [];
    for (const { label, position, device } of copies) {
      try {
        const { slices, intact } = await device.scheduler.read(label, position, (block) => {
          const { head, body } = decodeBlock(block, label, position);
          return decodeSegment(head.segment, body, this.options.key);
        });
        if (intact) return slices.map((slice) => slice.bytes);
        causes.push(`The metadata at ${position} of cartridge ${label} is damaged.`);
      } catch (error) {
        const gone = error instanceof LibraryError && (error.fault === 'bad-block' || error.fault === 'offline');
        if (!gone && !(error instanceof Corruption)) throw error;
        causes.push(messageOf(error));
      }
    }
    throw new UnreadableBatch(causes.join(' '));
  }
}
