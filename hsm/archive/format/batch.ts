// What a batch of metadata holds: a stream of pieces, each its length and then its bytes. See docs/internals/format.md.
import { z } from 'zod';
import { codeOf, Corruption, messageOf, NewerFormat } from '../../../base/errors.js';
import { CATALOG_VERSION, type Catalog, type SqlValue } from '../../../devices/catalog/catalog.js';
import { totalLength } from '../../../devices/disk/parts.js';
import { decodeOne, encode, whole } from '../../log/record.js';
import type { SharedTables } from '../../schema.js';

const ROWS_PER_PIECE = 2000;
const BLOB_BYTES_PER_PIECE = 2 ** 20;

function isValue(value: unknown): boolean {
  return Number.isFinite(value) || typeof value === 'string' || value === null || value instanceof Buffer;
}

// A shape for each value would take half of a rebuild's time.
const rowShape = z.custom<SqlValue[]>((row) => Array.isArray(row) && row.every(isValue), 'a row holds a strange value');
const rowsShape = z.tuple([whole, z.string(), z.array(rowShape)]);

/** The pieces of a checkpoint: the catalog's version, a table's name, and some of its rows. */
export function* checkpointPieces(snapshot: Catalog, tables: SharedTables): Generator<Buffer> {
  for (const [table, condition] of Object.entries(tables)) {
    let rows: SqlValue[][] = [];
    let blobBytes = 0;
    for (const row of snapshot.iterate<SqlValue[]>(`SELECT * FROM ${table} WHERE ${condition}`)) {
      for (const value of row) if (value instanceof Buffer) blobBytes += value.length;
      if (rows.push(row) < ROWS_PER_PIECE && blobBytes < BLOB_BYTES_PER_PIECE) continue;
      yield encode([CATALOG_VERSION, table, rows]);
      [rows, blobBytes] = [[], 0];
    }
    if (rows.length > 0) yield encode([CATALOG_VERSION, table, rows]);
  }
}

/** Adds a piece's rows to the table of the same name, with `incoming_` before it unless it is one of `direct`. */
export function loadCheckpointPiece(
  catalog: Catalog,
  tables: SharedTables,
  piece: Buffer,
  direct: readonly string[] = [],
): void {
  const [version, table, rows] = decodeOne(piece, rowsShape, 'checkpoint');
  if (version > CATALOG_VERSION) throw new NewerFormat('The checkpoint in the archive', version, CATALOG_VERSION);
  if (!Object.hasOwn(tables, table)) throw new Corruption(`Malformed checkpoint: no table ${JSON.stringify(table)}`);
  const defaults = catalog.column<string | null>('SELECT dflt_value FROM pragma_table_info(?)', table);
  // An older version's rows lack the columns that were added since.
  const given = version < CATALOG_VERSION ? (rows[0]?.length ?? 0) : defaults.length;
  const values = defaults.map((fallback, column) => (column < given ? '?' : fallback));
  if (given > values.length || values.includes(null) || rows.some((row) => row.length !== given)) {
    throw new Corruption(`Malformed checkpoint: a row of ${table} does not have ${values.length} values`);
  }
  const sql = `INSERT INTO ${direct.includes(table) ? '' : 'incoming_'}${table} VALUES (${values.join()})`;
  try {
    for (const row of rows) catalog.run(sql, ...row);
  } catch (error) {
    if (!/^SQLITE_(CONSTRAINT|MISMATCH)/.test(codeOf(error) ?? '')) throw error;
    throw new Corruption(`Malformed checkpoint: ${messageOf(error)}`);
  }
}

/** The pieces of any other batch: records, end to end. */
export function* recordPieces(snapshot: Catalog, afterUs: number): Generator<Buffer> {
  const sql = 'SELECT records FROM outbox WHERE through > ? ORDER BY id';
  for (const [records] of snapshot.iterate<[Buffer]>(sql, afterUs)) yield records;
}

export function framePiece(piece: Buffer): Buffer[] {
  const length = Buffer.alloc(4);
  length.writeUInt32LE(piece.length);
  return [length, piece];
}

/** Finds the pieces in a stream that arrives cut at arbitrary places. */
export async function* piecesOf(stream: AsyncIterable<Buffer>, mostBytes = Infinity): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  let arrived: Buffer[] = [];
  for await (const bytes of stream) {
    arrived.push(bytes);
    // Joining only when a piece is complete keeps the copying in proportion to a large one.
    if (rest.length >= 4 && rest.length + totalLength(arrived) < 4 + rest.readUInt32LE()) continue;
    [rest, arrived] = [Buffer.concat([rest, ...arrived]), []];
    while (rest.length >= 4) {
      const end = 4 + rest.readUInt32LE();
      if (end - 4 > mostBytes) throw new Corruption(`Malformed metadata: a piece has more than ${mostBytes} bytes`);
      if (end > rest.length) break;
      yield rest.subarray(4, end);
      rest = rest.subarray(end);
    }
  }
  if (rest.length > 0) throw new Corruption('Malformed metadata: it ends inside a piece');
}
