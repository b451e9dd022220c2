import { existsSync, statSync } from 'node:fs';
import Database from 'better-sqlite3';
import { LRUCache } from 'lru-cache';
import { codeOf, Corruption, Errno, messageOf, NewerFormat } from './errors.js';

export const CATALOG_VERSION = 2;
const APPLICATION_ID = 0x56525645; // "VRVE"
const CHECKED_AT_OPEN_BYTES = 16 * 2 ** 20;

export type SqlValue = number | string | Buffer | null;
type Statement = Database.Statement<SqlValue[]>;

/** The SQL that leads to each version from the one before, starting with version 1. A released step never changes. */
export type Schema = readonly string[];

export interface CatalogOptions {
  /** False only for throw-away catalogs: commits are not synced. */
  readonly durable?: boolean;
}

export function isCatalogDamage(error: unknown): boolean {
  return /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? '');
}

export function catalogDamage(path: string, cause: string): Corruption {
  return new Corruption(
    `The catalog ${path} is damaged (${cause}). It was left as it is. ` +
      'Use `varve rebuild` to make a new store from the archive.',
  );
}

/**
 * One SQLite connection, always inside a transaction. The writer's lasts until `commit`, so the file changes only
 * when the journal says so; a reader's lasts until `close`, so it sees one instant.
 */
export class Catalog {
  readonly #db: Database.Database;
  // A statement remembers the shape in which it returns rows, so each shape has its own.
  readonly #objects = new LRUCache<string, Statement>({ max: 512 });
  readonly #arrays = new LRUCache<string, Statement>({ max: 512 });
  readonly #values = new LRUCache<string, Statement>({ max: 512 });

  private constructor(
    readonly path: string,
    db: Database.Database,
  ) {
    this.#db = db;
  }

  static create(path: string, schema: Schema, options: CatalogOptions = {}): Catalog {
    const db = new Database(path);
    if (options.durable === false) db.pragma('synchronous = OFF');
    db.pragma('auto_vacuum = INCREMENTAL');
    db.pragma('journal_mode = WAL');
    db.exec(`BEGIN; PRAGMA application_id = ${APPLICATION_ID}; PRAGMA user_version = ${schema.length}`);
    for (const step of schema) db.exec(step);
    db.exec('COMMIT').close();
    return Catalog.open(path, options);
  }

