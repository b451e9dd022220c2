// Copies a catalog row by row, which reads neither its indexes nor its free pages, and makes both anew.
import type { Catalog, SqlValue } from './catalog.js';

const TABLES = `SELECT name FROM pragma_table_list
  WHERE schema = 'main' AND type IN ('table', 'virtual') AND name NOT GLOB 'sqlite_*'`;

/** `to` is empty. False if `from` lacks one of its tables. */
export function copyTables(from: Catalog, to: Catalog): boolean {
  const [present, wanted] = [from.column<string>(TABLES), to.column<string>(TABLES)];
  if (!wanted.every((table) => present.includes(table))) return false;
  for (const table of wanted) {
    let sql: string | undefined;
    for (const row of from.iterate<SqlValue[]>(`SELECT * FROM ${table} NOT INDEXED`)) {
      to.run((sql ??= `INSERT INTO ${table} VALUES (${row.map(() => '?').join()})`), ...row);
    }
  }
  to.commit();
  return true;
}
