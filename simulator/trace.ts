// An access trace, and the CSV that holds one. See docs/reference/rules.md.
import { distance } from 'fastest-levenshtein';
import { firstOf } from '../base/assert.js';
import { UsageError } from '../base/errors.js';
import { LIMITS } from '../fs/limits.js';
import { Mistake, positionOf, quoted, suggestion } from '../fs/query/language/mistakes.js';
import { isSpecialName } from '../fs/special/names.js';
import { escapeText, fromText, splitPath, toText, type Bytes } from '../base/text/names.js';
import { isRelativeTime, looksLikeTime, parseTime } from '../base/text/times.js';
import { parseSize, tryDuration } from '../base/text/units.js';
import { csvRows, DELIMITERS, type CsvRow } from './csv.js';

export const OPERATIONS = ['write', 'read', 'recall', 'delete'] as const;

export interface Access {
  /** From any origin. */
  readonly timeMs: number;
  readonly op: (typeof OPERATIONS)[number];
  readonly path: Bytes;
  readonly size?: number | undefined;
  readonly offset?: number | undefined;
  readonly line?: number;
}

export interface Trace {
  /** For messages. */
  readonly name: string;
  /** In order of time. */
  readonly accesses: readonly Access[];
}

const REQUIRED = ['time', 'op', 'path'] as const;
const COLUMNS = [...REQUIRED, 'size', 'offset'] as const;
type Cells = Record<(typeof COLUMNS)[number], string>;

export type TimeUnit = 'seconds' | 'days';

const BARE_NUMBER = /^(\d+([.,]\d+)?|\.\d+)$/;
/** The years 1980 to 2059. */
const SERIAL_DAYS = { first: 29_221, last: 58_441 };

/** A title or a `sep=` line may come before the header. */
const HEADER_SEARCH_LINES = 20;

export function traceError(name: string, line: number | undefined, message: string): UsageError {
  return new UsageError(escapeText(`${name}${line === undefined ? '' : `:${line}`}: ${message}`));
}

function findHeader(text: string, name: string): { delimiter: string; start: number } {
  let start = 0;
  for (const line of text.split('\n', HEADER_SEARCH_LINES)) {
    const delimiter = DELIMITERS.find((some) => {
      const names = line.split(some).map((cell) => cell.replaceAll('"', '').trim().toLowerCase());
      return REQUIRED.every((column) => names.includes(column));
    });
    if (delimiter) return { delimiter, start };
    start += line.length + 1;
  }
  throw traceError(
    name,
    1,
    'There is no header that names the columns time, op and path. Start with time,op,path,size',
  );
}

function readTime(text: string, unit: TimeUnit | undefined): { timeMs: number; dated: boolean } {
  const bare = BARE_NUMBER.test(text) && (unit === 'days' || !text.includes(','));
  const timeMs = tryDuration(bare ? `${text.replace(',', '.')} ${unit ?? 'seconds'}` : text);
  if (timeMs !== undefined) return { timeMs: bare && unit === 'days' ? Math.round(timeMs) : timeMs, dated: false };
  // Only a date that starts with its year or names its month is the same in every country.
  if (/^(@|\d{4}\D)|[a-z]{3}/i.test(text) && looksLikeTime(text) && !isRelativeTime(text)) {
    return { timeMs: parseTime(text, 'UTC', 0) / 1000, dated: true };
  }
  throw new UsageError(`${quoted(text)} is not a time. Write seconds (12.5), a duration (3h) or 2026-03-01T14:30:00Z.`);
}

/** A spreadsheet counts days: from 1900 or 1904 for a date, and from midnight for a time of day. */
function looksLikeSerials(times: readonly string[]): boolean {
  if (!times.every((text) => BARE_NUMBER.test(text))) return false;
  const days = times.map((text) => Number(text.replace(',', '.')));
  if (days.every((day) => day >= SERIAL_DAYS.first && day < SERIAL_DAYS.last)) return true;
  const isWholeSecond = (day: number): boolean => day < 1 && Math.abs(day * 86_400 - Math.round(day * 86_400)) < 0.001;
  return days.every(isWholeSecond) && times.some((text) => /[.,]\d{8}/.test(text));
}

function readBytes(spelling: string): number | undefined {
  // Spreadsheets save large numbers as 3.0E+07.
  const text = /^\d(\.\d+)?e\+?\d+$/i.test(spelling) ? Number(spelling).toFixed() : spelling;
  if (/^\d+\.\d*[1-9]\d*$|^\d{1,3}\.000$/.test(text)) {
    throw new UsageError(`${quoted(text)} is not a whole number of bytes. Leave out separators, or add a unit.`);
  }
  const bytes = text === '' ? undefined : parseSize(text);
  if (bytes !== undefined && bytes > LIMITS.fileBytes / 2)
    throw new UsageError(`${quoted(text)} is more than a file can hold.`);
  return bytes;
}

