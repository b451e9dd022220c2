// What a compiled condition is, and how it is asked about a file.
import type { Bytes } from '../../../base/text/names.js';
import type { Subject } from '../instant.js';
import type { Declaration } from '../keys/indexes.js';
import type { Reading } from '../keys/kind.js';
import { Mistake, quoted, suggestion } from '../language/mistakes.js';
import type { Logic } from '../language/parser.js';
import type { Token } from '../language/tokens.js';
import type { Source } from '../sources.js';
import type { Sql } from '../sql.js';

export interface Condition {
  readonly kind: 'condition';
  /** Decides. `filter` and `sources` only spare it the files that cannot pass. */
  readonly test: (subject: Subject, nowUs: number) => boolean;
  /** The same test on a row of `inodes`. */
  readonly filter?: (timeUs: number, nowUs: number) => Sql;
  /** Each gives all the inodes that pass, the most promising first. */
  readonly sources?: readonly Source[];
  /** When the passing of time alone changes the answer. */
  readonly turnsAtUs?: (subject: Subject) => number;
  /** The extended attribute that it looks at. */
  readonly attribute?: Bytes;
  /** It reads more than the inode and its name. */
  readonly dear?: boolean;
}

export type Expression = Logic<Condition>;

export interface Context extends Reading {
  readonly indexOf: (attribute: Bytes) => Declaration | undefined;
  /** Undefined if they cannot all be known. */
  readonly pools?: readonly string[] | undefined;
}

/** The word in lower case, if it is one of the valid ones. */
export function oneOf<Word extends string>(token: Token, valid: readonly Word[], what: string): Word {
  const word = valid.find((some) => some === token.text.toLowerCase());
  if (word !== undefined) return word;
  throw new Mistake(`${quoted(token.text)} is not ${what}. ${suggestion(token.text, valid)}`, token.offset);
}

export function holds(expression: Expression, subject: Subject, nowUs: number): boolean {
  switch (expression.kind) {
    case 'and':
      return expression.terms.every((term) => holds(term, subject, nowUs));
    case 'or':
      return expression.terms.some((term) => holds(term, subject, nowUs));
    case 'not':
      return !holds(expression.term, subject, nowUs);
    case 'condition':
      return expression.test(subject, nowUs);
  }
}

export function conditionsOf(expression: Expression): Condition[] {
  if (expression.kind === 'condition') return [expression];
  return expression.kind === 'not' ? conditionsOf(expression.term) : expression.terms.flatMap(conditionsOf);
}

/** Cheap terms are tested first. */
export function combine(kind: 'and' | 'or', terms: readonly Expression[]): Expression {
  const price = (term: Expression): number => Number(conditionsOf(term).some(({ dear }) => dear));
  return { kind, terms: terms.toSorted((a, b) => price(a) - price(b)) };
}

/** The first moment after each time at which a condition's answer changes with age alone. */
export function turningPoints(expression: Expression, subject: Subject): number[] {
  return conditionsOf(expression).flatMap(({ turnsAtUs }) => (turnsAtUs ? turnsAtUs(subject) + 1 : []));
}
