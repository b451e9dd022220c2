// Globs are matched here rather than as regular expressions, whose backtracking lets a pattern such as
// *a*a*a*a*a*b stall the daemon on one long name. This takes at most pattern × text steps.
import { itemAt, lastOf, must } from '../../../base/assert.js';
import { UsageError } from '../../../base/errors.js';
import { composed } from '../../../base/text/spellings.js';

const ANY = Symbol('any run of items');
const MOST_ALTERNATIVES = 64;

type Piece = typeof ANY | string | ((character: string) => boolean);
type Segment = typeof ANY | readonly Piece[];

/** One alternative of a glob, after its braces are expanded. */
export interface Pattern {
  matches(text: string): boolean;
  /** The directories before the first wildcard. */
  readonly base: string;
  /** The literal runs of the last name, which any wildcard separates. */
  readonly nameParts: readonly string[];
}

/** On a mismatch only the latest wildcard takes one more item; earlier ones never need to. */
function matchesAll<Part, Item>(
  parts: readonly (typeof ANY | Part)[],
  items: readonly Item[],
  fits: (part: Part, item: Item) => boolean,
): boolean {
  let [part, item, retryPart, retryItem] = [0, 0, -1, 0];
  while (item < items.length) {
    const wanted = parts[part];
    if (wanted === ANY) [retryPart, retryItem] = [++part, item];
    else if (wanted !== undefined && fits(wanted, itemAt(items, item))) [part, item] = [part + 1, item + 1];
    else if (retryPart >= 0) [part, item] = [retryPart, ++retryItem];
    else return false;
  }
  while (parts[part] === ANY) part++;
  return part === parts.length;
}

function matchesName(pieces: readonly Piece[], name: string): boolean {
  return matchesAll<Exclude<Piece, typeof ANY>, string>(pieces, [...name], (piece, character) =>
    typeof piece === 'string' ? piece === character : piece(character),
  );
}

function codeOf(character: string): number {
  return must(character.codePointAt(0), 'a character is not empty');
}

function characterClass(body: string, negated: boolean): Piece {
  const ranges = [...body.matchAll(/(.)(?:-(.))?/gsu)].map(([, low = '', high = low]) => ({
    low: codeOf(low),
    high: codeOf(high),
  }));
  return (character) => {
    const code = codeOf(character);
    return ranges.some(({ low, high }) => code >= low && code <= high) !== negated;
  };
}

function piecesOf(glob: string): Piece[] {
  return [...glob.matchAll(/\\(.)|\[([!^]?)(.[^\]]*)\]|./gsu)].map(([whole, escaped, negation, body]) => {
    if (body !== undefined) return characterClass(body, negation !== '');
    return escaped ?? (whole === '*' ? ANY : whole === '?' ? (): boolean => true : whole);
  });
}

function expandBraces(glob: string): string[] {
  const [finished, pending] = [[] as string[], [glob]];
  for (let text = pending.pop(); text !== undefined; text = pending.pop()) {
    const group = [...text.matchAll(/\\.|\{([^{},]*,[^{}]*)\}/gs)].find((match) => match[1] !== undefined);
    if (group) {
      const [before, after] = [text.slice(0, group.index), text.slice(group.index + group[0].length)];
      for (const choice of itemAt(group, 1).split(',')) pending.push(before + choice + after);
    } else {
      finished.push(text);
    }
    if (finished.length + pending.length > MOST_ALTERNATIVES) {
      throw new UsageError(`The braces of a glob give at most ${MOST_ALTERNATIVES} alternatives.`);
    }
  }
  return finished;
}

function literalRuns(segment: Segment): string[] {
  const runs = [''];
  for (const piece of segment === ANY ? [ANY] : segment) {
    if (typeof piece === 'string') runs[runs.length - 1] += piece;
    else runs.push('');
  }
  return runs;
}

/** A text matches if it does as it is written, or once both sides are composed. */
function inAnySpelling(glob: string, compile: (alternative: string) => Pattern): Pattern[] {
  return [...new Set([glob, composed(glob)].flatMap(expandBraces))].map(compile).map((pattern) => ({
    ...pattern,
    matches(text) {
      if (pattern.matches(text)) return true;
      const other = composed(text);
      return other !== text && pattern.matches(other);
    },
  }));
}

/** For a name or an attribute's value, in which a slash is a character like any other. */
export function textGlob(glob: string): Pattern[] {
  return inAnySpelling(glob, (alternative) => {
    const pieces = piecesOf(alternative);
    return { matches: (text) => matchesName(pieces, text), base: '', nameParts: literalRuns(pieces) };
  });
}

/** `**` as a whole name stands for any number of directories, and at the end for everything below. */
export function pathGlob(glob: string): Pattern[] {
  return inAnySpelling(glob, (alternative) => {
    const names = alternative.split('/').filter((name) => name !== '' && name !== '.');
    const segments = names.map((name): Segment => (name === '**' ? ANY : piecesOf(name)));
    if (segments.length === 0 || segments.at(-1) === ANY) segments.push(segments.length === 0 ? [] : [ANY]);
    const runs = segments.map(literalRuns);
    const wild = runs.findIndex((parts) => parts.length > 1);
    return {
      matches: (path) => matchesAll<readonly Piece[], string>(segments, path.split('/'), matchesName),
      base: runs.slice(0, wild).join('/'),
      nameParts: lastOf(runs),
    };
  });
}
