// The ranges of present files for which room is set aside. They concern this machine's disks, so they have no history
// and never go to the archive. Only ops change them.
import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog/catalog.js';

type Range = [start: number, end: number];

/** A file's ranges neither overlap nor touch, so their order by end is their order by start. */
export class ReservedRanges {
  #totalBytes: number;
  readonly #byFile = new LRUCache<number, number>({ maxSize: 4096, sizeCalculation: () => 1 });

  constructor(private readonly catalog: Catalog) {
    this.#totalBytes = catalog.value('SELECT sum(end - start) FROM reserved') ?? 0;
  }

  get totalBytes(): number {
    return this.#totalBytes;
  }

  bytesOf(ino: number): number {
    if (this.totalBytes === 0) return 0;
    let bytes = this.#byFile.get(ino);
    if (bytes === undefined) {
      bytes = this.catalog.value('SELECT sum(end - start) FROM reserved WHERE ino = ?', ino) ?? 0;
      this.#byFile.set(ino, bytes);
    }
    return bytes;
  }

  /** Where a file's last range ends. */
  endOf(ino: number): number {
    return this.catalog.value('SELECT max(end) FROM reserved WHERE ino = ?', ino) ?? 0;
  }

  /** How much of [start, end) is reserved. */
  within(ino: number, start: number, end: number): number {
    return this.#touching(ino, start, end).reduce(
      (sum, [from, to]) => sum + Math.min(to, end) - Math.max(from, start),
      0,
    );
  }

  /** The files that have ranges and no name. */
  orphans(): number[] {
    return this.catalog.column(
      'SELECT DISTINCT ino FROM reserved LEFT JOIN inodes USING (ino) WHERE coalesce(nlink, 0) = 0',
    );
  }

  add(ino: number, start: number, end: number): void {
    const old = this.#touching(ino, start, end);
    this.#replace(ino, old, [[Math.min(start, old[0]?.[0] ?? start), Math.max(end, old.at(-1)?.[1] ?? end)]]);
  }

  remove(ino: number, start: number, end: number): void {
    const old = this.#touching(ino, start, end).filter(([from, to]) => from < end && to > start);
    if (old.length === 0) return;
    const rests: Range[] = [
      [old[0]?.[0] ?? start, start],
      [end, old.at(-1)?.[1] ?? end],
    ];
    this.#replace(
      ino,
      old,
      rests.filter(([from, to]) => from < to),
    );
  }

  #touching(ino: number, start: number, end: number): Range[] {
    if (this.bytesOf(ino) === 0) return [];
    const lastEnd = this.catalog.value('SELECT min(end) FROM reserved WHERE ino = ? AND end >= ?', ino, end) ?? end;
    const sql = 'SELECT start, end FROM reserved WHERE ino = ? AND end BETWEEN ? AND ? AND start <= ? ORDER BY end';
    return this.catalog.tuples<Range>(sql, ino, start, lastEnd, end);
  }

  #replace(ino: number, old: readonly Range[], fresh: readonly Range[]): void {
    const bytesIn = (ranges: readonly Range[]): number => ranges.reduce((sum, [from, to]) => sum + to - from, 0);
    const change = bytesIn(fresh) - bytesIn(old);
    this.#byFile.set(ino, this.bytesOf(ino) + change);
    this.#totalBytes += change;
    const [first, last] = [old[0], old.at(-1)];
    if (first && last)
      this.catalog.run('DELETE FROM reserved WHERE ino = ? AND end BETWEEN ? AND ?', ino, first[1], last[1]);
    for (const [from, to] of fresh)
      this.catalog.run('INSERT INTO reserved (ino, start, end) VALUES (?, ?, ?)', ino, from, to);
  }
}
