// Keeps records until the archive has them.
import type { Catalog } from '../../devices/catalog/catalog.js';
import { Variables } from '../variables.js';

const LEAST_LIMIT_BYTES = 64 * 2 ** 20;
/** A row becomes a piece of a batch, which a rebuild decodes in one step. */
const ROW_BYTES = 64 * 1024;

/**
 * Records that have not reached the archive yet. They wait in the catalog so that the log can be cleaned, and those of
 * the last batches stay until one batch has replaced them. Once they outweigh half the catalog they are dropped, and the
 * archive gets a checkpoint in their place.
 */
export class Outbox {
  readonly #state: Variables<{ outboxBytes: number; outboxDroppedThrough: number }>;
  #fresh: { records: Buffer[]; bytes: number; through: number }[] = [];

  constructor(private readonly catalog: Catalog) {
    this.#state = new Variables(catalog, 'local_counters', { outboxBytes: 0, outboxDroppedThrough: 0 });
  }

  get sizeBytes(): number {
    return this.#state.values.outboxBytes;
  }

  /** Records up to this time may be missing from the outbox. */
  get droppedThrough(): number {
    return this.#state.values.outboxDroppedThrough;
  }

  /** Whether a batch that ends at this time could have been made of what waits here. */
  endsAt(throughUs: number): boolean {
    if (throughUs <= this.droppedThrough) return true;
    return this.catalog.value('SELECT 1 FROM outbox WHERE through = ?', throughUs) !== undefined;
  }

  add(timeUs: number, record: Buffer): void {
    let row = this.#fresh.at(-1);
    if (!row || row.bytes >= ROW_BYTES) this.#fresh.push((row = { records: [], bytes: 0, through: 0 }));
    row.records.push(record);
    row.bytes += record.length;
    row.through = timeUs;
    this.#state.values.outboxBytes += record.length;
  }

  /** Forgets the saved records up to a time. */
  discard(throughUs: number): void {
    const sizes = this.catalog.column('DELETE FROM outbox WHERE through <= ? RETURNING length(records)', throughUs);
    for (const size of sizes) this.#state.values.outboxBytes -= size;
  }

  /** Forgets every record so far. The archive then gets a checkpoint in their place. */
  drop(throughUs: number): void {
    this.catalog.run('DELETE FROM outbox');
    this.#fresh = [];
    Object.assign(this.#state.values, { outboxBytes: 0, outboxDroppedThrough: throughUs });
  }

  save(): void {
    for (const { through, records } of this.#fresh) {
      this.catalog.run(
        'INSERT INTO outbox (id, through, records) VALUES (NULL, ?, ?)',
        through,
        Buffer.concat(records),
      );
    }
    const last = this.#fresh.at(-1);
    this.#fresh = [];
    if (last && this.sizeBytes > LEAST_LIMIT_BYTES && this.sizeBytes > this.catalog.sizeBytes() / 2) {
      this.discard(last.through);
      this.#state.values.outboxDroppedThrough = last.through;
    }
    this.#state.save();
  }
}
