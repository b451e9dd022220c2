// Changes single settings in the text of varve.toml, and leaves its comments and its layout as they are.
import { isDeepStrictEqual } from 'node:util';
import { parse, stringify } from 'smol-toml';
import { parseTOML, type AST } from 'toml-eslint-parser';
import { Failure } from '../../base/errors.js';

/** Without a value, the setting or the table is taken out. */
export interface Edit {
  readonly path: readonly string[];
  readonly value?: unknown;
}

type Table = Record<string, unknown>;
type Holder = AST.TOMLTopLevelTable | AST.TOMLTable | AST.TOMLInlineTable;

interface Placed {
  readonly node: AST.TOMLKeyValue | AST.TOMLTable;
  readonly path: readonly string[];
  readonly holder: Holder;
  readonly holderPath: readonly string[];
}

export const isTable = (value: unknown): value is Table =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
const startsWith = (path: readonly string[], start: readonly string[]): boolean =>
  start.every((key, index) => path[index] === key);

function* placedIn(holder: Holder, holderPath: readonly string[]): Generator<Placed> {
  for (const node of holder.body) {
    const path = [...holderPath, ...node.key.keys.map((key) => (key.type === 'TOMLBare' ? key.name : key.value))];
    yield { node, path, holder, holderPath };
    if (node.type === 'TOMLTable') yield* placedIn(node, path);
    else if (node.value.type === 'TOMLInlineTable') yield* placedIn(node.value, path);
  }
}

function spell(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(spell).join(', ')}]`;
  if (!isTable(value)) return stringify({ value }).trim().slice('value = '.length);
  const pairs = Object.entries(value).map(([key, some]) => `${key} = ${spell(some)}`);
  return `{ ${pairs.join(', ')} }`;
}

const splice = (text: string, start: number, end: number, put = ''): string =>
  text.slice(0, start) + put + text.slice(end);
const endOfLine = (text: string, at: number): number => at + text.slice(at).search(/\r?\n|$/);

/** Comments within what is replaced are put on lines of their own before it. */
function replace(text: string, [start, end]: readonly [number, number], put: string): string {
  const within = parseTOML(text).comments.filter(({ range }) => range[0] >= start && range[1] <= end);
  const line = text.lastIndexOf('\n', start - 1) + 1;
  const comments = within.map(({ value }) => `#${value}\n`).join('');
  return splice(splice(text, start, end, put), line, line, comments);
}

function without(text: string, { node, holder }: Placed): string {
  const [start, end] =
    node.type === 'TOMLTable' ? [node.range[0], text.indexOf(']', node.key.range[1]) + 1] : node.range;
  if (holder.type === 'TOMLInlineTable') {
    const [before, after] = [/,\s*$/.exec(text.slice(0, start)), /^\s*,\s*/.exec(text.slice(end))];
    return replace(text, after ? [start, end + after[0].length] : [before?.index ?? start, end], '');
  }
  const rest = /^[ \t]*(\r?\n)?/.exec(text.slice(end))?.[0] ?? '';
  return replace(text, [start, end + rest.length], '');
}

function withNew(text: string, all: readonly Placed[], { path, value }: Edit): string {
  const parent = path.slice(0, -1);
  const holds = ({ node, path: at }: Placed): boolean =>
    node.type === 'TOMLKeyValue' && node.value.type === 'TOMLInlineTable' && startsWith(parent, at);
  const inline = all.findLast(holds);
  if (inline?.node.type === 'TOMLKeyValue' && inline.node.value.type === 'TOMLInlineTable') {
    const { body, range } = inline.node.value;
    const at = body.at(-1)?.range[1] ?? range[0] + 1;
    return splice(
      text,
      at,
      at,
      `${body.length > 0 ? ',' : ''} ${path.slice(inline.path.length).join('.')} = ${spell(value)}`,
    );
  }
  const related = all.filter((some) => startsWith(some.path, parent) && some.holder.type !== 'TOMLInlineTable');
  const sibling = related.findLast(
    ({ node, holderPath }) => node.type === 'TOMLKeyValue' && startsWith(parent, holderPath),
  );
  const header = related.find(({ node, path: at }) => node.type === 'TOMLTable' && at.length === parent.length);
  const anchor = sibling ?? header;
  if (parent.length === 0 && !isTable(value)) return `${path.join('.')} = ${spell(value)}\n${text}`;
  if (anchor && !isTable(value)) {
    const at = endOfLine(text, anchor.node.range[1]);
    const key = path.slice(sibling ? sibling.holderPath.length : parent.length).join('.');
    return splice(text, at, at, `\n${key} = ${spell(value)}`);
  }
  const [name, pairs] = isTable(value)
    ? [path, Object.entries(value)]
    : [parent, Object.entries({ [path.at(-1) ?? '']: value })];
  const lines = [`[${name.join('.')}]`, ...pairs.map(([key, some]) => `${key} = ${spell(some)}`)];
  // A new table goes after the last of its kind.
  const kin = related.findLast(({ node }) => node.type === 'TOMLTable');
  const at = kin ? endOfLine(text, kin.node.range[1]) : text.trimEnd().length;
  return splice(text, at, at, `\n\n${lines.join('\n')}`);
}

function edited(text: string, edit: Edit): string {
  const { path, value } = edit;
  const all = [...placedIn(parseTOML(text).body[0], [])];
  if (value === undefined) {
    const last = all.findLast((some) => startsWith(some.path, path));
    return last ? edited(without(text, last), edit) : text;
  }
  const found = all.find((some) => isDeepStrictEqual(some.path, path))?.node;
  if (found?.type === 'TOMLKeyValue') return replace(text, found.value.range, spell(value));
  return withNew(text, all, edit);
}

/** As plain data, without the tables that are empty. */
function meaning(settings: unknown): unknown {
  if (!isTable(settings)) return Array.isArray(settings) ? [...(settings as unknown[])] : settings;
  const pairs = Object.entries(settings).map(([key, value]) => [key, meaning(value)] as const);
  return Object.fromEntries(pairs.filter(([, value]) => value !== undefined && !isDeepStrictEqual(value, {})));
}

/** The result is read back, so a layout that this does not understand is refused and never garbled. */
export function editSettings(text: string, edits: readonly Edit[]): string {
  const wanted = parse(text) as Table;
  for (const { path, value } of edits) {
    const table = path.slice(0, -1).reduce((outer, key) => (outer[key] ??= {}) as Table, wanted);
    table[path.at(-1) ?? ''] = structuredClone(value);
  }
  try {
    const result = edits.reduce((so, { path, value }) => edited(so, { path, value: meaning(value) }), text);
    if (isDeepStrictEqual(meaning(parse(result)), meaning(wanted))) return result;
  } catch (error) {
    if (!(error instanceof SyntaxError || (error instanceof Error && 'line' in error))) throw error;
  }
  const names = edits.map(({ path }) => path.join('.')).join(', ');
  throw new Failure(`Cannot change ${names} in varve.toml as it is laid out. Give each table a [header] of its own.`);
}
