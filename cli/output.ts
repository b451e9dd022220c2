// All that commands print. Text passes through `escapeText`, so names cannot command the terminal.
import { once } from 'node:events';
import { itemAt } from '../base/assert.js';
import { codeOf, Failure, messageOf } from '../base/errors.js';
import { escapeText } from '../base/text/names.js';
import type { Reporting } from './define.js';
import { FittedTable, wrapLine } from './terminal/fit.js';
import { localTime, withLocalTimes } from './terminal/local-time.js';

export type Cell = string | number;
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

const USUAL_WIDTH = 80;
/** The columns that hold what users wrote. A name stays as it is, even if it looks like a time. */
const NAMING_COLUMNS = /^(PATH|NAME|WHAT|WHERE|RULES?|ATTRIBUTE|DIRECTORY)$/;

/** Undefined for a file or a pipe, whose reader may be a script. */
function terminalWidth(stream: NodeJS.WriteStream): number | undefined {
  return stream.isTTY ? stream.columns || USUAL_WIDTH : undefined;
}

/** At a terminal, lines are wrapped to its width and their times are local. */
export function writeLines(stream: NodeJS.WriteStream, lines: readonly string[]): void {
  const width = terminalWidth(stream);
  const safe = lines.map(escapeText);
  const shown = width === undefined ? safe : safe.flatMap((line) => wrapLine(withLocalTimes(line), width));
  stream.write(shown.map((line) => `${line}\n`).join(''));
}

export function say(...lines: readonly string[]): void {
  writeLines(process.stdout, lines);
}

export function warn(message: string): void {
  writeLines(process.stderr, `varve: ${message}`.split('\n'));
}

/** Reports a part of the work that failed, and lets the rest go on. */
export function fail(message: string): void {
  warn(escapeText(message));
  process.exitCode = 1;
}

/** Returns the exit code. Only a fault of Varve's own gets a stack trace. */
export function reportError(error: unknown): number {
  const foreseen = error instanceof Failure || /^(E[A-Z]+|SQLITE_\w+)$/.test(codeOf(error) ?? '');
  warn((!foreseen && error instanceof Error && error.stack) || messageOf(error));
  return error instanceof Failure ? error.exitCode : 1;
}

function toJson(value: unknown, indent?: number): string {
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, undefined, indent).replace(/[\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, escape);
}

export function printJson(value: unknown, indent = 2): void {
  process.stdout.write(`${toJson(value, indent)}\n`);
}

/** Prints a result as JSON if that was asked for, and otherwise as these lines. */
export function report({ json }: Reporting, result: unknown, ...lines: readonly string[]): void {
  if (json) printJson(result);
  else say(...lines);
}

export function count(amount: number, noun: string, plural = `${noun}s`): string {
  // Node takes longer to load its locales than most commands take to run.
  const digits = Number.isInteger(amount) && amount < 1000 ? amount : amount.toLocaleString('en-US');
  return `${digits} ${amount === 1 ? noun : plural}`;
}

/** A table or a JSON array, printed as its rows arrive. A column is as wide as its widest cell so far. */
export class Listing<Row> {
  #widths: number[] = [];
  #rows = 0;
  #fitted: FittedTable | undefined;

  constructor(
    private readonly options: Reporting,
    private readonly columns: Columns<Row>,
  ) {}

  async add(rows: readonly Row[]): Promise<void> {
    if (rows.length === 0) return;
    const text = this.options.json
      ? rows.map((row, index) => `${this.#rows + index === 0 ? '[' : ','}\n${toJson(row)}`).join('')
      : this.#table(rows);
    this.#rows += rows.length;
    if (!process.stdout.write(text)) await once(process.stdout, 'drain');
  }

  end(): void {
    if (this.options.json) process.stdout.write(this.#rows === 0 ? '[]\n' : '\n]\n');
  }

  #table(rows: readonly Row[]): string {
    const cells = rows.map((row) => Object.values(this.columns).map((cell) => escapeText(String(cell(row)))));
    const headings = Object.keys(this.columns);
    const width = terminalWidth(process.stdout);
    if (width !== undefined) {
      const local = (cell: string, index: number): string =>
        NAMING_COLUMNS.test(itemAt(headings, index)) ? cell : localTime(cell);
      this.#fitted ??= new FittedTable(headings, width);
      return `${this.#fitted.lines(cells.map((line) => line.map(local))).join('\n')}\n`;
    }
    if (this.#rows === 0) cells.unshift(headings);
    for (const line of cells) this.#widths = line.map((cell, index) => Math.max(cell.length, this.#widths[index] ?? 0));
    const pad = (cell: string, index: number): string =>
      index === this.#widths.length - 1 ? cell : cell.padEnd(itemAt(this.#widths, index));
    return cells.map((line) => `${line.map(pad).join('  ')}\n`).join('');
  }
}

export async function printRows<Row>(options: Reporting, rows: readonly Row[], columns: Columns<Row>): Promise<void> {
  const listing = new Listing(options, columns);
  await listing.add(rows);
  listing.end();
}
