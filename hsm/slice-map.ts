// The catalog's tables of slices and of their places on disk.
import { LRUCache } from 'lru-cache';
import type { Catalog } from '../devices/catalog/catalog.js';
import { NewRows } from '../devices/catalog/rows.js';
import type { ArchiveMap } from './archive/archive-map.js';
import type { CacheFiles } from './cache/files.js';
import type { Heat } from './cache/heat.js';
import { Variables } from './variables.js';

export interface DiskLocation {
  readonly file: number;
  readonly offset: number;
  readonly length: number;
  readonly sums: Buffer;
  readonly unarchived: 0 | 1;
  /** Some of its blocks failed their check. It is kept only because there is no other copy. */
  readonly damaged: 0 | 1;
}

export interface Slice {
  readonly id: number;
  readonly length: number;
  readonly crc: number;
  readonly bornUs: number;
  /** The archive segment that holds it. */
  readonly segment: number | undefined;
  readonly disk: DiskLocation | undefined;
}

type Row = [number, number, number, number | null, number | null, number, Buffer, 0 | 1, 0 | 1];

const SLICE_SQL = `
  SELECT s.length, crc, born, segment, file, offset, sums, unarchived, damaged
  FROM slices s LEFT JOIN cached ON slice = id WHERE id = ?`;

const UNARCHIVED_SQL = `
  FROM slices INDEXED BY slices_by_segment CROSS JOIN cached ON slice = id
  WHERE segment IS NULL AND id > ? AND NOT damaged ORDER BY id LIMIT ?`;

/** When the oldest slice that waits for the archive was written, from any connection. */
export function oldestUnarchivedUs(catalog: Catalog): number | undefined {
  return catalog.value(`SELECT born ${UNARCHIVED_SQL}`, 0, 1);
}

/** Reads a slice's row from any connection. */
export function readSlice(catalog: Catalog, id: number): Slice | undefined {
  const row = catalog.tuple<Row>(SLICE_SQL, id);
  if (!row) return undefined;
  const [length, crc, bornUs, segment, file, offset, sums, unarchived, damaged] = row;
  const disk = file === null ? undefined : { file, offset, length, sums, unarchived, damaged };
  return { id, length, crc, bornUs, segment: segment ?? undefined, disk };
}

/** Where each slice is. Only ops change it. */
export class SliceMap {
  readonly #next: Variables<{ nextSlice: number }>;
  readonly #recent = new LRUCache<number, Slice>({ max: 8192 });
  readonly #slices: NewRows;
  readonly #places: NewRows;

  constructor(
    private readonly catalog: Catalog,
    private readonly files: CacheFiles,
    private readonly archive: ArchiveMap,
    private readonly heat: Heat,
  ) {
    this.#next = new Variables(catalog, 'counters', { nextSlice: 1 });
    this.#slices = new NewRows(catalog, 'slices', 'id, length, crc, born');
    this.#places = new NewRows(catalog, 'cached', 'slice, file, offset, length, unarchived, damaged, sums');
  }

  get nextId(): number {
    return this.#next.values.nextSlice;
  }

  get(id: number): Slice | undefined {
    let slice = this.#recent.get(id);
    if (!slice) {
      slice = readSlice(this.catalog, id);
      if (slice) this.#recent.set(id, slice);
    }
    return slice;
  }

  inFile(file: number): number[] {
    return this.catalog.column('SELECT slice FROM cached WHERE file = ?', file);
  }

  hasArchivedIn(file: number): boolean {
    return this.catalog.value('SELECT 1 FROM cached WHERE file = ? AND NOT unarchived', file) !== undefined;
  }

  /** Whether the cache has a sound copy of every slice of a segment. */
  areOnDisk(segment: number): boolean {
    const lacking = 'SELECT 1 FROM slices LEFT JOIN cached ON slice = id WHERE segment = ? AND damaged IS NOT 0';
    return this.catalog.value(lacking, segment) === undefined;
  }

  inSegment(segment: number): number[] {
    return this.catalog.column('SELECT id FROM slices WHERE segment = ?', segment);
  }

  checksumsIn(segment: number): [id: number, crc: number][] {
    return this.catalog.tuples('SELECT id, crc FROM slices WHERE segment = ?', segment);
  }

  /** Slices that wait for the archive and can still be read, oldest first. */
  unarchived(afterId: number, limit: number): number[] {
    return this.catalog.column(`SELECT id ${UNARCHIVED_SQL}`, afterId, limit);
  }

  /** As `unarchived`, but only those written by `timeUs`. */
  unarchivedBy(timeUs: number, afterId: number, limit: number): number[] {
    if ((this.catalog.value(`SELECT born ${UNARCHIVED_SQL}`, afterId, 1) ?? Infinity) > timeUs) return [];
    return this.catalog.column(
      `SELECT id FROM (SELECT id, born ${UNARCHIVED_SQL}) WHERE born <= ?`,
      afterId,
      limit,
      timeUs,
    );
  }

  damaged(): number[] {
    return this.catalog.column('SELECT slice FROM cached WHERE damaged');
  }

  add(id: number, length: number, crc: number, bornUs: number): void {
    this.#slices.add(id, length, crc, bornUs);
    this.skipTo(id + 1);
  }

  /** No id below this one is given out from now on. */
  skipTo(id: number): void {
    this.#next.values.nextSlice = Math.max(this.nextId, id);
  }

  place(id: number, { file, offset, length, sums, unarchived }: DiskLocation): void {
    this.#places.add(id, file, offset, length, unarchived, 0, sums);
    this.files.account(file, length, 1, unarchived);
    this.#recent.delete(id);
  }

  evict(id: number): void {
    const row = this.catalog.tuple<[number, number, 0 | 1]>(
      'DELETE FROM cached WHERE slice = ? RETURNING file, length, unarchived',
      id,
    );
    if (row) this.files.account(row[0], row[1], -1, -row[2]);
    this.heat.forget(id);
    this.#recent.delete(id);
  }

  markDamaged(id: number, damaged: 0 | 1): void {
    this.catalog.run('UPDATE cached SET damaged = ? WHERE slice = ?', damaged, id);
    this.#recent.delete(id);
  }

  /** Moves a slice to an archive segment. Returns its length, or 0 if it was forgotten on the way there. */
  assign(id: number, segment: number): number {
    const slice = this.get(id);
    if (!slice) return 0;
    this.catalog.run('UPDATE slices SET segment = ? WHERE id = ?', segment, id);
    if (slice.segment !== undefined) this.archive.shrink(slice.segment, slice.length);
    if (slice.disk?.unarchived) {
      this.catalog.run('UPDATE cached SET unarchived = 0 WHERE slice = ?', id);
      this.files.account(slice.disk.file, slice.length, 0, -1);
    }
    this.#recent.delete(id);
    return slice.length;
  }

  /** For the op that drops the last reference to a slice. */
  forget(id: number): void {
    this.evict(id);
    const row = this.catalog.tuple<[number | null, number]>(
      'DELETE FROM slices WHERE id = ? RETURNING segment, length',
      id,
    );
    if (row && row[0] !== null) this.archive.shrink(row[0], row[1]);
  }

  save(): void {
    this.#next.save();
  }

  reload(): void {
    this.#next.load();
    this.#recent.clear();
  }
}