function readPath(text: string): Bytes {
  const names = splitPath(fromText(text));
  const unfit = (name: Bytes): boolean => name === '..' || name.includes('\0') || name.length > LIMITS.nameBytes;
  if (names.length === 0 || names.some(unfit) || isSpecialName(firstOf(names))) {
    throw new UsageError(`${quoted(text)} cannot be a path in a mount.`);
  }
  return names.join('/');
}

function readAccess(cells: Cells, unit: TimeUnit | undefined): Access & { dated: boolean } {
  const op = OPERATIONS.find((some) => some === cells.op.toLowerCase());
  if (cells.op === '') throw new UsageError('This row has no op. Remove it, or start it with #.');
  if (!op) throw new UsageError(`${quoted(cells.op)} is not an op. ${suggestion(cells.op, OPERATIONS)}`);
  const [size, offset] = [readBytes(cells.size), readBytes(cells.offset)];
  if (op === 'write' && size === undefined) throw new UsageError('A write needs a size.');
  return { ...readTime(cells.time, unit), op, path: readPath(cells.path), size, offset };
}

function readRows(table: CsvRow[], name: string, unit: TimeUnit | undefined): Access[] {
  const [header, rows] = [firstOf(table), table.slice(1)];
  const names = header.cells.map((cell) => cell.toLowerCase());
  const twice = COLUMNS.find((column) => names.indexOf(column) !== names.lastIndexOf(column));
  if (twice) throw traceError(name, header.line, `There are two columns named ${twice}.`);
  for (const column of COLUMNS.filter((some) => !names.includes(some))) {
    const slip = names.find((some) => some.length !== column.length && distance(some, column) === 1);
    if (slip) throw traceError(name, header.line, `There is no column ${quoted(slip)}. Did you mean "${column}"?`);
  }
  const filled = rows.filter(({ cells }) => {
    const startsWithPath = names[0] === 'path' && cells.length >= REQUIRED.length;
    return cells.some((cell) => cell !== '') && (!firstOf(cells).startsWith('#') || startsWithPath);
  });
  const times = filled.map(({ cells }) => cells[names.indexOf('time')] ?? '');
  if (unit === undefined && times.length > 0 && looksLikeSerials(times)) {
    throw traceError(
      name,
      firstOf(filled).line,
      `Times such as ${firstOf(times)} look like a spreadsheet's serial numbers, which count days. ` +
        'Add --time-unit days if they are, or --time-unit seconds if they are not.',
    );
  }
  const accesses: (Access & { dated: boolean })[] = [];
  for (const { cells, line } of filled) {
    try {
      if (cells.slice(names.length).some((cell) => cell !== '')) {
        throw new UsageError(
          'This row has more cells than the header. Put quotes round a cell that holds the separator.',
        );
      }
      const named = COLUMNS.map((column) => [column, cells[names.indexOf(column)] ?? '']);
      const access = { ...readAccess(Object.fromEntries(named) as Cells, unit), line };
      accesses.push(access);
      if (access.dated !== firstOf(accesses).dated) throw new UsageError('Times must be all dates or all offsets.');
    } catch (error) {
      throw error instanceof UsageError ? traceError(name, line, error.message) : error;
    }
  }
  return accesses;
}

/** Rows may come in any order of time, and columns in any order. Other columns are ignored. `unit` is that of bare numbers. */
export function parseTrace(text: string, name: string, unit?: TimeUnit): Trace {
  const { delimiter, start } = findHeader(text, name);
  try {
    const accesses = readRows([...csvRows(text, delimiter, start)], name, unit);
    if (accesses.length === 0) throw traceError(name, undefined, 'There are no rows below the header.');
    return { name, accesses: accesses.sort((a, b) => a.timeMs - b.timeMs) };
  } catch (error) {
    throw error instanceof Mistake ? traceError(name, positionOf(text, error.offset).line, error.message) : error;
  }
}

export function formatTrace({ accesses }: Trace): string {
  const cell = (text: string): string => (/[",\n]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const rows = accesses.map(({ timeMs, op, path, size, offset }) =>
    [timeMs / 1000, op, cell(toText(path)), size, offset].join(),
  );
  return `${[COLUMNS.join(), ...rows].join('\n')}\n`;
}
