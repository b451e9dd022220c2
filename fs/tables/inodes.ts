import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog/catalog.js';
import { fromFields, toFields, type Inode, type InodeFields } from '../inode.js';

type OldRow = [...InodeFields, born: number, died: number];
type Row = [...InodeFields, born: number, created: number, shown: number | null];

const marks = (count: number): string => Array<string>(count).fill('?').join();
const FIELDS = 17;
const SAVE = `REPLACE INTO inodes VALUES (${marks(FIELDS + 3)})`;
const RETIRE = `INSERT INTO old_inodes VALUES (${marks(FIELDS + 2)})`;
const MOST_UNSAVED = 256;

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
      const row = this.catalog.tuple<Row>('SELECT * FROM inodes WHERE ino = ?', ino);
      inode = row && fromFields(row, row[17], row[18], row[19]);
      if (inode) this.#recent.set(ino, inode);
    }
    return inode;
  }

  at(ino: number, timeUs: number): Inode | undefined {
    const latest = this.latest(ino);
    if (!latest || latest.bornUs <= timeUs) return latest;
    const sql = 'SELECT * FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1';
    const row = this.catalog.tuple<OldRow>(sql, ino, timeUs);
    const old = row && fromFields(row, row[17], latest.createdUs);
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
      this.catalog.run(SAVE, ...toFields(inode), inode.bornUs, inode.createdUs, inode.shownUs);
      this.#recent.set(inode.ino, inode);
    }
    this.#unsaved.clear();
  }

  reload(): void {
    this.#recent.clear();
  }
}
