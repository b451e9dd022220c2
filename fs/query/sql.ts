// Builds SQL from fragments, with values kept apart from the text.
import type { SqlValue } from '../../devices/catalog/catalog.js';

/** A piece of SQL. What users wrote is only ever among the parameters. */
export interface Sql {
  readonly text: string;
  readonly params: readonly SqlValue[];
}

export function sql(text: string, ...params: SqlValue[]): Sql {
  return { text, params };
}

/** Joins by halves, because SQLite limits the depth of an expression. */
export function joined(operator: 'AND' | 'OR', parts: readonly Sql[]): Sql {
  if (parts.length <= 1) return parts[0] ?? sql(operator === 'AND' ? 'TRUE' : 'FALSE');
  const half = parts.length >> 1;
  const [left, right] = [joined(operator, parts.slice(0, half)), joined(operator, parts.slice(half))];
  return sql(`(${left.text}) ${operator} (${right.text})`, ...left.params, ...right.params);
}

/** Each is spelled the same in SQL. */
export const ORDERINGS = {
  '=': (a: number, b: number): boolean => a === b,
  '!=': (a: number, b: number): boolean => a !== b,
  '<': (a: number, b: number): boolean => a < b,
  '<=': (a: number, b: number): boolean => a <= b,
  '>': (a: number, b: number): boolean => a > b,
  '>=': (a: number, b: number): boolean => a >= b,
} as const;
export type Ordering = keyof typeof ORDERINGS;
export const ORDERING_NAMES = Object.keys(ORDERINGS) as Ordering[];
