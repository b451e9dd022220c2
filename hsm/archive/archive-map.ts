// The catalog's tables of segments, copies and cartridges.
import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog/catalog.js';
import { Variables } from '../variables.js';
import type { CartridgeState, Target } from './target.js';

export interface ArchivedSegment {
  readonly id: number;
  readonly metadata: 0 | 1;
  readonly length: number;
  readonly content: number;
  readonly live: number;
  readonly target: Target;
  /** The segment in which the last group of this one continues, or 0. */
  readonly next: number;
}

export interface Copy {
  readonly segment: number;
  readonly label: string;
  readonly position: number;
  readonly good: 0 | 1;
}

export interface CartridgeUse {
  readonly label: string;
  /** What a repack would have to write elsewhere. */
  readonly liveBytes: number;
  readonly copies: number;
  readonly badCopies: number;
}

export function readCopies(catalog: Catalog, segment: number): Copy[] {
  return catalog.rows<Copy>('SELECT * FROM copies WHERE segment = ?', segment);
}

/** Which archive segments exist and where their copies are. Only ops change it. */
export class ArchiveMap {
  /** Told the id of each segment that comes, goes, or changes in its size, target or copies. */
  readonly watchers = new Set<(segment: number) => void>();
  readonly #next: Variables<{ nextSegment: number }>;
  readonly #copies = new LRUCache<number, readonly Copy[]>({ max: 4096 });
  readonly #states = new Map<string, { state: CartridgeState; sinceUs: number }>();

  constructor(private readonly catalog: Catalog) {
    this.#next = new Variables(catalog, 'counters', { nextSegment: 1 });
    for (const row of catalog.tuples<[string, CartridgeState, number]>('SELECT * FROM cartridges')) {
      this.#states.set(row[0], { state: row[1], sinceUs: row[2] });
    }
  }

  get nextId(): number {
    return this.#next.values.nextSegment;
  }

  newId(): number {
    return this.#next.values.nextSegment++;
  }

  /** No id below this one is given out from now on. */
  skipTo(id: number): void {
    this.#next.values.nextSegment = Math.max(this.nextId, id);
  }

  segment(id: number): ArchivedSegment | undefined {
    const row = this.catalog.row<ArchivedSegment & { target: string }>('SELECT * FROM segments WHERE id = ?', id);
    return row && { ...row, target: JSON.parse(row.target) as Target };
  }

  metadataSegments(): number[] {
    return this.catalog.column('SELECT id FROM segments WHERE metadata');
  }

  copies(segment: number): readonly Copy[] {
    let copies = this.#copies.get(segment);
    if (!copies) this.#copies.set(segment, (copies = readCopies(this.catalog, segment)));
    return copies;
  }

  /** In position order. */
  copiesOn(label: string): Copy[] {
    return this.catalog.rows<Copy>('SELECT * FROM copies WHERE label = ? ORDER BY position', label);
  }

  holdsCopies(label: string): boolean {
    return this.catalog.value('SELECT 1 FROM copies WHERE label = ?', label) !== undefined;
  }

  badCopies(): Copy[] {
    return this.catalog.rows<Copy>('SELECT * FROM copies WHERE NOT good');
  }

  /** The labels of all cartridges that hold a copy. */
  labels(): string[] {
    const labels: string[] = [];
    const after = (label: string): string | undefined =>
      this.catalog.value<string>('SELECT min(label) FROM copies WHERE label > ?', label);
    for (let label = after(''); label !== undefined; label = after(label)) labels.push(label);
    return labels;
  }

  use(): CartridgeUse[] {
    return this.catalog.rows<CartridgeUse>(
      `SELECT label, count(*) AS copies, sum(NOT good) AS badCopies,
         CAST(sum(iif(metadata, length, 1.0 * length * live / content)) AS INTEGER) AS liveBytes
       FROM copies JOIN segments ON id = segment GROUP BY label`,
    );
  }

  dataWithFewerCopies(count: number): number[] {
    return this.catalog.column(
      'SELECT id FROM segments WHERE NOT metadata AND (SELECT count(*) FROM copies WHERE segment = id AND good) < ?',
      count,
    );
  }

  /** The positions of a cartridge's last live metadata segments, last first. */
  metadataPositions(label: string, limit: number): number[] {
    return this.catalog.column(
      `SELECT position FROM segments INDEXED BY metadata_segments CROSS JOIN copies ON segment = id
       WHERE metadata AND good AND label = ? ORDER BY position DESC LIMIT ?`,
      label,
      limit,
    );
  }

  /** 'blank' for a cartridge that this store has no note of. */
  cartridge(label: string): { readonly state: CartridgeState; readonly sinceUs: number } {
    return this.#states.get(label) ?? { state: 'blank', sinceUs: 0 };
  }

  /** A data segment of many slices comes in several records, each of which adds to its content. */
  add({ id, metadata, length, content, live, target, next }: ArchivedSegment): void {
    const more =
      'UPDATE segments SET content = content + ?, live = live + ? WHERE id = ? AND length = ? AND NOT metadata';
    if (!metadata && this.catalog.run(more, content, live, id, length) > 0) return;
    const values = [id, metadata, length, content, live, JSON.stringify(target), next];
    this.catalog.run(
      'INSERT INTO segments (id, metadata, length, content, live, target, next) VALUES (?, ?, ?, ?, ?, ?, ?)',
      ...values,
    );
    this.skipTo(Math.max(id, next) + 1);
    this.#changed(id);
  }

  /** A segment goes with its last live slice. */
  shrink(id: number, bytes: number): void {
    this.#changed(id);
    if (this.catalog.value('UPDATE segments SET live = live - ? WHERE id = ? RETURNING live', bytes, id) === 0) {
      this.remove(id);
    }
  }

  remove(id: number): void {
    this.catalog.run('DELETE FROM segments WHERE id = ?', id);
    this.catalog.run('DELETE FROM copies WHERE segment = ?', id);
    this.#changed(id);
  }

  putCopy({ segment, label, position, good }: Copy): void {
    this.catalog.run(
      'REPLACE INTO copies (segment, label, position, good) SELECT id, ?, ?, ? FROM segments WHERE id = ?',
      label,
      position,
      good,
      segment,
    );
    this.#changed(segment);
  }

  dropCopy(segment: number, label: string): void {
    this.catalog.run('DELETE FROM copies WHERE segment = ? AND label = ?', segment, label);
    this.#changed(segment);
  }

  setTarget(segment: number, target: Target): void {
    this.catalog.run('UPDATE segments SET target = ? WHERE id = ?', JSON.stringify(target), segment);
    this.#changed(segment);
  }

  setCartridge(label: string, state: CartridgeState, sinceUs: number): void {
    if (state === 'blank') {
      this.catalog.run('DELETE FROM cartridges WHERE label = ?', label);
      this.#states.delete(label);
    } else {
      this.catalog.run('REPLACE INTO cartridges (label, state, since) VALUES (?, ?, ?)', label, state, sinceUs);
      this.#states.set(label, { state, sinceUs });
    }
  }

  save(): void {
    this.#next.save();
  }

  reload(): void {
    this.#next.load();
    this.#copies.clear();
  }

  #changed(segment: number): void {
    this.#copies.delete(segment);
    for (const watcher of this.watchers) watcher(segment);
  }
}
