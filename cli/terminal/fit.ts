// Lays text and tables out within the width of a terminal. Nothing is ever cut off.
import { itemAt, lastOf } from '../../base/assert.js';

const NO_WIDTH = /[\p{Mn}\p{Me}\p{Cf}\u1160-\u11ff]/u;
const DOUBLE_WIDTH = /[\p{Emoji_Presentation}\p{sc=Han}\u1100-\u115f\u3000-\u30ff\uac00-\ud7a3\uff01-\uff60]/u;
const GAP = '  ';
/** A column is not narrowed below this, and the last one wraps in place only if it has twice as much. */
const NARROWEST = 16;
/** A time is copied whole into the next command. */
const TIME = /^\d{4}-\d\d-\d\dT\S+$/;

/** In the cells of a terminal. */
export function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  return [...text].reduce((sum, one) => sum + (NO_WIDTH.test(one) ? 0 : DOUBLE_WIDTH.test(one) ? 2 : 1), 0);
}

function padded(text: string, width: number): string {
  return text + ' '.repeat(Math.max(0, width - widthOf(text)));
}

function filled(pieces: readonly string[], width: number): string[] {
  const lines = [''];
  for (const piece of pieces) {
    if (lastOf(lines) !== '' && widthOf(lastOf(lines) + piece.trimEnd()) > width) lines.push(piece);
    else lines[lines.length - 1] += piece;
  }
  return lines.map((line) => line.trimEnd());
}

/** Breaks after a space, a comma or a slash, and anywhere in a word that is too long. */
function wrapCell(text: string, width: number): string[] {
  if (widthOf(text) <= width) return [text];
  const pieces = text.split(/(?<=[ ,/])(?! )/).flatMap((word) => (widthOf(word.trimEnd()) > width ? [...word] : word));
  return filled(pieces, width);
}

/** Breaks between words, but not inside a `command`. What follows a label and its gap stays under its own start. */
export function wrapLine(line: string, width: number): string[] {
  if (widthOf(line) <= width) return [line];
  const label = /^ +|^\S.{0,18}? {2,}/.exec(line)?.[0] ?? '';
  const words = line.slice(label.length).match(/(?:`[^`]{1,60}`|[^ ])+ */g) ?? [];
  const indent = ' '.repeat(widthOf(label));
  return filled(words, width - indent.length).map((part, index) => (index === 0 ? label : indent) + part);
}

/** Narrows the widest of the leading columns until the heading of the last one fits too. Undefined if it cannot. */
function leadingWidths(
  lines: readonly (readonly string[])[],
  least: readonly number[],
  room: number,
): number[] | undefined {
  const columns = least.map((_, index) => lines.map((line) => itemAt(line, index)));
  const widest = (cells: readonly string[], from: number): number =>
    cells.reduce((most, cell) => Math.max(most, widthOf(cell)), from);
  const widths = columns.map((cells, index) => widest(cells, itemAt(least, index)));
  const floors = columns.map((cells) =>
    widest(
      cells.filter((cell) => TIME.test(cell)),
      NARROWEST,
    ),
  );
  for (let over = widths.reduce((sum, width) => sum + width + GAP.length, -room); over > 0; over--) {
    const spare = widths.map((width, index) => width - itemAt(floors, index));
    const index = spare.indexOf(Math.max(...spare));
    if (itemAt(spare, index) <= 0) return undefined;
    widths[index] = itemAt(widths, index) - 1;
  }
  return widths;
}

/** A table whose rows arrive a few at a time. One with too many columns shows each row as a list of its own. */
export class FittedTable {
  #widths: readonly number[] | undefined;
  #begun = false;

  constructor(
    private readonly headings: readonly string[],
    private readonly width: number,
  ) {
    this.#widths = headings.slice(0, -1).map(widthOf);
  }

  lines(rows: readonly (readonly string[])[]): string[] {
    const widths = this.#widths && leadingWidths(rows, this.#widths, this.width - widthOf(lastOf(this.headings)));
    const heading = this.#begun ? [] : [this.headings];
    [this.#widths, this.#begun] = [widths, true];
    if (widths) return [...heading, ...rows].flatMap((row) => this.#row(row, widths));
    return rows.flatMap((row) => this.#list(row));
  }

  #row(row: readonly string[], widths: readonly number[]): string[] {
    const room = widths.reduce((left, width) => left - width - GAP.length, this.width);
    const last = lastOf(row);
    // A path is kept in one piece if a line of its own can hold it.
    const inPlace = widthOf(last) <= room || (room >= 2 * NARROWEST && last.split(' ').length > 4);
    const cells = [...widths, ...(inPlace ? [room] : [])].map((width, index) => wrapCell(itemAt(row, index), width));
    const lines = Array.from({ length: Math.max(0, ...cells.map((cell) => cell.length)) }, (_, line) =>
      cells
        .map((cell, index) => padded(cell[line] ?? '', widths[index] ?? 0))
        .join(GAP)
        .trimEnd(),
    );
    return inPlace ? lines : [...lines, ...wrapCell(last, this.width - GAP.length).map((part) => GAP + part)];
  }

  #list(row: readonly string[]): string[] {
    const labelWidth = Math.max(...this.headings.map(widthOf)) + GAP.length;
    const lines = this.headings.flatMap((heading, index) =>
      wrapCell(itemAt(row, index), Math.max(NARROWEST, this.width - labelWidth)).map(
        (part, line) => padded(line === 0 ? heading : '', labelWidth) + part,
      ),
    );
    return [...lines, ''];
  }
}
