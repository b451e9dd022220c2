// What the parts of the consistency check share.
import { lastOf } from '../../base/assert.js';
import type { SqlValue } from '../../devices/catalog/catalog.js';
import type { FileSystem } from '../file-system.js';
import { FOREVER } from '../tables/schema.js';
import { display, joinPath } from '../../base/text/names.js';
import { directoryPath, viewAt, type View } from '../view.js';

const MOST_PROBLEMS = 1000;
const MOST_NAMES = 8;
const PAGE_ROWS = 500;

/** One run of the check: what it has found, and the means that its parts share. */
export class Inspection {
  /** The latest state of the catalog, which on a follower is ahead of what the mount shows. */
  readonly view: View;
  readonly #problems = new Set<string>();
  #unlisted = 0;

  constructor(readonly fs: FileSystem) {
    this.view = viewAt(fs.tables, FOREVER);
  }

  get problems(): string[] {
    return [...this.#problems, ...(this.#unlisted > 0 ? [`${this.#unlisted} more problems are not listed.`] : [])];
  }

  report(subject: string, fault: string): void {
    this.add(`${subject}: ${fault}`);
  }

  add(problem: string): void {
    if (this.#problems.size < MOST_PROBLEMS) this.#problems.add(problem);
    else this.#unlisted++;
  }

  /**
   * Visits a table's rows in the order of `key`, with `key` first in each. A running store changes only between pages,
   * so `visit` sees each row together with everything that it refers to.
   */
  async each<Row extends readonly SqlValue[]>(
    source: { table: string; key: readonly string[]; columns?: readonly string[]; pageRows?: number },
    visit: (row: Row) => void,
  ): Promise<void> {
    const { tables, options } = this.fs;
    const { table, key, columns = [], pageRows = PAGE_ROWS } = source;
    const sql = `SELECT DISTINCT ${[...key, ...columns].join()} FROM ${table}
      WHERE (${key.join()}) > (${key.map(() => '?').join()}) ORDER BY ${key.join()} LIMIT ${pageRows}`;
    for (let after: readonly SqlValue[] = key.map(() => -1); ;) {
      // After a rollback the tables show an earlier state, which would be reported as damage.
      tables.catalog.assertInTransaction();
      const rows = tables.catalog.tuples<Row>(sql, ...after);
      rows.forEach((row) => visit(row));
      if (rows.length < pageRows) return;
      after = lastOf(rows).slice(0, key.length);
      await options.clock.breathe();
    }
  }

  /** Where an inode is, or last was. */
  nameOf(ino: number): string {
    const { entries } = this.fs.tables;
    const present = directoryPath(this.view, ino);
    if (present !== undefined) return display(present) || '.';
    let path = '';
    const seen = new Set<number>();
    for (let at = ino; directoryPath(this.view, at) === undefined;) {
      const [link] = entries.latestLinks(at);
      if (!link || seen.has(at)) return display(joinPath(`(inode ${at})`, path));
      seen.add(at);
      path = joinPath(link.name, path);
      at = link.dir;
      const above = directoryPath(this.view, at);
      if (above !== undefined) path = joinPath(above, path);
    }
    return `${display(path)} (deleted)`;
  }

  /** The files in whose present or history these slices appear. */
  usersOf(slices: readonly number[]): string {
    const { tables, advisor } = this.fs;
    const names = new Set<string>();
    for (const slice of slices) {
      const current = advisor.currentUsers(slice);
      for (const ino of tables.catalog.column('SELECT DISTINCT ino FROM refs WHERE slice = ?', slice)) {
        if (names.size === MOST_NAMES) return `${[...names].join(', ')} and others`;
        const past = !current.includes(ino) && (tables.inodes.latest(ino)?.nlink ?? 0) > 0;
        names.add(ino === 0 ? '(a transaction)' : this.nameOf(ino) + (past ? ' (an earlier version)' : ''));
      }
    }
    return [...names].join(', ') || '(no file)';
  }
}
