// Splits an expression into tokens.
import { Mistake, quoted } from './mistakes.js';

export interface Token {
  readonly kind: 'word' | 'string' | 'symbol' | 'end';
  /** Without its quotes. */
  readonly text: string;
  readonly offset: number;
}

const TOKEN = new RegExp(
  [
    /(?<space>\s+)/,
    /(?<symbol>&&|\|\||[=!<>]=|<>|!~|[=<>~!(),])/,
    /(?<string>'(?:[^']|'')*'|"(?:[^"]|"")*")/,
    /(?<word>[^\s=!<>~(),&|'"‘’“”]+)/,
  ]
    .map((part) => part.source)
    .join('|'),
  'y',
);

const SPELLINGS = new Map([
  ['==', '='],
  ['<>', '!='],
  ['&&', 'and'],
  ['||', 'or'],
  ['!', 'not'],
]);

function strayCause(character: string): string {
  if (`'"`.includes(character)) return 'This quote is never closed.';
  if ('‘’“”'.includes(character)) return `${character} is a curly quote. Write a straight one: ' or ".`;
  return `${quoted(character)} means nothing here. Write "${character === '&' ? 'and' : 'or'}".`;
}

/** Inside quotes, the quote itself is written twice. Backslashes are left for globs. The last token is the end. */
export function tokenize(source: string): Token[] {
  const tokens: Token[] = [];
  for (let offset = 0; offset < source.length; offset = TOKEN.lastIndex) {
    TOKEN.lastIndex = offset;
    const groups = TOKEN.exec(source)?.groups;
    if (!groups) throw new Mistake(strayCause(source.charAt(offset)), offset);
    const { symbol, string, word } = groups;
    if (symbol) tokens.push({ kind: 'symbol', text: SPELLINGS.get(symbol) ?? symbol, offset });
    if (word) tokens.push({ kind: 'word', text: word, offset });
    if (string) {
      const quote = string.charAt(0);
      tokens.push({ kind: 'string', text: string.slice(1, -1).replaceAll(quote + quote, quote), offset });
    }
  }
  return [...tokens, { kind: 'end', text: '', offset: source.trimEnd().length }];
}
