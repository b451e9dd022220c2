// The catalog's names as an ordinary user knows them: those that they could have found while they were there.
import type { Bytes } from '../../base/text/names.js';
import { wasDeleted } from '../history/saves.js';
import { Entries, type Entry, type Link, type Tenure } from '../tables/entries.js';
import type { Inodes } from '../tables/inodes.js';
import { FOREVER } from '../tables/schema.js';
import { Tables } from '../tables/tables.js';
import type { Access } from './rights.js';
import { Allowance } from './scope.js';

/** What a search keeps of each name, beside its path. */
const TENURE_BYTES = 300;
/** A name that has been used again more often than this shows only its latest holders. */
const MOST_TENURES = 256;

class ScreenedEntries extends Entries {
  readonly #allowance = new Allowance();

  constructor(
    private readonly whole: Tables,
    private readonly access: Access,
    private readonly named: Bytes,
  ) {
    super(whole.catalog);
  }

  override lookup(dir: number, name: Bytes, timeUs: number): Entry | undefined {
    return this.#pathSeen({ dir, name }, timeUs) === undefined ? undefined : super.lookup(dir, name, timeUs);
  }

  override links(ino: number, timeUs: number): Link[] {
    const links = super.links(ino, timeUs).slice(0, MOST_TENURES);
    return links.filter((link) => this.#pathSeen(link, timeUs) !== undefined);
  }

  /** A name counts by its last instant. One that was moved out of sight is left out too. */
  override tenures(dir: number, name: Bytes, fromUs: number, toUs: number, limit = -1): Tenure[] {
    const seen: Tenure[] = [];
    for (const tenure of super.tenures(dir, name, fromUs, toUs, MOST_TENURES)) {
      const isThere = tenure.diedUs === FOREVER;
      const path = this.#pathSeen({ dir, name }, isThere ? FOREVER : tenure.diedUs - 1);
      if (path === undefined) continue;
      if (!isThere && !wasDeleted(this.whole, dir, tenure) && this.links(tenure.ino, tenure.diedUs).length === 0) break;
      if (!isThere) this.#allowance.spend(TENURE_BYTES + path.length);
      if (seen.push(tenure) === limit) break;
    }
    return seen;
  }

  #pathSeen(link: Link, timeUs: number): Bytes | undefined {
    const rights = this.access.at(timeUs);
    const path = rights.pathOf(link);
    return path !== undefined && rights.discover(path, this.named) ? path : undefined;
  }
}

/** For `findDeleted`, which learns of a name only through `tenures`, `links` and `lookup`. */
export class ScreenedTables extends Tables {
  override readonly inodes: Inodes;
  override readonly entries: Entries;

  constructor(
    private readonly whole: Tables,
    access: Access,
    named: Bytes,
  ) {
    super(whole.catalog, 2);
    this.inodes = whole.inodes;
    this.entries = new ScreenedEntries(whole, access, named);
  }

  override get counters(): Tables['counters'] {
    return this.whole.counters;
  }
}
