// Makes a sound catalog for a store whose own is damaged, by the first means that gives one. It changes no old file.
import { existsSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { Catalog, CatalogDamage, type CatalogOptions } from '../../devices/catalog/catalog.js';
import { removeCatalog } from '../../devices/catalog/convert.js';
import { copyTables } from '../../devices/catalog/copy-tables.js';
import { guessFirstPage, mendInto, type Mending } from '../../devices/catalog/mend.js';
import type { Directory } from '../../devices/disk/directory.js';
import { FileSystem, type FileSystemOptions } from '../file-system.js';
import { SCHEMA } from '../tables/schema.js';
import { reconstruct, type Reconstructed } from './reconstruct.js';

export interface RepairSite extends Pick<CatalogOptions, 'durable'> {
  /** The store's catalog and cache. */
  readonly path: string;
  readonly cache: Directory;
  readonly options: Omit<FileSystemOptions, 'catalog' | 'directory' | 'devices'>;
  /** An empty directory. The new catalog is left in it, as `REPAIRED`. */
  readonly workspace: string;
  /** Gives an empty cache and open libraries. The log files left in the last such cache belong in the store's. */
  readonly stage: () => Promise<Pick<FileSystemOptions, 'directory' | 'devices'>>;
  readonly allowMissing?: boolean | undefined;
}

export interface Repair {
  /** What was wrong. */
  readonly fault: string;
  readonly correctedPages: number;
  readonly ruinedPages: number;
  /** Undefined if the catalog's own files and the log were enough, in which case nothing was lost. */
  readonly fromArchive: Reconstructed | undefined;
}

export const REPAIRED = 'catalog.db';

/** What `work` gives, or the damage that it meets. */
function unlessDamaged<Result>(work: () => Result): Result | CatalogDamage {
  try {
    return work();
  } catch (error) {
    if (error instanceof CatalogDamage) return error;
    throw error;
  }
}

function using<Result>(catalog: Catalog, work: (catalog: Catalog) => Result): Result {
  try {
    return work(catalog);
  } finally {
    catalog.close();
  }
}

/** Reads all of a catalog, and rolls it forward in a transaction that is never committed. */
function damageOf({ options, cache, durable }: RepairSite, path: string): CatalogDamage | undefined {
  return unlessDamaged(() =>
    using(Catalog.open(path, { durable, thorough: true }), (catalog) => {
      catalog.upgrade(SCHEMA);
      new FileSystem({ ...options, catalog, directory: cache, devices: [] }).hsm.rollForward();
      return undefined;
    }),
  );
}

function fresh({ workspace, durable }: RepairSite, name = REPAIRED): Catalog {
  removeCatalog(join(workspace, name));
  return Catalog.create(join(workspace, name), SCHEMA, { durable });
}

/** Undefined unless the list of its tables can be read whole. */
function openIfPossible(path: string): Catalog | undefined {
  const catalog = unlessDamaged(() => Catalog.snapshot(path));
  if (catalog instanceof CatalogDamage) return undefined;
  const sql =
    "SELECT count(*) FROM sqlite_schema WHERE name IN ('identity', 'counters', 'local_counters', 'cached', 'outbox')";
  if (unlessDamaged(() => catalog.value(sql)) === 5) return catalog;
  catalog.close();
  return undefined;
}

function openRemains(site: RepairSite, copy: string, mending: Mending | undefined): Catalog | undefined {
  if (!mending?.ruined.includes(1)) return openIfPossible(copy);
  const empty = using(fresh(site, 'empty.db'), ({ path }) => path);
  return guessFirstPage(copy, empty, () => openIfPossible(copy));
}

/** Undefined if the catalog is sound. */
export async function repair(site: RepairSite): Promise<Repair | undefined> {
  const fault = damageOf(site, site.path)?.fault;
  if (fault === undefined) return undefined;
  const [copy, repaired] = [join(site.workspace, 'mended.db'), join(site.workspace, REPAIRED)];
  const mending = existsSync(site.path) ? mendInto(site.path, copy) : undefined;
  const [correctedPages, ruinedPages] = [mending?.corrected ?? 0, mending?.ruined.length ?? 0];
  const result = { fault, correctedPages, ruinedPages, fromArchive: undefined };
  if (mending && ruinedPages === 0 && !damageOf(site, copy)) {
    renameSync(copy, repaired);
    return result;
  }

  const old = openRemains(site, copy, mending);
  let staged: Catalog | undefined;
  try {
    const copied = old && ruinedPages > 0 && unlessDamaged(() => using(fresh(site), (to) => copyTables(old, to)));
    if (copied === true && !damageOf(site, repaired)) return result;
    const stage = async (): Promise<FileSystemOptions> => {
      staged?.close();
      staged = fresh(site);
      return { ...site.options, ...(await site.stage()), catalog: staged };
    };
    return { ...result, fromArchive: await reconstruct({ ...site, old, stage }) };
  } finally {
    staged?.close();
    old?.close();
  }
}
