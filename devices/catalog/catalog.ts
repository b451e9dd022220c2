// The catalog: one SQLite file, each page of which is checked as it is read.
import Database from 'better-sqlite3';
import { must } from '../../base/assert.js';
import { Backlog, type Held, type SqlValue } from './backlog.js';
import { APPLICATION_ID, Connection, sizeOf } from './connection.js';
import { sealFile, type Schema } from './convert.js';
import { CatalogDamage, catalogDamage } from './damage.js';
import { NativeConnection } from './native.js';
import { PAGE_BYTES, TRAILER_BYTES } from './page.js';
import { Statements } from './statements.js';
import { Errno } from '../../base/errors.js';

export type { Held, SqlValue } from './backlog.js';
export { CATALOG_VERSION, catalogFiles } from './connection.js';
export { addChecksums, type Schema } from './convert.js';
export { CatalogDamage, catalogDamage, isCatalogDamage } from './damage.js';

const CHECKED_AT_OPEN_BYTES = 16 * 2 ** 20;
const COMPACTED_IN_MEMORY_BYTES = 128 * 2 ** 20;

export interface CatalogOptions {
  /** False only for throw-away catalogs: commits are not synced. */
  readonly durable?: boolean | undefined;
  /** Reads every page, however many there are, and checks that they fit together. */
  readonly thorough?: boolean;
}

/** The open writer of each file, which must hear of damage that a reader finds. */
const writers = new Map<string, Catalog>();

/**
 * One SQLite connection, always inside a transaction. The writer's lasts until `commit`, so the file changes only
 * when the journal says so; a reader's lasts until `close`, so it sees one instant.
 */
export class Catalog {
  readonly #db: Database.Database;
  readonly #objects: Statements;
  readonly #arrays: Statements;
  readonly #values: Statements;
  readonly #backlog = new Backlog((error) => this.#onLateFailure?.(error));
  #onLateFailure: ((error: unknown) => void) | undefined;

  readonly path: string;
  readonly #connection: Connection;
  readonly #watchers: ((damage: CatalogDamage) => void)[] = [];
  #damage: CatalogDamage | undefined;
  #committed = false;

  private constructor(connection: Connection) {
    this.path = connection.path;
    this.#connection = connection;
    this.#db = connection.db;
    this.#objects = new Statements(this.#db, this.#backlog, (statement) => statement);
    this.#arrays = new Statements(this.#db, this.#backlog, (statement) => statement.raw());
    this.#values = new Statements(this.#db, this.#backlog, (statement) => statement.pluck());
  }

  static create(path: string, schema: Schema, options: CatalogOptions = {}): Catalog {
    const db = new Database(path);
    try {
      db.pragma(`page_size = ${PAGE_BYTES}`);
      new NativeConnection(db).reserveInEachPage(TRAILER_BYTES);
      if (options.durable === false) db.pragma('synchronous = OFF');
      db.pragma('auto_vacuum = INCREMENTAL');
      db.pragma('journal_mode = WAL');
      db.exec(`BEGIN; PRAGMA application_id = ${APPLICATION_ID}; PRAGMA user_version = ${schema.length}`);
      for (const step of schema) db.exec(step);
      db.exec('COMMIT');
    } finally {
      db.close();
    }
    sealFile(path, options.durable !== false);
    return Catalog.open(path, options);
  }

  static open(path: string, options: CatalogOptions = {}): Catalog {
    const connection = new Connection(path, false);
    const { db } = connection;
    try {
      connection.requireWholeWal(options.durable !== false);
      if (options.thorough || sizeOf(path) <= CHECKED_AT_OPEN_BYTES) {
        const [fault] = connection.faults();
        const test = options.thorough ? 'integrity_check(1)' : !connection.guard && 'quick_check(1)';
        const verdict = fault ?? (test ? String(db.pragma(test, { simple: true })) : 'ok');
        if (verdict !== 'ok') throw catalogDamage(path, verdict.replaceAll('\n', ' '));
      }
      // FULL, because log files are deleted on the strength of a commit.
      db.pragma(`synchronous = ${options.durable === false ? 'OFF' : 'FULL'}`);
      db.pragma('cache_size = -65536');
      db.pragma('temp_store = MEMORY');
      // Moving the log into the file is part of a commit, and holds up every caller.
      db.pragma('wal_autocheckpoint = 1024');
      db.pragma(`journal_size_limit = ${32 * 2 ** 20}`);
      db.exec('BEGIN');
    } catch (error) {
      connection.close(!connection.foundWal);
      throw connection.explain(error);
    }
    const catalog = new Catalog(connection);
    writers.set(path, catalog);
    return catalog;
  }

