// The names of the present that were looked up or changed a moment ago.
import type { Bytes } from '../../base/text/names.js';
import type { Catalog, Held, SqlValue } from '../../devices/catalog/catalog.js';
import { BulkInsert } from '../../devices/catalog/rows.js';

export interface Entry {
  readonly name: Bytes;
  readonly ino: number;
  /** The file type bits of the inode's mode. */
  readonly type: number;
  readonly bornUs: number;
}

export type EntryRow = [name: Bytes, ino: number, type: number, born: number];

export function fromRow([name, ino, type, bornUs]: EntryRow): Entry {
  return { name, ino, type, bornUs };
}

interface Slot {
  /** What the table has. */
  readonly stored: Entry | undefined;
  entry: Entry | undefined;
}

const MOST_SLOTS = 1024;

/**
 * A name is usually looked up, checked and changed in a row, which costs one query here. Any other statement on the table
 * empties this first, so it cannot go stale.
 */
export class PresentEntries implements Held {
  readonly table = 'entries';
  size = 0;
  readonly #directories = new Map<number, Map<Bytes, Slot>>();
  #slots = 0;
  readonly #insert: BulkInsert;
  readonly #changed: () => void;

  constructor(private readonly catalog: Catalog) {
    this.#insert = new BulkInsert(catalog, this.table, 'dir, name, ino, type, born', 'FAIL');
    this.#changed = catalog.hold(this);
  }

  get(dir: number, name: Bytes): Entry | undefined {
    return this.#slot(dir, name).entry;
  }

  set(dir: number, name: Bytes, entry: Entry | undefined): void {
    this.#slot(dir, name).entry = entry;
    this.size++;
    this.#changed();
  }

  write(): void {
    const directories = this.size > 0 ? [...this.#directories] : [];
    this.#directories.clear();
    this.size = this.#slots = 0;
    const added: SqlValue[] = [];
    for (const [dir, slots] of directories) {
      for (const [name, { stored, entry }] of slots) {
        if (stored === entry) continue;
        if (stored) this.catalog.run('DELETE FROM entries WHERE dir = ? AND name = ?', dir, name);
        if (entry) added.push(dir, name, entry.ino, entry.type, entry.bornUs);
      }
    }
    this.#insert.run(added);
  }

  #slot(dir: number, name: Bytes): Slot {
    const known = this.#directories.get(dir)?.get(name);
    if (known) return known;
    if (this.#slots >= MOST_SLOTS) this.catalog.writeHeld();
    const sql = 'SELECT ino, type, born FROM entries WHERE dir = ? AND name = ?';
    const row = this.catalog.storedTuple<[number, number, number]>(sql, dir, name);
    const stored = row && fromRow([name, ...row]);
    const slot = { stored, entry: stored };
    this.#directories.set(dir, (this.#directories.get(dir) ?? new Map<Bytes, Slot>()).set(name, slot));
    this.#slots++;
    this.#changed();
    return slot;
  }
}
