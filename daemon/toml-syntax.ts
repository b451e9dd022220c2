// Reads TOML that a person wrote. A mistake is reported with its file and line, and with what to write.
import { parse, TomlError, type TomlTable } from 'smol-toml';
import { UsageError } from '../base/errors.js';
import { escapeText } from '../base/text/names.js';

const LONGEST_QUOTED = 200;
const KEY = String.raw`[\w.-]+`;
const STRING = /"(?:\\.|[^"\\])*"|'[^']*'/g;
const PLAIN_VALUE = /^(true|false|[+-]?(0|[1-9]\d*)(\.\d+)?)$/;

/** What is wrong, and the line as it should be. */
type Mend = readonly [cause: string, line: string];

function isToml(text: string): boolean {
  try {
    parse(text);
    return true;
  } catch {
    return false;
  }
}

/** The value that was most likely meant. */
function valueFor(text: string): string {
  const value = text.trim();
  if (PLAIN_VALUE.test(value) || (/^["'[]/.test(value) && isToml(`key = ${value}`))) return value;
  const inner = value.replace(/^(["'`])(.*?)["'`]?$/, '$2').replace(/^([^"']*)["']$/, '$1');
  return /[\\"]/.test(inner) && !inner.includes("'") ? `'${inner}'` : JSON.stringify(inner);
}

function listFor(text: string): string {
  const items = text.replace(/^\[|\]$/g, '').match(/"[^"]*"|'[^']*'|[^\s,]+/g) ?? [];
  return `[${items.map(valueFor).join(', ')}]`;
}

function mendValue(key: string, value: string): Mend {
  const mend = (cause: string, written = valueFor(value)): Mend => [cause, `${key} = ${written}`];
  const bare = value.replace(STRING, '""');
  const trailer = /^(""|[\d.]+|true|false|\[.*\])\s*([;,]$|;|\/\/)/.exec(bare)?.[2];
  if (value === '') return mend('The value is missing', '"..."');
  if (trailer) {
    const before = /^("(?:\\.|[^"\\])*"|'[^']*'|\[.*\]|[\w.]+)/.exec(value)?.[0];
    return mend(`Only a comment, which starts with #, may follow the value, not "${trailer}"`, before);
  }
  if (/^(true|yes|on|false|no|off)$/i.test(value)) {
    return mend('A switch is true or false, in lower case', String(/^(true|yes|on)$/i.test(value)));
  }
  if (/^\d+,\d\d?$/.test(value)) return mend('A number has a decimal point', value.replace(',', '.'));
  if (/^\d{1,3}(,\d{3})+$/.test(value)) return mend('A number has no commas', value.replaceAll(',', ''));
  if (/^0\d+$|^\.\d+$/.test(value)) return mend('A number cannot start like this', String(Number(value)));
  if (/^\d+(\.\d+)? ?%$/.test(value)) return mend('A share is a number from 0 to 1', String(parseFloat(value) / 100));
  if (value.startsWith('[') || /^""\s*,/.test(bare)) {
    return mend('A list has brackets round it, quotes round each text and commas between them', listFor(value));
  }
  if (!/^["']/.test(value)) return mend('Text needs quotes');
  if (/^".*\\/.test(value)) return mend('Between double quotes a backslash starts an escape');
  return mend(/^(["']).*\1.*\1$/.test(value) ? 'The text holds its own kind of quote' : 'The quote is not closed');
}

function mendLine(line: string): Mend | undefined {
  const straight = line.replace(/[“”„«»]/g, '"').replace(/[‘’‚]/g, "'");
  if (straight !== line && !/=\s*["']/.test(line))
    return ['These quotes are curly', mendLine(straight)?.[1] ?? straight];
  if (straight !== line && isToml(straight)) return ['A quote is curly', straight];
  const visible = line.replace(/\p{Cf}/gu, '').replace(/[\p{Zs}\p{Cc}]/gu, ' ');
  if (visible !== line.replaceAll('\t', ' '))
    return ['The line holds an invisible character, so type it anew', visible];
  if (isToml(line)) return undefined;
  if (/^(\/\/|;|--|\/\*)/.test(line)) return ['A comment starts with #', line.replace(/^[/;*-]+\s*/, '# ')];
  const [, opening, heading = ''] = /^(\[\[?)\s*([\w. -]*\w)/.exec(line) ?? [];
  if (opening) {
    const closing = ']'.repeat(opening.length);
    return ['A heading stands alone in its brackets', `${opening}${heading.replace(/[. ]+/g, '.')}${closing}`];
  }
  const withoutComment = line.replace(new RegExp(`(${STRING.source})|\\s+#.*`, 'g'), '$1');
  const [, words, value] = /^([\w. -]*\w)\s*=\s*(?![=>])(.*)$/.exec(withoutComment) ?? [];
  if (words?.includes(' '))
    return ['A name holds no spaces', `${words.replace(/ +/g, '_')} = ${valueFor(value ?? '')}`];
  if (words !== undefined) return mendValue(words, value ?? '');
  const [, key, rest] = new RegExp(String.raw`^(${KEY})\s*(?:[:=>]+|\s)\s*(\S.*)$`).exec(withoutComment) ?? [];
  if (key !== undefined && !/^\w+ \w+ \w/.test(line)) {
    return ['One = stands between a name and its value', `${key} = ${valueFor(rest ?? '')}`];
  }
  return undefined;
}

/** The parser notices an unclosed list or text only further down, so this finds the line on which it began. */
function startOfStatement(lines: readonly string[], noticed: number): number {
  const MOST_LINES_BACK = 50;
  for (let line = noticed; line > Math.max(0, noticed - MOST_LINES_BACK); line--) {
    if (isToml(lines.slice(0, line - 1).join('\n'))) return line;
  }
  return noticed;
}

function adviceFor(lines: readonly string[], start: number, { line: noticed, message }: TomlError): string {
  const line = (lines[start - 1] ?? '').replace(/^[ \t]+|[ \t\r]+$/g, '');
  if (/redefine|already defined/.test(message)) {
    const [, heading, key = 'This name'] = /^(\[.*\])|^([\w.-]+)/.exec(line) ?? [];
    return heading
      ? `${heading} is there already. Move these lines under the first one, and remove this heading.`
      : `${key} is set already under this heading. Keep one of the two lines.`;
  }
  const [, triple] = /=\s*("""|''')/.exec(line) ?? [];
  if (triple) return `The text that starts here must end with ${triple}, and between """ a backslash is written twice.`;
  if (start < noticed && /=\s*\[$/.test(line)) {
    return `The list that starts here breaks off at line ${noticed}. Write it like ["a", "b"], with a ] at its end.`;
  }
  const mend = line.length <= LONGEST_QUOTED ? mendLine(line) : undefined;
  if (mend && isToml(mend[1])) return `${mend[0]}. Write ${mend[1]}`;
  return 'This line cannot be read. Write a setting as name = "value", a heading as [name], and # before a comment.';
}

/** Throws a UsageError that reads `file:line:column: cause. Write ...`. */
export function parseToml(text: string, file: string): TomlTable {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const lines = text.split('\n');
    const start = startOfStatement(lines, error.line);
    const column = start === error.line ? error.column : 1;
    throw new UsageError(escapeText(`${file}:${start}:${column}: ${adviceFor(lines, start, error)}`));
  }
}
