// Turns the text of an expression into a condition.
import { UsageError } from '../../../base/errors.js';
import type { FileSystem } from '../../file-system.js';
import { compareAttribute, hasAttribute, isAttributeName } from './attributes.js';
import { combine, oneOf, type Context, type Expression } from './condition.js';
import { FIELDS, FLAGS, type Meaning } from './fields.js';
import { located, Mistake, quoted } from '../language/mistakes.js';
import { parse, type Comparison, type Syntax } from '../language/parser.js';
import type { Token } from '../language/tokens.js';

const FLAG_NAMES = Object.keys(FLAGS);

function notAnAttribute({ text, offset }: Token): Mistake {
  const meant = quoted(`user.${text.replace(/^[^.]*\./, '')}`);
  return new Mistake(`${quoted(text)} is not an extended attribute. Did you mean ${meant}?`, offset);
}

function builtIn(field: Token): string {
  if (field.text.includes('.')) throw notAnAttribute(field);
  return oneOf(field, [...Object.keys(FIELDS), ...FLAG_NAMES], 'a field');
}

function flag(field: Token): Meaning {
  const { text, offset } = field;
  if (isAttributeName(text)) throw new Mistake(`Compare it with a value, or write ${quoted(`has ${text}`)}.`, offset);
  const meaning = FLAGS[builtIn(field)];
  if (!meaning) throw new Mistake(`${quoted(text)} needs an operator and a value.`, offset);
  return meaning;
}

async function comparison(syntax: Comparison, context: Context): Promise<Meaning> {
  const { operator, value } = syntax;
  try {
    if (isAttributeName(syntax.field.text)) return compareAttribute(syntax, context);
    const name = builtIn(syntax.field);
    const field = FIELDS[name];
    if (!field) throw new Mistake(`"${name}" takes no value. Write "${name}" or "not ${name}".`, operator.offset);
    return await field.bind(oneOf(operator, field.operators, `an operator for ${name}`), value, context);
  } catch (error) {
    throw error instanceof UsageError && !(error instanceof Mistake) ? new Mistake(error.message, value.offset) : error;
  }
}

async function bind(syntax: Syntax, context: Context): Promise<Expression> {
  switch (syntax.kind) {
    case 'and':
    case 'or': {
      const terms: Expression[] = [];
      for (const term of syntax.terms) terms.push(await bind(term, context));
      return combine(syntax.kind, terms);
    }
    case 'not':
      return { kind: 'not', term: await bind(syntax.term, context) };
    case 'flag':
      return { kind: 'condition', ...flag(syntax.field) };
    case 'has':
      if (!isAttributeName(syntax.field.text)) throw notAnAttribute(syntax.field);
      return { kind: 'condition', ...hasAttribute(syntax.field.text) };
    case 'comparison':
      return { kind: 'condition', ...(await comparison(syntax, context)) };
  }
}

export function parseExpression(text: string): Syntax {
  return parse(text, FLAG_NAMES);
}

/** Rejects with a `Mistake`, which has the offset of the fault. */
export async function compile(text: string, context: Context): Promise<Expression> {
  return bind(parseExpression(text), context);
}

/** A library that has not answered yet shows no cartridges. */
function poolsOf({ options }: FileSystem): string[] | undefined {
  const shelves = options.devices.map(({ library }) => library.cartridges());
  if (shelves.some((shelf) => shelf.length === 0)) return undefined;
  return [...new Set([...options.target.flat(), ...shelves.flat().map(({ pool }) => pool)])];
}

/** With a store's time zone and indexes. A mistake comes with its line and column. */
export function compileFor(fs: FileSystem, text: string): Promise<Expression> {
  const context: Context = {
    zone: fs.options.timeZone,
    nowUs: fs.options.clock.nowUs(),
    indexOf: (attribute) => fs.tables.indexes.get(attribute),
    get pools() {
      return poolsOf(fs);
    },
  };
  return compile(text, context).catch((error: unknown) => {
    throw located(error, text);
  });
}
