// Reports a fault in an expression with its line and column.
import { closest, distance } from 'fastest-levenshtein';
import { lastOf } from '../../../base/assert.js';
import { UsageError } from '../../../base/errors.js';
import { escapeText } from '../../../base/text/names.js';

export interface Position {
  readonly line: number;
  readonly column: number;
}

/** Both count from 1. */
export function positionOf(text: string, offset: number): Position {
  const lines = text.slice(0, offset).split('\n');
  return { line: lines.length, column: [...lastOf(lines)].length + 1 };
}

/** A fault at some place in an expression. Whoever knows where the expression came from adds the line and column. */
export class Mistake extends UsageError {
  constructor(
    message: string,
    readonly offset: number,
  ) {
    super(message);
  }
}

/** The mistake with its line and column. Any other error is returned as it is. */
export function located(error: unknown, text: string): unknown {
  if (!(error instanceof Mistake)) return error;
  const { line, column } = positionOf(text, error.offset);
  return new UsageError(`In the expression at line ${line}, column ${column}: ${error.message}`);
}

/** A user's word for a message. */
export function quoted(text: string): string {
  return `"${escapeText(text.length > 60 ? `${text.slice(0, 60)}…` : text)}"`;
}

/** Names the nearest valid word, and all of them unless that one is near enough to be a slip. */
export function suggestion(word: string, valid: readonly string[]): string {
  const typed = word.slice(0, 64).toLowerCase();
  const nearest = valid.find((some) => typed.length > 2 && some.startsWith(typed)) ?? closest(typed, valid);
  const isSlip = distance(typed, nearest) <= Math.min(2, nearest.length - 1);
  return `Did you mean "${nearest}"?${isSlip ? '' : ` The choices are: ${valid.join(', ')}.`}`;
}
