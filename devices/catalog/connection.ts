// Opens a catalog's files, and refuses them unless they are a Varve catalog that this release can trust.
import { existsSync, statSync } from 'node:fs';
import Database from 'better-sqlite3';
import { messageOf, NewerFormat } from '../../base/errors.js';
import { corrected } from './correct.js';
import { CatalogDamage, isCatalogDamage } from './damage.js';
import { faultOf, PageGuard, readPage } from './guard.js';
import { NativeConnection, type NativeFile } from './native.js';
import { HEADER, LOCK_PAGE, TRAILER_BYTES } from './page.js';
import { damagedFrames, syncWal, walFault, walFrames } from './wal.js';

export const CATALOG_VERSION = 2;
export const APPLICATION_ID = 0x56525645; // "VRVE"

/** All the files of one catalog. Only the first is left once it has been closed. */
export function catalogFiles(path: string): string[] {
  return [path, `${path}-wal`, `${path}-shm`];
}

export function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * A catalog lacks checksums if version 1 wrote it, or if VACUUM copied it. Either shows in places that lie far apart,
 * so damage to one of them cannot switch checking off.
 */
function hasChecksums(file: NativeFile): boolean {
  const first = readPage(file, 1);
  if (!first) return true;
  const reserved = first.bytes.readUInt8(HEADER.reservedBytes);
  if (reserved === 0) return first.number === 1 && first.balanced;
  if (reserved !== TRAILER_BYTES) return true;
  for (let number = 1, page = readPage(file, 1); page; page = readPage(file, ++number)) if (!page.blank) return true;
  return false;
}

export class Connection {
  readonly db: Database.Database;
  readonly native: NativeConnection;
  /** Undefined for a catalog without checksums. */
  readonly guard: PageGuard | undefined;
  readonly walPath: string;
  /** A log that was there before this connection may be evidence, or the only home of some commits. */
  readonly foundWal: boolean;

  constructor(
    readonly path: string,
    readonly: boolean,
  ) {
    if (!existsSync(path)) throw new CatalogDamage(path, 'the file is missing');
    if (sizeOf(path) === 0) throw new CatalogDamage(path, 'the file is empty');
    this.walPath = `${path}-wal`;
    this.foundWal = sizeOf(this.walPath) > 0;
    this.db = new Database(path, { readonly, fileMustExist: true });
    this.native = new NativeConnection(this.db);
    // A connection that is closed as the process exits can no longer call its guard.
    this.native.mergeOnClose(false);
    try {
      const version = this.#header('user_version');
      const [database, wal] = [this.native.file('database'), this.native.file('wal')];
      if (database && version > CATALOG_VERSION && !this.#versionIsDamaged(database)) {
        throw new NewerFormat(`The catalog ${path}`, version, CATALOG_VERSION);
      }
      if (database && hasChecksums(database)) {
        if (!wal) throw new CatalogDamage(path, 'its header names no write-ahead log');
        this.guard = new PageGuard(database, wal);
        // Page 1 was read to find the log, before it could be checked.
        this.db.pragma('shrink_memory');
      }
      if (this.#header('application_id') !== APPLICATION_ID) throw new CatalogDamage(path, 'it is not a Varve catalog');
    } catch (error) {
      this.close(!this.foundWal);
      throw this.explain(error);
    }
  }

  /** Throws unless the log belongs to the database, and holds all the commits that it once did. */
  requireWholeWal(durable: boolean): void {
    const { guard } = this;
    if (!guard || !this.foundWal) return;
    const first = readPage(guard.database, 1);
    const fault = walFault(this.walPath, guard.commits, first?.intact ? first.commit : undefined);
    if (fault) throw new CatalogDamage(this.path, fault);
    // A merge that met such a page has stopped halfway, and SQLite now ignores the commit that would complete it.
    for (const { number, commit } of damagedFrames(this.walPath)) {
      const page = commit <= guard.commits && number > 0 ? readPage(guard.database, number) : undefined;
      if (page?.intact && page.commit < commit) {
        throw new CatalogDamage(this.path, `page ${number} is damaged in its write-ahead log, and older in the file`);
      }
    }
    if (durable) syncWal(this.walPath);
  }

  /** Checks every page of the database file, free ones too, unless the log holds one that replaces it. */
  *faults(): Generator<string> {
    const { guard } = this;
    if (!guard) return;
    const replaced = new Set([LOCK_PAGE]);
    for (const { page } of walFrames(this.walPath)) {
      if (page.intact && page.commit <= guard.commits) replaced.add(page.number);
    }
    // Pages that the open transaction has added are in neither file yet.
    const pages = Math.min(this.#header('page_count'), guard.pages);
    for (let number = 1; number <= pages; number++) {
      const fault = replaced.has(number) ? undefined : faultOf(readPage(guard.database, number), number, guard.commits);
      if (fault) yield fault;
    }
  }

  /** Turns SQLite's word for damage into one that names the page and the remedy. */
  explain(error: unknown): unknown {
    if (error instanceof CatalogDamage || !isCatalogDamage(error)) return error;
    return new CatalogDamage(this.path, this.guard?.fault ?? messageOf(error));
  }

  close(mergeWal: boolean): void {
    if (!this.db.open) return;
    this.native.mergeOnClose(mergeWal);
    this.native.close();
  }

  #header(field: string): number {
    return this.db.pragma(field, { simple: true }) as number;
  }

  #versionIsDamaged(database: NativeFile): boolean {
    const first = readPage(database, 1);
    if (!first || first.intact) return false;
    return (corrected(first)?.bytes.readUInt32BE(HEADER.userVersion) ?? Infinity) <= CATALOG_VERSION;
  }
}
