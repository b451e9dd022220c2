// How long the past of each path is kept.
import { UsageError } from '../../base/errors.js';
import { toText, type Bytes } from '../../base/text/names.js';
import { pathGlob, type Pattern } from '../query/language/glob.js';

/** Durations are in milliseconds: 0 for `none`, and Infinity for `forever`. */
export interface RetentionSettings {
  readonly retention: number;
  readonly paths: readonly { readonly path: string; readonly retention: number }[];
}

const NO_WAY_UP = 'It starts at the top of the mount, and cannot hold "..".';
const LITERAL = 'If the character is part of the name, put a backslash before it.';

/** A query takes all of these as plain text. A rule that did so would match nothing, and nobody would notice. */
function flawIn(glob: string): string | undefined {
  if (/\\([\p{L}\p{N}]|$)/u.test(glob.replaceAll('\\\\', '')))
    return 'Names are separated by "/", and not by a backslash.';
  // What is escaped, or in a class, stands for a character of a name.
  let plain = glob.replace(/\\.|\[[!^]?[^/][^\]/]*\]/gsu, 'x');
  if (/(^|[{,])!/.test(plain) && /^[{!]/.test(plain))
    return `A rule cannot be negated with "!". Put a rule for the exception first. ${LITERAL}`;
  if (plain.startsWith('~/'))
    return `It starts at the top of the mount, and "~" is no home directory there. ${LITERAL}`;
  if (/^\s|\s$/.test(plain)) return `It begins or ends with a space. ${LITERAL}`;
  if (plain.includes('[')) return `A "[" is not closed. ${LITERAL}`;
  for (let group; (group = /\{[^{}]*\}/.exec(plain)); plain = plain.replace(group[0], 'x')) {
    const choices = group[0].slice(1, -1).split(',');
    if (choices.length === 1) return `Braces hold choices with commas between them, as in "{a,b}". ${LITERAL}`;
    if (choices.some((choice) => choice !== choice.trim()))
      return `A choice in braces begins or ends with a space. Write "{a,b}". ${LITERAL}`;
    if (choices.some((choice) => choice.split('/').includes('..'))) return NO_WAY_UP;
  }
  if (plain.includes('{')) return `A "{" is not closed. ${LITERAL}`;
  return plain.includes('}') ? `A "}" has no "{" before it. ${LITERAL}` : undefined;
}

/** Throws, naming the cause, unless the glob can match a path. */
export function rulePatterns(glob: string): Pattern[] {
  const names = glob.split('/').filter((name) => name !== '' && name !== '.');
  if (names.length === 0) throw new UsageError('It names no path. Write it like "scratch/**" or "**/*.tmp".');
  const flaw = names.includes('..') ? NO_WAY_UP : flawIn(glob);
  if (flaw) throw new UsageError(flaw);
  return pathGlob(glob);
}

export class Rules {
  /** The horizon stays this far back. All that is kept for less is forgotten file by file. */
  readonly longestMs: number;
  /** The retentions below the longest, ascending. */
  readonly shorterMs: readonly number[];
  readonly #rules: readonly { patterns: readonly Pattern[]; retention: number }[];

  constructor(readonly settings: RetentionSettings) {
    const all = [settings.retention, ...settings.paths.map(({ retention }) => retention)];
    this.longestMs = Math.max(...all);
    this.shorterMs = [...new Set(all)].filter((ms) => ms < this.longestMs).sort((a, b) => a - b);
    this.#rules = settings.paths.map(({ path, retention }) => ({ patterns: rulePatterns(path), retention }));
  }

  /** The first rule that matches the path or a directory above it decides. A path that is not known gets the longest. */
  of(path: Bytes | undefined): number {
    if (path === undefined) return this.longestMs;
    const names = toText(path).split('/');
    const paths = path === '' ? [] : names.map((_, index) => names.slice(0, index + 1).join('/'));
    const rule = this.#rules.find(({ patterns }) =>
      patterns.some((pattern) => paths.some((some) => pattern.matches(some))),
    );
    return (rule ?? this.settings).retention;
  }
}
