// Inserts many rows with few statements.
import type { Held, SqlValue } from './backlog.js';
import type { Catalog } from './catalog.js';

/** With ABORT, SQLite would keep a copy of each page that the statement changes, in order to undo it. */
export type OnConflict = 'FAIL' | 'IGNORE' | 'REPLACE';

const ROWS_PER_STATEMENT = [32, 8, 2, 1];

export class BulkInsert {
  readonly width: number;
  readonly #statements: { readonly length: number; readonly sql: string }[];

  constructor(
    private readonly catalog: Catalog,
    table: string,
    columns: string,
    onConflict: OnConflict,
  ) {
    const row = `(${columns.replace(/\w+/g, '?')})`;
    this.width = columns.split(',').length;
    this.#statements = ROWS_PER_STATEMENT.map((rows) => ({
      length: rows * this.width,
      sql: `INSERT OR ${onConflict} INTO ${table} (${columns}) VALUES ${Array<string>(rows).fill(row).join()}`,
    }));
  }

  /** `values` has the rows end to end. */
  run(values: readonly SqlValue[]): void {
    let at = 0;
    for (const { length, sql } of this.#statements) {
      for (; at + length <= values.length; at += length) this.catalog.run(sql, ...values.slice(at, at + length));
    }
  }
}

/** New rows of one table, in the catalog's backlog. */
export class NewRows implements Held {
  readonly #insert: BulkInsert;
  readonly #changed: () => void;
  #values: SqlValue[] = [];

  constructor(
    catalog: Catalog,
    readonly table: string,
    columns: string,
    onConflict: OnConflict = 'FAIL',
  ) {
    this.#insert = new BulkInsert(catalog, table, columns, onConflict);
    this.#changed = catalog.hold(this);
  }

  get size(): number {
    return this.#values.length / this.#insert.width;
  }

  add(...row: SqlValue[]): void {
    for (const value of row) this.#values.push(value);
    this.#changed();
  }

  write(): void {
    const values = this.#values;
    this.#values = [];
    this.#insert.run(values);
  }
}
