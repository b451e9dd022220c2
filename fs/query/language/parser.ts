// The grammar. What the words mean is left to fields.ts and attributes.ts.
import { firstOf, itemAt } from '../../../base/assert.js';
import { looksLikeTime } from '../../../base/text/times.js';
import { tryDuration, trySize } from '../../../base/text/units.js';
import { Mistake, quoted, suggestion } from './mistakes.js';
import { tokenize, type Token } from './tokens.js';

export const EXPRESSION_LIMITS = { characters: 4096, nesting: 32 } as const;

export interface Comparison {
  readonly field: Token;
  /** In lower case. */
  readonly operator: Token;
  /** A list is joined with commas. */
  readonly value: Token;
}

export type Logic<Leaf> =
  | { readonly kind: 'and' | 'or'; readonly terms: readonly Logic<Leaf>[] }
  | { readonly kind: 'not'; readonly term: Logic<Leaf> }
  | Leaf;

export type Syntax = Logic<
  ({ readonly kind: 'comparison' } & Comparison) | { readonly kind: 'flag' | 'has'; readonly field: Token }
>;

const MOST_WORDS_IN_A_VALUE = 8;
const OPERATOR_SYMBOLS = ['=', '!=', '<', '<=', '>', '>=', '~', '!~'];

function describe(token: Token): string {
  return token.kind === 'end' ? 'the end' : quoted(token.text);
}

function is(token: Token, ...words: string[]): boolean {
  return token.kind !== 'string' && words.includes(token.text.toLowerCase());
}

class Parser {
  #at = 0;
  #depth = 0;

  constructor(
    private readonly tokens: readonly Token[],
    private readonly flags: readonly string[],
  ) {}

  whole(): Syntax {
    const syntax = this.#or();
    this.#expectEnd('');
    return syntax;
  }

  get #next(): Token {
    return itemAt(this.tokens, this.#at);
  }

  #take(): Token {
    return this.#next.kind === 'end' ? this.#next : itemAt(this.tokens, this.#at++);
  }

  #accept(word: string): boolean {
    const found = is(this.#next, word);
    if (found) this.#take();
    return found;
  }

  #expectEnd(closer: '' | ')'): void {
    const token = this.#take();
    if (is(token, closer)) return;
    const hint = token.kind === 'word' ? ` ${suggestion(token.text, ['and', 'or'])}` : '';
    throw new Mistake(
      `Expected "and", "or" or ${closer ? '")"' : 'the end'}, but found ${describe(token)}.${hint}`,
      token.offset,
    );
  }

  #series(kind: 'and' | 'or', term: () => Syntax): Syntax {
    const terms = [term()];
    while (this.#accept(kind)) terms.push(term());
    return terms.length === 1 ? firstOf(terms) : { kind, terms };
  }

  #or(): Syntax {
    return this.#series('or', () => this.#series('and', () => this.#term()));
  }

  #term(): Syntax {
    if (!is(this.#next, 'not', '(')) return this.#condition();
    const opener = this.#take();
    if (++this.#depth > EXPRESSION_LIMITS.nesting) {
      throw new Mistake(`Brackets and "not" nest at most ${EXPRESSION_LIMITS.nesting} deep.`, opener.offset);
    }
    const syntax: Syntax = opener.text === '(' ? this.#or() : { kind: 'not', term: this.#term() };
    if (opener.text === '(') this.#expectEnd(')');
    this.#depth--;
    return syntax;
  }

  #condition(): Syntax {
    if (this.#accept('has')) return { kind: 'has', field: this.#operand('an attribute') };
    const field = this.#operand('a condition');
    const next = this.#next;
    const isSymbol = next.kind === 'symbol' && OPERATOR_SYMBOLS.includes(next.text);
    const isWord = next.kind === 'word' && !is(next, 'and', 'or') && !is(field, ...this.flags);
    if (!isSymbol && !isWord) return { kind: 'flag', field };

    const negated = this.#accept('not');
    const operator = { ...this.#next, text: this.#take().text.toLowerCase() };
    const values = this.#values();
    const compare = (text: string, value: Token): Syntax => ({
      kind: 'comparison',
      field,
      operator: { ...operator, text },
      value,
    });
    const syntax: Syntax =
      operator.text === 'in'
        ? { kind: 'or', terms: values.map((value) => compare('=', value)) }
        : compare(operator.text, { ...firstOf(values), text: values.map(({ text }) => text).join() });
    if (isSymbol && values.length > 1) {
      throw new Mistake(
        'Only one value can stand here. Put it in quotes, or write "in (a, b)".',
        itemAt(values, 1).offset,
      );
    }
    return negated ? { kind: 'not', term: syntax } : syntax;
  }

  #values(): Token[] {
    const bracketed = this.#accept('(');
    const values = [this.#value()];
    while (this.#accept(',')) values.push(this.#value());
    if (bracketed && !this.#accept(')')) {
      throw new Mistake(`Expected "," or ")", but found ${describe(this.#next)}.`, this.#next.offset);
    }
    return values;
  }

  /** A size, a duration or a time may be several words. The longest run of them that is one counts. */
  #value(): Token {
    const value = this.#operand('a value');
    const following = value.kind === 'word' ? this.tokens.slice(this.#at, this.#at + MOST_WORDS_IN_A_VALUE) : [];
    const end = following.findIndex((token) => token.kind !== 'word' || is(token, 'and', 'or'));
    for (let more = end < 0 ? following.length : end; more > 0; more--) {
      const text = [value, ...following.slice(0, more)].map((token) => token.text).join(' ');
      if (trySize(text) === undefined && tryDuration(text) === undefined && !looksLikeTime(text)) continue;
      this.#at += more;
      return { ...value, text };
    }
    return value;
  }

  #operand(wanted: string): Token {
    const token = this.#take();
    if (token.kind === 'string' || (token.kind === 'word' && !is(token, 'and', 'or'))) return token;
    throw new Mistake(`Expected ${wanted}, but found ${describe(token)}.`, token.offset);
  }
}

/** `flags` are the words that make a condition on their own. */
export function parse(source: string, flags: readonly string[]): Syntax {
  const { characters } = EXPRESSION_LIMITS;
  if (source.length > characters) throw new Mistake(`An expression has at most ${characters} characters.`, characters);
  return new Parser(tokenize(source), flags).whole();
}
