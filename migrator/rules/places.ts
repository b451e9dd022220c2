// Where things stand in a rules file. The TOML parser gives values only, so text that it has accepted is scanned again.

export interface KeyPlace {
  readonly key: number;
  readonly value: number;
}

export interface TablePlace {
  readonly start: number;
  readonly keys: Map<string, KeyPlace>;
}

const KEY = String.raw`[\w-]+|"[^"\n]*"|'[^'\n]*'`;
const TOKEN = new RegExp(
  [
    '#.*',
    String.raw`(?<rule>\[\[[ \t]*["']?rule["']?[ \t]*\]\]|\{)`,
    String.raw`(?<key>${KEY})(?:[ \t]*\.[ \t]*(?:${KEY}))*[ \t]*=[ \t]*`,
    String.raw`"""(?:\\[^]|[^\\])*?"{3,5}|'''[^]*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|[\w-]+`,
  ].join('|'),
  'g',
);

/** The offsets of each rule and of its keys. */
export function rulePlaces(text: string): TablePlace[] {
  const tables: TablePlace[] = [];
  for (const { groups, index, 0: whole } of text.matchAll(TOKEN)) {
    const isValue = whole === '{' && /=\s*$/.test(text.slice(Math.max(0, index - 80), index));
    if (groups?.rule && !isValue) tables.push({ start: index, keys: new Map() });
    const name = groups?.key?.replace(/^["']|["']$/g, '');
    const keys = tables.at(-1)?.keys;
    if (name !== undefined && !keys?.has(name)) keys?.set(name, { key: index, value: index + whole.length });
  }
  return tables;
}

/** The offset in the file of a character of the string value that starts at `start`. */
export function offsetInString(text: string, start: number, index: number): number {
  const opening = /^(?:"""|''')\n?|^["']/.exec(text.slice(start, start + 4))?.[0] ?? '';
  const escape = /\\(?:(?<fold>\s+)|(?<wide>U\w{8})|u\w{4}|x\w\w|.)/y;
  let at = start + opening.length;
  for (let left = index; at < text.length;) {
    escape.lastIndex = at;
    const match = opening.startsWith('"') ? escape.exec(text) : null;
    if (!match?.groups?.fold && left <= 0) break;
    left -= match?.groups?.fold ? 0 : match?.groups?.wide ? 2 : 1;
    at += match?.[0].length ?? 1;
  }
  return at;
}
