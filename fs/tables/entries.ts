// The tables of directory entries, present and past.
import type { Catalog } from '../../devices/catalog/catalog.js';
import { NewRows } from '../../devices/catalog/rows.js';
import { Corruption } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import { fromRow, PresentEntries, type Entry, type EntryRow as Row } from './present-entries.js';
import { FOREVER } from './schema.js';

export type { Entry };

export interface Link {
  readonly dir: number;
  readonly name: Bytes;
}

/** An entry, for the times in [bornUs, diedUs). */
export interface Tenure extends Entry {
  readonly diedUs: number;
}

/** Up to this many entries removed since an instant are found by time; with more, by name. */
const FEW_REMOVED = 4096;

export function byName(a: { name: Bytes }, b: { name: Bytes }): number {
  return a.name < b.name ? -1 : a.name > b.name ? 1 : 0;
}

/** Every name that a directory holds or held. */
export class Entries {
  readonly #present: PresentEntries;
  readonly #old: NewRows;

  constructor(private readonly catalog: Catalog) {
    this.#present = new PresentEntries(catalog);
    this.#old = new NewRows(catalog, 'old_entries', 'dir, name, ino, type, born, died');
  }

  lookup(dir: number, name: Bytes, timeUs: number): Entry | undefined {
    const current = this.#present.get(dir, name);
    if (timeUs === FOREVER || (current && current.bornUs <= timeUs)) return current;
    const old =
      'SELECT name, ino, type, born FROM old_entries WHERE dir = ? AND name = ? AND died > ? ORDER BY died LIMIT 1';
    const row = this.catalog.tuple<Row>(old, dir, name, timeUs);
    const earlier = row && fromRow(row);
    return earlier && earlier.bornUs <= timeUs ? earlier : undefined;
  }

  /** The first entries after a name, in byte order. */
  list(dir: number, after: Bytes, limit: number, timeUs: number): Entry[] {
    const page = 'AND name > ? AND born <= ? ORDER BY name LIMIT ?';
    const current = this.catalog
      .tuples<Row>(`SELECT name, ino, type, born FROM entries WHERE dir = ? ${page}`, dir, after, timeUs, limit)
      .map(fromRow);
    if (timeUs === FOREVER) return current;
    const count =
      'SELECT count(*) FROM (SELECT 1 FROM old_entries INDEXED BY old_entries_by_time WHERE dir = ? AND died > ? LIMIT ?)';
    const removed = this.catalog.number(count, dir, timeUs, FEW_REMOVED);
    if (removed === 0) return current;
    const source =
      removed < FEW_REMOVED ? 'INDEXED BY old_entries_by_time WHERE dir = ? AND died' : 'WHERE dir = ? AND +died';
    const sql = `SELECT name, ino, type, born FROM old_entries ${source} > ? ${page}`;
    const old = this.catalog.tuples<Row>(sql, dir, timeUs, after, timeUs, limit).map(fromRow);
    return [...current, ...old].sort(byName).slice(0, limit);
  }

  links(ino: number, timeUs: number): Link[] {
    const current = this.catalog.rows<Link>('SELECT dir, name FROM entries WHERE ino = ? AND born <= ?', ino, timeUs);
    if (timeUs === FOREVER) return current;
    const old = 'SELECT dir, name FROM old_entries WHERE ino = ? AND died > ? AND born <= ?';
    return [...current, ...this.catalog.rows<Link>(old, ino, timeUs, timeUs)];
  }

  /** The names that an inode has, or the last one that it had. */
  latestLinks(ino: number): Link[] {
    const current = this.links(ino, FOREVER);
    return current.length > 0 ? current : this.formerLinks(ino, 1);
  }

  /** The names that an inode has lost, latest first. */
  formerLinks(ino: number, limit: number): Link[] {
    return this.catalog.rows<Link>(
      'SELECT dir, name FROM old_entries WHERE ino = ? ORDER BY died DESC LIMIT ?',
      ino,
      limit,
    );
  }

  /** The inode that a name stands for, or last stood for. */
  lastHolder(dir: number, name: Bytes): number | undefined {
    const old = 'SELECT ino FROM old_entries WHERE dir = ? AND name = ? ORDER BY died DESC LIMIT 1';
    return this.lookup(dir, name, FOREVER)?.ino ?? this.catalog.value(old, dir, name);
  }

  /** What a name stood for at any time in [fromUs, toUs), latest first. */
  tenures(dir: number, name: Bytes, fromUs: number, toUs: number, limit = -1): Tenure[] {
    return this.catalog.rows<Tenure>(
      `SELECT name, ino, type, born AS bornUs, ${FOREVER} AS diedUs FROM entries WHERE dir = ? AND name = ? AND born < ?
       UNION ALL
       SELECT name, ino, type, born, died FROM old_entries WHERE dir = ? AND name = ? AND born < ? AND died > ?
       ORDER BY diedUs DESC LIMIT ?`,
      ...[dir, name, toUs, dir, name, toUs, fromUs, limit],
    );
  }

  /** The names that a directory held at any time in [fromUs, toUs). */
  namesDuring(dir: number, fromUs: number, toUs: number): Bytes[] {
    return this.catalog.column<Bytes>(
      `SELECT name FROM entries WHERE dir = ? AND born < ?
       UNION SELECT name FROM old_entries WHERE dir = ? AND born < ? AND died > ?`,
      ...[dir, toUs, dir, toUs, fromUs],
    );
  }

  /** The names that came or went in (fromUs, toUs] and are there at one end of it. */
  namesChanged(dir: number, fromUs: number, toUs: number): Bytes[] {
    return this.catalog.column<Bytes>(
      `SELECT name FROM entries WHERE dir = ? AND born > ? AND born <= ?
       UNION SELECT name FROM old_entries INDEXED BY old_entries_by_time
         WHERE dir = ? AND died > ? AND born <= ? AND (born <= ?) <> (died > ?)`,
      ...[dir, fromUs, toUs, dir, fromUs, toUs, fromUs, toUs],
    );
  }

  link(dir: number, name: Bytes, ino: number, type: number, timeUs: number): void {
    if (this.#present.get(dir, name)) throw new Corruption('Malformed record: it gives out a name that is taken');
    this.#present.set(dir, name, { name, ino, type, bornUs: timeUs });
  }

  unlink(dir: number, name: Bytes, timeUs: number): void {
    const entry = this.#present.get(dir, name);
    if (entry && entry.bornUs < timeUs) this.#old.add(dir, name, entry.ino, entry.type, entry.bornUs, timeUs);
    this.#present.set(dir, name, undefined);
  }
}
