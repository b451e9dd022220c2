// Keeps the compiled statements of one connection.
import type Database from 'better-sqlite3';
import type { Backlog, SqlValue } from './backlog.js';

const MOST_STATEMENTS = 512;

type Statement = Database.Statement<SqlValue[]>;

interface Prepared {
  readonly statement: Statement;
  /** Those of the backlog that it names. */
  readonly tables: number;
}

/** A statement remembers the shape in which it returns rows, so each shape has its own. */
export class Statements {
  readonly #kept = new Map<string, Prepared>();

  constructor(
    private readonly db: Database.Database,
    private readonly backlog: Backlog,
    private readonly shaped: (statement: Statement) => Statement,
  ) {}

  /** With the held changes to its tables written. */
  ready(sql: string): Statement {
    const { statement, tables } = this.#kept.get(sql) ?? this.#prepare(sql);
    this.backlog.write(tables);
    return statement;
  }

  /** With those changes still held. */
  stored(sql: string): Statement {
    const { statement, tables } = this.#kept.get(sql) ?? this.#prepare(sql);
    this.backlog.assertWhole(tables);
    return statement;
  }

  clear(): void {
    this.#kept.clear();
  }

  #prepare(sql: string): Prepared {
    // SQLite compiles a statement again at every run if its limit is a bare parameter.
    const statement = this.shaped(this.db.prepare<SqlValue[]>(sql.replaceAll('LIMIT ?', 'LIMIT 0 + ?')));
    if (this.#kept.size >= MOST_STATEMENTS) this.clear();
    const prepared = { statement, tables: this.backlog.tablesIn(sql) };
    this.#kept.set(sql, prepared);
    return prepared;
  }
}
