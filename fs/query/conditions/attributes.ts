// Conditions on extended attributes.
import { UsageError } from '../../../base/errors.js';
import { FOREVER } from '../../tables/schema.js';
import { display, fromText, type Bytes } from '../../../base/text/names.js';
import { oneOf, type Context } from './condition.js';
import { TEXT_OPERATORS, type Meaning } from './fields.js';
import type { Declaration } from '../keys/indexes.js';
import type { KeyKind, Predicate } from '../keys/kind.js';
import { attributeText, KEY_KINDS, readValue } from '../keys/kinds.js';
import { textGlob } from '../language/glob.js';
import type { Comparison } from '../language/parser.js';
import { lookup, scan, union, type Source } from '../sources.js';
import { sql, type Sql } from '../sql.js';

const GLOB_OPERATORS = ['~', '!~'];
const ALL_OPERATORS = [...new Set([...TEXT_OPERATORS, ...KEY_KINDS.flatMap(({ operators }) => operators)])];

export function isAttributeName(text: string): boolean {
  return /^(user|trusted|security)\../s.test(text);
}

export function bearersOf(attribute: Bytes): Source {
  return scan('xattrs', sql('+name = ?', attribute));
}

/** Falls back on all who bear the attribute if the instant lacks the index, or has only part of it. */
export function indexed({ attribute, kind, zone }: Declaration, search: (index: number) => Sql[]): Source {
  return (instant) => {
    const index = instant.tables.indexes.get(attribute);
    const whole = index?.kind === kind && index.zone === zone && index.through === FOREVER;
    return (whole ? union(search(index.id).map(lookup)) : bearersOf(attribute))(instant);
  };
}

function onValue(attribute: Bytes, test: (value: Buffer) => boolean, source = bearersOf(attribute)): Meaning {
  return {
    test(subject) {
      const value = subject.attribute(attribute);
      return value !== undefined && test(value);
    },
    sources: [source],
    attribute,
    dear: true,
  };
}

export function hasAttribute(name: string): Meaning {
  return onValue(fromText(name), () => true);
}

function asText(attribute: Bytes, operator: string, operand: string): Meaning {
  const patterns = operator.endsWith('~') ? textGlob(operand) : undefined;
  const matches = (text: string): boolean => patterns?.some((pattern) => pattern.matches(text)) ?? text === operand;
  return onValue(attribute, (value) => matches(attributeText(value)) !== operator.startsWith('!'));
}

/** The first kind that can read the operand. A list that starts with a number is taken for a box, never for a set. */
function infer(operator: string, operand: string, context: Context): [KeyKind, Predicate<unknown>] {
  const causes: string[] = [];
  for (const kind of KEY_KINDS.filter(({ operators }) => operators.includes(operator))) {
    try {
      return [kind, kind.predicate(operator, operand, context)];
    } catch (error) {
      if (!(error instanceof UsageError) || /^\s*[+-]?[\d.]+\s*,/.test(operand)) throw error;
      causes.push(error.message);
    }
  }
  throw new UsageError(causes.join(' '));
}

export function compareAttribute({ field, operator: word, value }: Comparison, context: Context): Meaning {
  const attribute = fromText(field.text);
  const index = context.indexOf(attribute);
  const operator = index
    ? oneOf(word, [...index.kind.operators, ...GLOB_OPERATORS], `for ${display(attribute)}, a ${index.kind.name}`)
    : oneOf(word, ALL_OPERATORS, 'an operator');
  if ((index ? GLOB_OPERATORS : TEXT_OPERATORS).includes(operator)) return asText(attribute, operator, value.text);

  const [kind, predicate] = index
    ? [index.kind, index.kind.predicate(operator, value.text, context)]
    : infer(operator, value.text, context);
  const test = (stored: Buffer): boolean => {
    const typed = readValue(kind, stored, index?.zone ?? context.zone);
    return !(typed instanceof UsageError) && predicate.test(typed);
  };
  return onValue(attribute, test, index && indexed(index, (id) => predicate.search(id)));
}
