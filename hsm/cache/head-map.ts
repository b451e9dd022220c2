// The places of heads: the first bytes of released slices, which stay in the log.
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { ArchiveMap } from '../archive/archive-map.js';
import { wholeSum } from '../checksum.js';
import { SliceMap, type DiskLocation, type Slice } from '../slice-map.js';
import { Variables } from '../variables.js';
import { footprint, type CacheFiles } from './files.js';
import type { Heat } from './heat.js';

/** A head is placed and evicted under its slice's id plus this. No slice gets there, as a map has 48 bits for an id. */
export const HEAD_BASE = 2 ** 48;

export function isHead(id: number): boolean {
  return id >= HEAD_BASE;
}

/** Shows each head as a slice of its own, so that recovery, the accounts and the cleaner treat it as they do all data. */
export class HeadedSliceMap extends SliceMap {
  readonly #catalog: Catalog;
  readonly #total: Variables<{ headBytes: number }>;

  constructor(catalog: Catalog, files: CacheFiles, archive: ArchiveMap, heat: Heat) {
    super(catalog, files, archive, heat);
    this.#catalog = catalog;
    this.#total = new Variables(catalog, 'local_counters', { headBytes: 0 });
  }

  /** The footprint of all heads. */
  get headBytes(): number {
    return this.#total.values.headBytes;
  }

  headOf(slice: number): Slice | undefined {
    return this.headBytes > 0 ? this.get(HEAD_BASE + slice) : undefined;
  }

  /** A page of the slices that have heads, oldest first, each with its head's length. */
  headed(afterSlice: number, limit: number): [slice: number, length: number][] {
    const sql = `SELECT slice - ${HEAD_BASE}, length FROM cached WHERE slice > ? ORDER BY slice LIMIT ?`;
    return this.#catalog.tuples<[number, number]>(sql, HEAD_BASE + afterSlice, limit);
  }

  override get(id: number): Slice | undefined {
    if (!isHead(id)) return super.get(id);
    const [whole, disk] = [super.get(id - HEAD_BASE), this.#placeOf(id)];
    return whole && disk && { ...whole, id, length: disk.length, crc: wholeSum(disk.sums), disk };
  }

  /** A slice that is back on disk has no need of its head. */
  override place(id: number, location: DiskLocation): void {
    super.place(id, location);
    if (isHead(id)) this.#total.values.headBytes += footprint(location.length);
    else if (id < this.nextId) this.#dropHead(id);
  }

  override evict(id: number): void {
    const head = isHead(id) ? this.#placeOf(id) : undefined;
    if (head) this.#total.values.headBytes -= footprint(head.length);
    super.evict(id);
  }

  override forget(id: number): void {
    this.#dropHead(id);
    super.forget(id);
  }

  override save(): void {
    super.save();
    this.#total.save();
  }

  #dropHead(slice: number): void {
    if (this.headBytes > 0) this.evict(HEAD_BASE + slice);
  }

  #placeOf(id: number): DiskLocation | undefined {
    const sql = 'SELECT file, offset, length, sums FROM cached WHERE slice = ?';
    const row = this.#catalog.tuple<[number, number, number, Buffer]>(sql, id);
    if (!row) return undefined;
    const [file, offset, length, sums] = row;
    return { file, offset, length, sums, unarchived: 0, damaged: 0 };
  }
}
