// The table of extended attributes, present and past.
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Bytes } from '../../base/text/names.js';
import { FOREVER } from './schema.js';

/** Every value that an extended attribute has or had. */
export class Xattrs {
  constructor(private readonly catalog: Catalog) {}

  get(ino: number, name: Bytes, timeUs: number): Buffer | undefined {
    const row = this.catalog.tuple<[number, Buffer]>(
      'SELECT born, value FROM xattrs INDEXED BY xattrs_by_name WHERE ino = ? AND name = ? AND died > ? ORDER BY died LIMIT 1',
      ino,
      name,
      Math.min(timeUs, FOREVER - 1),
    );
    return row && row[0] <= timeUs ? row[1] : undefined;
  }

  names(ino: number, timeUs: number): Bytes[] {
    const sql = 'SELECT name FROM xattrs WHERE ino = ? AND died > ? AND born <= ?';
    return this.catalog.column<Bytes>(sql, ino, Math.min(timeUs, FOREVER - 1), timeUs).sort();
  }

  /** Null removes the attribute. */
  put(ino: number, name: Bytes, value: Buffer | null, timeUs: number): void {
    const current = `ino = ? AND died = ${FOREVER} AND name = ?`;
    this.catalog.run(`DELETE FROM xattrs WHERE ${current} AND born = ?`, ino, name, timeUs);
    this.catalog.run(`UPDATE xattrs SET died = ? WHERE ${current}`, timeUs, ino, name);
    if (value)
      this.catalog.run(
        `INSERT INTO xattrs (ino, name, died, born, value) VALUES (?, ?, ${FOREVER}, ?, ?)`,
        ino,
        name,
        timeUs,
        value,
      );
  }
}
