// Gathers the tables of this layer on one connection.
import type { Catalog } from '../../devices/catalog/catalog.js';
import { Variables } from '../../hsm/index.js';
import { ROOT_INO } from '../inode.js';
import { Indexes } from '../query/keys/indexes.js';
import { Entries } from './entries.js';
import { Inodes } from './inodes.js';
import { Windows } from './windows.js';
import { Xattrs } from './xattrs.js';

type Counters = Record<'nextIno' | 'horizonUs' | 'createdUs' | 'namedInodes' | 'purgedUs' | 'thinnedUs', number>;

/** The file system's part of the catalog, on the daemon's connection or on a snapshot. */
export class Tables {
  readonly inodes: Inodes;
  readonly entries: Entries;
  readonly xattrs: Xattrs;
  readonly windows: Windows;
  readonly indexes: Indexes;
  readonly #counters: Variables<Counters>;

  /** Room for `cachedRows` is allocated at once, which a short query should not pay for. */
  constructor(
    readonly catalog: Catalog,
    cachedRows = 32_768,
  ) {
    this.inodes = new Inodes(catalog, cachedRows);
    this.entries = new Entries(catalog);
    this.xattrs = new Xattrs(catalog);
    this.windows = new Windows(catalog, cachedRows / 2);
    this.indexes = new Indexes(catalog);
    this.#counters = new Variables(catalog, 'counters', {
      nextIno: ROOT_INO,
      horizonUs: 0,
      createdUs: 0,
      namedInodes: 0,
      purgedUs: 0,
      thinnedUs: 0,
    });
  }

  /**
   * `horizonUs` is the oldest instant that is kept for its own sake. Before it only snapshots remain. `purgedUs` and
   * `thinnedUs` are the last records by which a purge, and retention by path, forgot something.
   */
  get counters(): Counters {
    return this.#counters.values;
  }

  /** How many inodes of the present have a name. They are counted when first asked for, and by ops from then on. */
  namedInodes(): number {
    if (this.counters.namedInodes === 0) {
      const unlinked = 'SELECT count(*) FROM inodes INDEXED BY unlinked_inodes WHERE nlink = 0';
      this.counters.namedInodes = this.catalog.value(`SELECT (SELECT count(*) FROM inodes) - (${unlinked})`) ?? 0;
    }
    return this.counters.namedInodes;
  }

  save(): void {
    this.#counters.save();
  }

  reload(): void {
    this.inodes.reload();
    this.windows.reload();
    this.indexes.reload();
    this.#counters.load();
  }
}
