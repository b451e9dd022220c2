// Where bytes live: the log, the cache and the archive, as the layers above see them.
import type { Advisor } from './advisor.js';
import { Adoption } from './api/adoption.js';
import { Cache } from './api/cache.js';
import { Copies } from './api/copies.js';
import { Data } from './api/data.js';
import { Disks } from './api/disks.js';
import { Libraries } from './api/libraries.js';
import { Lineage } from './api/lineage.js';
import { Pools } from './api/pools.js';
import { Repair } from './api/repair.js';
import type { ArchiveApi, GateApi, JournalApi } from './api/views.js';
import { checkCartridges, checkSegments } from './check/archive.js';
import { checkCacheAccounts, checkSlices } from './check/cache.js';
import type { Inspector } from './check/inspector.js';
import type { Recovery } from './log/recovered.js';
import type { HsmOptions } from './options.js';
import { Parts } from './parts.js';
import type { Remains } from './repair/remains.js';
import type { SharedTables } from './schema.js';

export interface Hsm {
  readonly journal: JournalApi;
  readonly data: Data;
  readonly cache: Cache;
  readonly disks: Disks;
  readonly archive: ArchiveApi;
  readonly libraries: Libraries;
  readonly pools: Pools;
  readonly adoption: Adoption;
  readonly copies: Copies;
  readonly gate: GateApi;
  readonly lineage: Lineage;

  /** Recovers from the log and opens it for writing. A follower takes no changes of its own. */
  start(): Recovery;
  /** In place of `start`: applies the log in memory only, and changes nothing on disk. */
  rollForward(): Recovery;
  /** Compares the catalog with the cache and with the cartridges' lists of blocks, and mends nothing. */
  check(inspector: Inspector): Promise<{ slices: number; bytesChecked: number }>;
  /** For a catalog that was filled from the archive to replace a damaged one. */
  repairFrom(remains: Remains): Repair;
  /** Stops all traffic with the archive, which fails whoever waits for it. */
  stopArchive(): Promise<void>;
  close(): Promise<void>;
}

class Assembled extends Parts implements Hsm {
  readonly data = new Data(this);
  readonly cache = new Cache(this);
  readonly disks = new Disks(this);
  readonly libraries = new Libraries(this);
  readonly pools = new Pools(this, this.cache);
  readonly adoption = new Adoption(this);
  readonly copies = new Copies(this);
  readonly lineage = new Lineage(this);

  rollForward(): Recovery {
    return this.journal.rollForward();
  }

  async check(inspector: Inspector): Promise<{ slices: number; bytesChecked: number }> {
    await checkCartridges(this, inspector);
    await checkSegments(this, inspector);
    const counts = await checkSlices(this, inspector);
    await checkCacheAccounts(this, inspector);
    return counts;
  }

  repairFrom(remains: Remains): Repair {
    return new Repair(this, remains);
  }
}

/** `tables` are those that a checkpoint holds. */
export function openHsm(options: HsmOptions, tables: SharedTables, advisor: Advisor): Hsm {
  return new Assembled(options, tables, advisor);
}
