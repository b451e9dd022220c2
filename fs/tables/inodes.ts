// The tables of inodes, present and past.
import { LRUCache } from 'lru-cache';
import type { Catalog, Held, SqlValue } from '../../devices/catalog/catalog.js';
import { BulkInsert, NewRows } from '../../devices/catalog/rows.js';
import type { Inode } from '../inode.js';
import { addRow, createdValue, fromRow, INODE_COLUMNS, type InodeRow } from './inode-rows.js';

const LATEST = `SELECT ${INODE_COLUMNS}, created, shown_us FROM inodes WHERE ino = ?`;
const EARLIER = `SELECT ${INODE_COLUMNS}, ?, NULL FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1`;

/** Every version of every inode. A current version often lasts only moments, so it is written to its table late. */
export class Inodes implements Held {
  readonly table = 'inodes';
  readonly #recent: LRUCache<number, Inode>;
  readonly #unsaved = new Map<number, Inode>();
  readonly #current: BulkInsert;
  readonly #old: NewRows;
  readonly #changed: () => void;

  constructor(
    private readonly catalog: Catalog,
    cachedRows: number,
  ) {
    this.#recent = new LRUCache({ max: cachedRows });
    this.#current = new BulkInsert(catalog, this.table, `${INODE_COLUMNS}, created, shown_us`, 'REPLACE');
    this.#old = new NewRows(catalog, 'old_inodes', `${INODE_COLUMNS}, died`);
    this.#changed = catalog.hold(this);
  }

  get size(): number {
    return this.#unsaved.size;
  }

  latest(ino: number): Inode | undefined {
    let inode = this.#unsaved.get(ino) ?? this.#recent.get(ino);
    if (!inode) {
      const row = this.catalog.storedTuple<InodeRow>(LATEST, ino);
      if (row) this.#recent.set(ino, (inode = fromRow(row)));
    }
    return inode;
  }

  at(ino: number, timeUs: number): Inode | undefined {
    const latest = this.latest(ino);
    if (!latest || latest.bornUs <= timeUs) return latest;
    const row = this.catalog.tuple<InodeRow>(EARLIER, latest.createdUs, ino, timeUs);
    const earlier = row && fromRow(row);
    return earlier && earlier.bornUs <= timeUs ? earlier : undefined;
  }

  /** `before` is the latest version so far, if there is one. */
  put(inode: Inode, before: Inode | undefined): void {
    if (before && before.bornUs < inode.bornUs) this.#old.add(...addRow([], before), inode.bornUs);
    this.#unsaved.set(inode.ino, inode);
    this.#changed();
  }

  remove(ino: number): void {
    this.#unsaved.delete(ino);
    this.#recent.delete(ino);
    this.catalog.run('DELETE FROM inodes WHERE ino = ?', ino);
  }

  write(): void {
    const values: SqlValue[] = [];
    for (const inode of this.#unsaved.values()) {
      addRow(values, inode).push(createdValue(inode), inode.shownUs);
      this.#recent.set(inode.ino, inode);
    }
    this.#unsaved.clear();
    this.#current.run(values);
  }

  reload(): void {
    this.#recent.clear();
  }
}
