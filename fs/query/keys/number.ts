// The attribute type for numbers.
import { UsageError } from '../../../base/errors.js';
import { quoted } from '../language/mistakes.js';
import { ORDERING_NAMES, type Ordering } from '../sql.js';
import type { KeyKind } from './kind.js';
import { comparedWith, sortedKeys } from './sorted.js';

const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

export function parseNumber(text: string): number {
  const value = DECIMAL.test(text.trim()) ? Number(text) : NaN;
  if (!Number.isFinite(value)) throw new UsageError(`${quoted(text)} is not a number. Write it like 12, -0.5 or 3e8.`);
  return value;
}

export const numberKind: KeyKind<number, number | string> = {
  name: 'number',
  operators: ORDERING_NAMES,
  store: sortedKeys,
  parse: parseNumber,
  keys: (value) => [value],
  predicate: (operator, operand) => comparedWith(operator as Ordering, parseNumber(operand)),
};
