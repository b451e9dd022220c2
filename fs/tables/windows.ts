// The table of files' maps, kept window by window.
import { LRUCache } from 'lru-cache';
import { itemAt } from '../../base/assert.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import { NewRows } from '../../devices/catalog/rows.js';
import { decodeExtents, encodeExtents, paint, type Extent } from '../extents.js';
import { FOREVER } from './schema.js';

interface WindowState {
  readonly map: readonly Extent[];
  readonly timeUs: number;
  readonly depth: number;
  /** The extents in the changes since the last whole map. */
  readonly changed: number;
}

type Row = [time: number, depth: number, extents: Buffer];

/**
 * A window's whole map is written again after this many changes, once they also come to this share of its extents. So
 * what a read looks at is in proportion to the map that it gets, and what is stored is in proportion to the changes.
 */
const REWRITE = { changes: 16, share: 1 / 8 };
const UNWRITTEN: WindowState = { map: [], timeUs: 0, depth: 0, changed: 0 };
const UNREFER = 'DELETE FROM refs WHERE slice = ? AND ino = ? AND win = ?';
const ROWS_BACK = 'SELECT time, depth, extents FROM windows WHERE ino = ? AND win = ? AND time <= ? ORDER BY time DESC';

/** A number where one will do, as that is much faster to find. */
function keyOf(ino: number, window: number): number | string {
  return ino < 2 ** 32 && window < 2 ** 20 ? window * 2 ** 32 + ino : `${ino} ${window}`;
}

/** Every state of every file's map from offsets to slices. */
export class Windows {
  readonly #recent: LRUCache<number | string, WindowState>;
  readonly #rows: NewRows;
  readonly #refs: NewRows;
  #highestIno: number | undefined;

  constructor(
    private readonly catalog: Catalog,
    cachedRows: number,
  ) {
    this.#recent = new LRUCache({ max: cachedRows, maxSize: 400_000, sizeCalculation: ({ map }) => map.length + 1 });
    this.#rows = new NewRows(catalog, 'windows', 'ino, win, time, depth, extents', 'REPLACE');
    this.#refs = new NewRows(catalog, 'refs', 'slice, ino, win', 'IGNORE');
  }

