import type { Catalog } from '../../devices/catalog.js';
import { Variables } from '../../hsm/variables.js';
import { ROOT_INO } from '../inode.js';
import { Indexes } from '../query/keys/indexes.js';
import { Entries } from './entries.js';
import { Inodes } from './inodes.js';
import { Windows } from './windows.js';
import { Xattrs } from './xattrs.js';

/** The file system's part of the catalog, on the daemon's connection or on a snapshot. */
export class Tables {
  readonly inodes: Inodes;
  readonly entries: Entries;
  readonly xattrs: Xattrs;
  readonly windows: Windows;
  readonly indexes: Indexes;
  readonly #counters: Variables<{ nextIno: number; horizonUs: number; createdUs: number }>;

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
    this.#counters = new Variables(catalog, 'counters', { nextIno: ROOT_INO, horizonUs: 0, createdUs: 0 });
  }

  /** `horizonUs` is the oldest instant that is kept for its own sake. Before it only snapshots remain. */
  get counters(): { nextIno: number; horizonUs: number; createdUs: number } {
    return this.#counters.values;
  }

  save(): void {
    this.inodes.save();
    this.#counters.save();
  }

  reload(): void {
    this.inodes.reload();
    this.windows.reload();
    this.indexes.reload();
    this.#counters.load();
  }
}