  static open(path: string, options: CatalogOptions = {}): Catalog {
    return Catalog.#connect(path, false, (db) => {
      if (statSync(path).size <= CHECKED_AT_OPEN_BYTES) {
        const verdict = db.pragma('quick_check(1)', { simple: true });
        if (verdict !== 'ok') throw catalogDamage(path, String(verdict).replaceAll('\n', ' '));
      }
      // FULL, because cache segments are deleted on the strength of a commit.
      db.pragma(`synchronous = ${options.durable === false ? 'OFF' : 'FULL'}`);
      db.pragma('cache_size = -65536');
      db.pragma('temp_store = MEMORY');
      db.pragma('wal_autocheckpoint = 4096');
      db.pragma(`journal_size_limit = ${32 * 2 ** 20}`);
    });
  }

  /** A read-only view of the last commit. It may be opened in another thread. */
  static snapshot(path: string): Catalog {
    const catalog = Catalog.#connect(path, true, () => undefined);
    catalog.value('SELECT count(*) FROM sqlite_schema');
    return catalog;
  }

  static #connect(path: string, readonly: boolean, prepare: (db: Database.Database) => void): Catalog {
    if (!existsSync(path)) throw catalogDamage(path, 'the file is missing');
    if (statSync(path).size === 0) throw catalogDamage(path, 'the file is empty');
    const db = new Database(path, { readonly, fileMustExist: true });
    try {
      if (db.pragma('application_id', { simple: true }) !== APPLICATION_ID) {
        throw catalogDamage(path, 'it is not a Varve catalog');
      }
      const version = db.pragma('user_version', { simple: true }) as number;
      if (version > CATALOG_VERSION) throw new NewerFormat(`The catalog ${path}`, version, CATALOG_VERSION);
      prepare(db);
      db.exec('BEGIN');
      return new Catalog(path, db);
    } catch (error) {
      db.close();
      throw isCatalogDamage(error) ? catalogDamage(path, messageOf(error)) : error;
    }
  }

  /**
   * Takes the steps that this catalog lacks. They are part of the open transaction, so the file has either all of them
   * or none, and a caller that never commits changes nothing.
   */
  upgrade(schema: Schema): void {
    const version = this.value('PRAGMA user_version') ?? 0;
    if (version < 1) throw catalogDamage(this.path, 'it has no version');
    for (const step of schema.slice(version)) this.exec(step);
    if (version < schema.length) this.exec(`PRAGMA user_version = ${schema.length}`);
  }

  /** Returns the number of rows changed. */
  run(sql: string, ...params: SqlValue[]): number {
    this.#assertInTransaction();
    return this.#forObjects(sql).run(...params).changes;
  }

  exec(sql: string): void {
    this.#assertInTransaction();
    this.#db.exec(sql);
  }

  row<Row>(sql: string, ...params: SqlValue[]): Row | undefined {
    return this.#forObjects(sql).get(...params) as Row | undefined;
  }

  rows<Row>(sql: string, ...params: SqlValue[]): Row[] {
    return this.#forObjects(sql).all(...params) as Row[];
  }

  /** Rows as arrays, which is faster. */
  tuple<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): Row | undefined {
    return this.#forArrays(sql).get(...params) as Row | undefined;
  }

  tuples<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): Row[] {
    return this.#forArrays(sql).all(...params) as Row[];
  }

  /** The connection cannot write until the iterator ends. */
  iterate<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): IterableIterator<Row> {
    const statement = this.#db.prepare<SqlValue[]>(sql).raw();
    return statement.iterate(...params) as IterableIterator<Row>;
  }

  /** The first column of the first row; undefined for no row or NULL. */
  value<Value extends SqlValue = number>(sql: string, ...params: SqlValue[]): Value | undefined {
    return (this.#forValues(sql).get(...params) as Value | undefined) ?? undefined;
  }

  column<Value extends SqlValue = number>(sql: string, ...params: SqlValue[]): Value[] {
    return this.#forValues(sql).all(...params) as Value[];
  }

  /** SQLite ends the transaction itself after some errors, such as a full disk. */
  get inTransaction(): boolean {
    return this.#db.inTransaction;
  }

  commit(): void {
    this.#db.exec('COMMIT; BEGIN');
  }

  /**
   * Moves the write-ahead log into the file and empties it. Only right after `commit`. False if a reader is in the way.
   * If it fails for space, nothing is lost and it can be called again.
   */
  trimWal(): boolean {
    const waitMs = this.#db.pragma('busy_timeout', { simple: true }) as number;
    this.#db.exec('COMMIT; PRAGMA busy_timeout = 0');
    try {
      return this.#db.pragma('wal_checkpoint(TRUNCATE)', { simple: true }) === 0;
    } finally {
      this.#db.exec(`PRAGMA busy_timeout = ${waitMs}; BEGIN`);
    }
  }

  sizeBytes(): number {
    return this.value('PRAGMA page_count')! * this.value('PRAGMA page_size')!;
  }

  walBytes(): number {
    return statSync(`${this.path}-wal`, { throwIfNoEntry: false })?.size ?? 0;
  }

  /** Drops what was not committed. */
  close(): void {
    this.#db.close();
  }

  // Outside a transaction each change would be committed at once, ahead of the log and without the rest of its record.
  #assertInTransaction(): void {
    if (!this.#db.inTransaction) throw new Errno('EIO', `The catalog ${this.path} has failed. Mount again.`);
  }

  // SQLite compiles a statement again at every run if its limit is a bare parameter.
  #prepare(sql: string): Statement {
    return this.#db.prepare<SqlValue[]>(sql.replaceAll('LIMIT ?', 'LIMIT 0 + ?'));
  }

  #forObjects(sql: string): Statement {
    return this.#objects.get(sql) ?? keep(this.#objects, sql, this.#prepare(sql));
  }

  #forArrays(sql: string): Statement {
    return this.#arrays.get(sql) ?? keep(this.#arrays, sql, this.#prepare(sql).raw());
  }

  #forValues(sql: string): Statement {
    return this.#values.get(sql) ?? keep(this.#values, sql, this.#prepare(sql).pluck());
  }
}

function keep(cache: LRUCache<string, Statement>, sql: string, statement: Statement): Statement {
  cache.set(sql, statement);
  return statement;
}