  /** A read-only view of the last commit. */
  static snapshot(path: string): Catalog {
    let catalog: Catalog | undefined;
    try {
      catalog = new Catalog(new Connection(path, true));
      catalog.#db.exec('BEGIN');
      catalog.value('SELECT count(*) FROM sqlite_schema');
      return catalog;
    } catch (error) {
      catalog?.close();
      if (error instanceof CatalogDamage) writers.get(path)?.condemn(error);
      throw error;
    }
  }

  /** False for a catalog that `addChecksums` has not converted yet. */
  get checked(): boolean {
    return this.#connection.guard !== undefined;
  }

  /** The damage that has been found, after which nothing more is committed. */
  get damage(): CatalogDamage | undefined {
    return this.#damage;
  }

  onDamage(watcher: (damage: CatalogDamage) => void): void {
    this.#watchers.push(watcher);
  }

  /** Takes note of damage, whoever found it. */
  condemn(damage: CatalogDamage): void {
    if (this.#damage) return;
    this.#damage = damage;
    for (const watcher of this.#watchers) watcher(damage);
    writers.get(this.path)?.condemn(damage);
  }

  /** Reads the whole file, and says what is wrong with each page that fails its check. */
  faults(): Iterable<string> {
    return this.#connection.faults();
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

  /**
   * Lets changes to a table wait in memory. They are written before any statement that names the table, but for those
   * of `storedTuple`. Call the result after each change.
   */
  hold(held: Held): () => void {
    for (const statements of [this.#objects, this.#arrays, this.#values]) statements.clear();
    return this.#backlog.enrol(held);
  }

  /** Held changes can fail to be written in the middle of anyone's query. */
  onLateFailure(watcher: (error: unknown) => void): void {
    this.#onLateFailure = watcher;
  }

  writeHeld(): void {
    this.#backlog.write();
  }

  /** For an idle moment. It does nothing if too little is held to be worth a statement. */
  writeSomeHeld(): void {
    this.#backlog.writeSome();
  }

  /** How many rows this connection has changed, the held ones included. */
  changedRows(): number {
    return this.number('SELECT total_changes()') + this.#backlog.rows;
  }

  /** Returns the number of rows changed. */
  run(sql: string, ...params: SqlValue[]): number {
    this.assertInTransaction();
    try {
      return this.#objects.ready(sql).run(...params).changes;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  exec(sql: string): void {
    this.assertInTransaction();
    try {
      this.#backlog.write();
      // The statements may commit.
      this.#touchFirstPage();
      // Else a dropped table can leave a free page that was never written, and so has no checksum.
      this.#db.pragma('secure_delete = ON');
      try {
        this.#db.exec(sql);
      } finally {
        this.#db.pragma('secure_delete = OFF');
      }
    } catch (error) {
      throw this.#explain(error);
    }
  }

  row<Row>(sql: string, ...params: SqlValue[]): Row | undefined {
    try {
      return this.#objects.ready(sql).get(...params) as Row | undefined;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  rows<Row>(sql: string, ...params: SqlValue[]): Row[] {
    try {
      return this.#objects.ready(sql).all(...params) as Row[];
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** Rows as arrays, which is faster. */
  tuple<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): Row | undefined {
    try {
      return this.#arrays.ready(sql).get(...params) as Row | undefined;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** As `tuple`, without the changes that are held. The caller holds them, and knows that they do not matter. */
  storedTuple<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): Row | undefined {
    try {
      return this.#arrays.stored(sql).get(...params) as Row | undefined;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  tuples<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): Row[] {
    try {
      return this.#arrays.ready(sql).all(...params) as Row[];
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** The connection cannot write until the iterator ends. */
  *iterate<Row extends readonly SqlValue[]>(sql: string, ...params: SqlValue[]): IterableIterator<Row> {
    try {
      this.#backlog.write();
      const statement = this.#db.prepare<SqlValue[]>(sql).raw();
      yield* statement.iterate(...params) as IterableIterator<Row>;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** The first column of the first row; undefined for no row or NULL. */
  value<Value extends SqlValue = number>(sql: string, ...params: SqlValue[]): Value | undefined {
    try {
      return (this.#values.ready(sql).get(...params) as Value | undefined) ?? undefined;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** The answer to a query that always has one, such as a count. */
  number(sql: string, ...params: SqlValue[]): number {
    return must(this.value(sql, ...params), 'a count or a pragma has an answer');
  }

  column<Value extends SqlValue = number>(sql: string, ...params: SqlValue[]): Value[] {
    try {
      return this.#values.ready(sql).all(...params) as Value[];
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** SQLite ends the transaction itself after some errors, such as a full disk. */
  get inTransaction(): boolean {
    return this.#db.inTransaction;
  }

  /** Outside a transaction each change would be committed at once, ahead of the log and without the rest of its record. */
  assertInTransaction(): void {
    if (!this.#db.inTransaction) throw new Errno('EIO', `The catalog ${this.path} has failed. Mount again.`);
  }

  commit(): void {
    this.#between(() => undefined);
  }

  /** Commits, and empties the write-ahead log to give its room back. False if a reader is in the way. */
  trimWal(): boolean {
    return this.#between(() => {
      const waitMs = this.#db.pragma('busy_timeout', { simple: true }) as number;
      this.#db.pragma('busy_timeout = 0');
      try {
        return this.#db.pragma('wal_checkpoint(TRUNCATE)', { simple: true }) === 0;
      } finally {
        this.#db.pragma(`busy_timeout = ${waitMs}`);
      }
    });
  }

  /** Commits, and writes every page anew, so that none keeps a trace of deleted rows. The old pages go with `trimWal`. */
  compact(): void {
    const inMemory = this.sizeBytes() <= COMPACTED_IN_MEMORY_BYTES;
    this.#between(() => {
      if (!inMemory) this.#db.pragma('temp_store = FILE');
      try {
        this.#db.exec('VACUUM');
      } finally {
        this.#db.pragma('temp_store = MEMORY');
      }
    });
  }

  sizeBytes(): number {
    return this.number('PRAGMA page_count') * this.number('PRAGMA page_size');
  }

  walBytes(): number {
    return sizeOf(this.#connection.walPath);
  }

  /** Drops what was not committed. If nothing ever was, the files are left as they were found. */
  close(): void {
    if (writers.get(this.path) === this) writers.delete(this.path);
    // A repair needs both files as they are, be it the catalog or its caller that has refused them.
    const keep = this.#committed ? this.#damage !== undefined : this.#connection.foundWal;
    this.#connection.close(!keep);
  }

  /** Commits, does `work` outside any transaction, and begins the next. */
  #between<Result>(work: () => Result): Result {
    this.#assertSound();
    let result: Result;
    try {
      this.#backlog.write();
      if (this.#connection.native.hasChanges) this.#touchFirstPage();
      this.#db.exec('COMMIT');
      this.#committed = true;
      try {
        result = work();
      } finally {
        this.#db.exec('BEGIN');
      }
    } catch (error) {
      throw this.#explain(error);
    }
    // SQLite does not report what it meets as it moves pages from its log to the file.
    this.#assertSound();
    return result;
  }

  // The trailer of page 1 counts the commits, so that page must be part of each.
  #touchFirstPage(): void {
    if (this.checked && !this.#db.readonly) this.#db.exec(`PRAGMA application_id = ${APPLICATION_ID}`);
  }

  #assertSound(): void {
    const fault = this.#connection.guard?.fault;
    if (fault) this.condemn(catalogDamage(this.path, fault));
    if (this.#damage) throw this.#damage;
  }

  #explain(error: unknown): unknown {
    const explained = this.#connection.explain(error);
    if (explained instanceof CatalogDamage) this.condemn(explained);
    return explained;
  }
}
