// The tables of inodes, present and past.
import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../devices/catalog/catalog.js';
import { fromFields, toFields, type Inode, type InodeFields } from '../inode.js';

type Row = [born: number, created: number, shown: number | null, ...InodeFields];
type OldRow = [born: number, ...InodeFields];

/** The columns that hold `InodeFields`, in their order. */
const FIELDS = `ino, mode, uid, gid, nlink, size, data_bytes, rdev, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns,
  read_us, xattrs, target`;

const valuesOf = (columns: string): string => `(${columns}) VALUES (${columns.replace(/\w+/g, '?')})`;
const SAVE = `REPLACE INTO inodes ${valuesOf(`${FIELDS}, born, created, shown_us`)}`;
const RETIRE = `INSERT INTO old_inodes ${valuesOf(`${FIELDS}, born, died`)}`;
const LATEST = `SELECT born, created, shown_us, ${FIELDS} FROM inodes WHERE ino = ?`;
const EARLIER = `SELECT born, ${FIELDS} FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1`;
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
      const row = this.catalog.tuple<Row>(LATEST, ino);
      if (!row) return undefined;
      const [bornUs, createdUs, shownUs, ...fields] = row;
      inode = fromFields(fields, bornUs, createdUs, shownUs);
      this.#recent.set(ino, inode);
    }
    return inode;
  }

  at(ino: number, timeUs: number): Inode | undefined {
    const latest = this.latest(ino);
    if (!latest || latest.bornUs <= timeUs) return latest;
    const row = this.catalog.tuple<OldRow>(EARLIER, ino, timeUs);
    if (!row) return undefined;
    const [bornUs, ...fields] = row;
    return bornUs <= timeUs ? fromFields(fields, bornUs, latest.createdUs) : undefined;
  }

  /** `before` is the latest version so far, if there is one. */
  put(inode: Inode, before: Inode | undefined): void {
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