  at(ino: number, window: number, timeUs: number): readonly Extent[] {
    const latest = this.#latest(ino, window);
    return (latest.timeUs <= timeUs ? latest : this.#read(ino, window, timeUs)).map;
  }

  /** The first window at or after `from` that was ever written. */
  next(ino: number, from: number): number | undefined {
    return this.catalog.value('SELECT min(win) FROM windows WHERE ino = ? AND win >= ?', ino, from);
  }

  /** Each window that was ever written. The caller may remove the one that it was given. */
  *all(ino: number): Generator<number> {
    for (let window = this.next(ino, 0); window !== undefined; window = this.next(ino, window + 1)) yield window;
  }

  change(ino: number, window: number, changes: readonly Extent[], timeUs: number): void {
    const before = this.#latest(ino, window);
    const map = paint(before.map, changes);
    const changed = before.changed + changes.length;
    const due = before.depth >= REWRITE.changes && changed > map.length * REWRITE.share;
    const whole = due || map.length <= changes.length || before.timeUs === timeUs;
    const depth = whole ? 0 : before.depth + 1;
    const extents = encodeExtents(whole ? map : changes);
    this.#rows.add(ino, window, timeUs, depth, extents);
    for (const { slice } of changes) if (slice !== 0) this.#refs.add(slice, ino, window);
    this.#highestIno = Math.max(this.#highest(), ino);
    this.#recent.set(keyOf(ino, window), { map, timeUs, depth, changed: whole ? 0 : changed });
  }

  /**
   * Replaces a window's history up to `horizonUs` by its maps at the `kept` instants, which ascend and lie no later.
   * Returns the slices that no longer appear in it. A caller that knows which of those slices later rows name, though
   * no kept map does, gives them as `later`, and spares it reading those rows.
   */
  compact(
    ino: number,
    window: number,
    horizonUs: number,
    kept: readonly number[],
    later?: readonly number[],
  ): number[] {
    const slicesIn = (condition: string): number[] =>
      this.catalog
        .column<Buffer>(
          `SELECT extents FROM windows WHERE ino = ? AND win = ? AND ${condition}`,
          ino,
          window,
          horizonUs,
        )
        .flatMap((extents) => decodeExtents(extents, window).map(({ slice }) => slice));
    const dropped = new Set(slicesIn('time <= ?'));
    const states = new Map(
      kept.map((timeUs) => this.#read(ino, window, timeUs)).map(({ timeUs, map }) => [timeUs, map]),
    );
    this.catalog.run('DELETE FROM windows WHERE ino = ? AND win = ? AND time <= ?', ino, window, horizonUs);
    let written = false;
    for (const [timeUs, map] of states) {
      written ||= map.length > 0;
      if (written)
        this.catalog.run(
          'INSERT INTO windows (ino, win, time, depth, extents) VALUES (?, ?, ?, 0, ?)',
          ino,
          window,
          timeUs,
          encodeExtents(map),
        );
      for (const { slice } of map) dropped.delete(slice);
    }
    for (const slice of dropped.size > 0 ? [0, ...(later ?? slicesIn('time > ?'))] : []) dropped.delete(slice);
    for (const slice of dropped) this.catalog.run(UNREFER, slice, ino, window);
    this.#recent.delete(keyOf(ino, window));
    return [...dropped];
  }

  /**
   * Forgets what a window showed in [fromUs, toUs), but for what it goes on showing at `toUs`. Returns the slices that
   * no longer appear in it.
   */
  cut(ino: number, window: number, fromUs: number, toUs: number): number[] {
    const { catalog } = this;
    const rows = 'FROM windows WHERE ino = ? AND win = ?';
    const slicesOf = (extents: Buffer): number[] => decodeExtents(extents, window).map(({ slice }) => slice);
    const [before, after] = [this.#read(ino, window, fromUs - 1), this.#read(ino, window, toUs)];
    const removed = catalog.column<Buffer>(
      `DELETE ${rows} AND time >= ? AND time <= ? RETURNING extents`,
      ino,
      window,
      fromUs,
      toUs,
    );
    const dropped = new Set(removed.flatMap(slicesOf));
    const write = (timeUs: number, map: readonly Extent[]): void =>
      void catalog.run(
        'REPLACE INTO windows (ino, win, time, depth, extents) VALUES (?, ?, ?, 0, ?)',
        ino,
        window,
        timeUs,
        encodeExtents(map),
      );
    // Without an empty map in the gap, a prune that ends there would keep the one before it for good.
    if (before.map.length > 0) write(fromUs, []);
    if (toUs < FOREVER && (after.map.length > 0 || before !== UNWRITTEN))
      write(Math.max(fromUs, after.timeUs), after.map);
    dropped.delete(0);
    for (const extents of dropped.size > 0 ? catalog.column<Buffer>(`SELECT extents ${rows}`, ino, window) : []) {
      for (const slice of slicesOf(extents)) dropped.delete(slice);
    }
    for (const slice of dropped) catalog.run(UNREFER, slice, ino, window);
    this.#recent.delete(keyOf(ino, window));
    return [...dropped];
  }

  /** Makes every map, present or past, name another slice of the same length. */
  replaceSlice(from: number, to: number): void {
    const { catalog } = this;
    const moved = 'UPDATE refs SET slice = ? WHERE slice = ? AND ino > 0 RETURNING ino, win';
    for (const [ino, window] of catalog.tuples<[number, number]>(moved, to, from)) {
      const sql = 'SELECT time, depth, extents FROM windows WHERE ino = ? AND win = ?';
      for (const [timeUs, , bytes] of catalog.tuples<Row>(sql, ino, window)) {
        const extents = decodeExtents(bytes, window);
        if (!extents.some(({ slice }) => slice === from)) continue;
        const changed = encodeExtents(
          extents.map((extent) => (extent.slice === from ? { ...extent, slice: to } : extent)),
        );
        catalog.run(
          'UPDATE windows SET extents = ? WHERE ino = ? AND win = ? AND time = ?',
          changed,
          ino,
          window,
          timeUs,
        );
      }
      this.#recent.delete(keyOf(ino, window));
    }
  }

  reload(): void {
    this.#recent.clear();
    this.#highestIno = undefined;
  }

  /** No higher inode has a window, which spares the first write to a new file a query. */
  #highest(): number {
    return (this.#highestIno ??= this.catalog.value('SELECT max(ino) FROM windows') ?? 0);
  }

  #latest(ino: number, window: number): WindowState {
    if (ino > this.#highest()) return UNWRITTEN;
    const key = keyOf(ino, window);
    let state = this.#recent.get(key);
    if (!state) this.#recent.set(key, (state = this.#read(ino, window, FOREVER)));
    return state;
  }

  #read(ino: number, window: number, timeUs: number): WindowState {
    const last = this.catalog.tuple<Row>(`${ROWS_BACK} LIMIT 1`, ino, window, timeUs);
    if (!last) return UNWRITTEN;
    const [time, depth] = last;
    if (depth === 0) return { map: decodeExtents(last[2], window), timeUs: time, depth, changed: 0 };
    // Pruning may have left fewer rows than `depth`, and no whole map if that was empty.
    const rows = this.catalog.tuples<Row>(`${ROWS_BACK} LIMIT ?`, ino, window, timeUs, depth + 1);
    const base = rows.findIndex((row) => row[1] === 0);
    const changes = (base < 0 ? rows : rows.slice(0, base)).reverse().flatMap((row) => decodeExtents(row[2], window));
    const map = paint(base < 0 ? [] : decodeExtents(itemAt(rows, base)[2], window), changes);
    return { map, timeUs: time, depth, changed: changes.length };
  }
}
