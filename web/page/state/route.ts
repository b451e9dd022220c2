// What the page shows. All of it is in the address, so that reloading, bookmarks and the back button work.
import type { Bytes } from '../../../base/text/names.js';
import type { Opening } from '../../document.js';
import { Cell } from './cell.js';

export const VIEWS = ['files', 'search', 'overview'] as const;

export interface Route {
  readonly view: (typeof VIEWS)[number];
  /** The directory. */
  readonly path: Bytes;
  /** The instant. Without one it is the present. */
  readonly at?: string | undefined;
  /** The name that is selected in the directory. */
  readonly file?: Bytes | undefined;
  /** The listing starts at the one name, or ends before the other. */
  readonly from?: Bytes | undefined;
  readonly before?: Bytes | undefined;
  readonly deleted?: 'hidden' | undefined;
  /** The ends of the timeline, as START-END. Without an end it reaches to the present. */
  readonly zoom?: string | undefined;
  /** The instant of the version that is open, and of an earlier one with which it is compared. */
  readonly show?: string | undefined;
  readonly against?: string | undefined;
  readonly where?: string | undefined;
  readonly order?: string | undefined;
}

const NAMES = ['file', 'from', 'before'] as const;
const TEXTS = ['at', 'deleted', 'zoom', 'show', 'against', 'where', 'order'] as const;

export const opening = JSON.parse(document.body.dataset.opening ?? '') as Opening;

/** The browser's own functions take only what is valid UTF-8. */
function encode(bytes: Bytes): string {
  return bytes.replace(/[^\w./:~-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`);
}

function decode(text: string): Bytes {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

export function utf8(text: string): Bytes {
  return Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join('');
}

function textOf(bytes: Bytes): string {
  return new TextDecoder().decode(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)));
}

function parse(hash: string): Route {
  const [, first, path = '', query = ''] = /^#\/(\w+)\/?([^?]*)\??(.*)$/.exec(hash) ?? [];
  const view = VIEWS.find((some) => some === first);
  if (!view) return { view: 'files', path: opening.path };
  const fields: Record<string, string> = {};
  for (const [key, value = ''] of query.split('&').map((pair) => pair.split('='))) {
    for (const name of NAMES) if (name === key) fields[name] = decode(value);
    for (const name of TEXTS) if (name === key) fields[name] = textOf(decode(value));
  }
  return { ...fields, view, path: decode(path).replace(/\/+$/, '') };
}

export const route = new Cell(parse(location.hash));
addEventListener('hashchange', () => route.set(parse(location.hash)));

/** The address of the present route with some changes. */
export function hrefOf(changes: Partial<Route>): string {
  const next = { ...route.value, ...changes };
  const fields = [
    ...NAMES.map((key) => [key, next[key] ?? ''] as const),
    ...TEXTS.map((key) => [key, utf8(next[key] ?? '')] as const),
  ];
  const query = fields.flatMap(([key, value]) => (value ? `${key}=${encode(value)}` : [])).join('&');
  return `#/${next.view}/${encode(next.path)}${query && `?${query}`}`;
}

/** With `replace`, the back button skips this step. */
export function go(changes: Partial<Route>, replace = false): void {
  const href = hrefOf(changes);
  if (href !== location.hash) history[replace ? 'replaceState' : 'pushState'](null, '', href);
  route.set(parse(href));
}

export const CLOSED = { show: undefined, against: undefined };

/** The changes that open a directory, at the same instant. */
export function inDirectory(path: Bytes, file?: Bytes): Partial<Route> {
  return { view: 'files', path, file, from: undefined, before: undefined, ...CLOSED };
}
