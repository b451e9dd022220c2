import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog.js';
import { fromFields, toFields, type Inode, type InodeFields } from '../inode.js';

type Row = [...InodeFields, born: number];

const COLUMNS = 18;
const SAVE = `REPLACE INTO inodes VALUES (${Array<string>(COLUMNS).fill('?').join()})`;
const RETIRE = `INSERT INTO old_inodes VALUES (${Array<string>(COLUMNS + 1)
  .fill('?')
  .join()})`;
const MOST_UNSAVED = 256;

function fromRow(row: readonly [...Row, ...number[]] | undefined): Inode | undefined {
  return row && fromFields(row, row[17]);
}

/** Every version of every inode. A current version often lasts only moments, so it is written to its table late. */
export class Inodes {
  readonly #recent: LRUCache<number, Inode>;
  readonly #unsaved = new Map<number, Inode>();

  constructor(
    private readonly catalog: Catalog,
    cachedRows: number,
  ) {
    this.#recent = new LRUCache({ max: cachedRows });
  }

  latest(ino: number): Inode | undefined {
    let inode = this.#unsaved.get(ino) ?? this.#recent.get(ino);
    if (!inode) {
      inode = fromRow(this.catalog.tuple<Row>('SELECT * FROM inodes WHERE ino = ?', ino));
      if (inode) this.#recent.set(ino, inode);
    }
    return inode;
  }

  at(ino: number, timeUs: number): Inode | undefined {
    const latest = this.latest(ino);
    if (!latest || latest.bornUs <= timeUs) return latest;
    const sql = 'SELECT * FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1';
    const old = fromRow(this.catalog.tuple<Row>(sql, ino, timeUs));
    return old && old.bornUs <= timeUs ? old : undefined;
  }

  /** `isNew` spares the search for an earlier version. */
  put(inode: Inode, isNew: boolean): void {
    const before = isNew ? undefined : this.latest(inode.ino);
    if (before && before.bornUs < inode.bornUs)
      this.catalog.run(RETIRE, ...toFields(before), before.bornUs, inode.bornUs);
    this.#unsaved.set(inode.ino, inode);
    if (this.#unsaved.size > MOST_UNSAVED) this.save();
  }

  remove(ino: number): void {
    this.#unsaved.delete(ino);
    this.#recent.delete(ino);
    this.catalog.run('DELETE FROM inodes WHERE ino = ?', ino);
  }

  /** Call it before any SQL that reads the `inodes` table. */
  save(): void {
    for (const inode of this.#unsaved.values()) {
      this.catalog.run(SAVE, ...toFields(inode), inode.bornUs);
      this.#recent.set(inode.ino, inode);
    }
    this.#unsaved.clear();
  }

  reload(): void {
    this.#recent.clear();
  }
}
