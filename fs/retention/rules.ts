// How long the past of each path is kept.
import { UsageError } from '../../base/errors.js';
import { toText, type Bytes } from '../../base/text/names.js';
import { pathGlob, type Pattern } from '../query/language/glob.js';

/** Durations are in milliseconds: 0 for `none`, and Infinity for `forever`. */
export interface RetentionSettings {
  readonly retention: number;
  readonly paths: readonly { readonly path: string; readonly retention: number }[];
}

/** Throws, naming the cause, unless the glob can match a path. */
export function rulePatterns(glob: string): Pattern[] {
  const names = glob.split('/').filter((name) => name !== '' && name !== '.');
  if (names.length === 0) throw new UsageError('It names no path. Write it like "scratch/**" or "**/*.tmp".');
  if (names.includes('..')) throw new UsageError('It starts at the top of the mount, and cannot hold "..".');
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
