// Splits delimited text into rows.
import { Mistake } from '../fs/query/language/mistakes.js';

export interface CsvRow {
  readonly cells: string[];
  readonly line: number;
}

export const DELIMITERS = [',', ';', '\t', '|'] as const;

/** RFC 4180 with any delimiter, from `start` on. Spaces around a cell are dropped unless they are inside its quotes. */
export function* csvRows(text: string, delimiter: string, start: number): Generator<CsvRow> {
  const cell = new RegExp(`(?: *"([^"]*(?:""[^"]*)*)" *|(?! *")([^${delimiter}\\n]*))([${delimiter}\\n]|$)`, 'y');
  let line = text.slice(0, start).split('\n').length;
  let row: CsvRow = { cells: [], line };
  for (let at = start; at < text.length || row.cells.length > 0; at = cell.lastIndex) {
    cell.lastIndex = at;
    const match = cell.exec(text);
    if (!match) throw new Mistake('This quote is not closed at the end of its cell.', at);
    const [whole, inQuotes, bare = '', end] = match;
    row.cells.push(inQuotes?.replaceAll('""', '"') ?? bare.trim());
    line += whole.split('\n').length - 1;
    if (end === delimiter) continue;
    yield row;
    row = { cells: [], line };
  }
}
