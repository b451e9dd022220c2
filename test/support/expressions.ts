// Random expressions, each with a predicate that shares no code with the query engine.
import fc from 'fast-check';
import picomatch from 'picomatch';

/** What a plain walk sees of one name. Times are in seconds. */
export interface Walked {
  path: string;
  type: string;
  size: number;
  links: number;
  uid: number;
  gid: number;
  atime: number;
  mtime: number;
  state: string | undefined;
  attributes: Record<string, string>;
}

export interface Case {
  text: string;
  test: (file: Walked, nowSeconds: number) => boolean;
}

export const DIRECTORIES = ['a', 'a/b', 'a/b/c', 'video', 'video/raw', 'ünï code', "it's"];
export const NAMES = ['x.txt', 'y.txt', 'clip.mp4', '.hidden', 'ab', 'é.mp4', 'a[1]', '100%', '😀.txt'];
export const SIZES = [0, 1, 999, 1000, 1024, 4096, 70_000];
export const TAGS = ['red', 'green', 'blue'];
export const DAY = 86_400;

const literal = (text: string) => `'${text.replaceAll("'", "''")}'`;
const nameOf = (file: Walked) => file.path.split('/').at(-1)!;
const pick = <T>(values: readonly T[]) => fc.constantFrom(...values);

const COMPARISONS: [string, (a: number, b: number) => boolean][] = [
  ['=', (a, b) => a === b],
  ['!=', (a, b) => a !== b],
  ['<', (a, b) => a < b],
  ['<=', (a, b) => a <= b],
  ['>', (a, b) => a > b],
  ['>=', (a, b) => a >= b],
];

function numeric(field: string, values: [string, number][], read: (file: Walked, now: number) => number) {
  return fc.tuple(pick(COMPARISONS), pick(values)).map(([[operator, compare], [text, value]]): Case => ({
    text: `${field} ${operator} ${text}`,
    test: (file, now) => !Number.isNaN(read(file, now)) && compare(read(file, now), value),
  }));
}

function equality(field: string, values: string[], read: (file: Walked) => string | undefined) {
  return fc.tuple(fc.boolean(), pick(values)).map(([equal, value]): Case => ({
    text: `${field} ${equal ? '=' : '!='} ${literal(value)}`,
    test: (file) => read(file) !== undefined && (read(file) === value) === equal,
  }));
}

function globbed(field: string, globs: string[], read: (file: Walked) => string) {
  return fc.tuple(fc.boolean(), pick(globs)).map(([wanted, glob]): Case => {
    const matches = picomatch(glob.replace(/\*\*$/, '**/*'), { dot: true });
    return { text: `${field} ${wanted ? '~' : '!~'} ${literal(glob)}`, test: (file) => matches(read(file)) === wanted };
  });
}

const plain = (numbers: number[]) => numbers.map((number): [string, number] => [String(number), number]);
const AGES: [string, number][] = [
  ['36h', 1.5 * DAY],
  ['4.5 days', 4.5 * DAY],
  ['180H', 7.5 * DAY],
];

function conditions(nowSeconds: number): fc.Arbitrary<Case> {
  const dates = [2, 5].map((days): [string, number] => {
    const seconds = nowSeconds - days * DAY;
    return [new Date(seconds * 1000).toISOString(), seconds];
  });
  const tagsOf = (file: Walked) => file.attributes['user.tags']?.split(',');
  return fc.oneof(
    numeric('size', [...plain(SIZES), ['1kB', 1000], ['1 KiB', 1024], ['4k', 4096]], (file) => file.size),
    numeric('links', plain([1, 2]), (file) => file.links),
    numeric('owner', [...plain([1000, 1001]), ['root', 0]], (file) => file.uid),
    numeric('group', plain([0, 100]), (file) => file.gid),
    numeric('last_access', AGES, (file, now) => now - file.atime),
    numeric('last_modified', AGES, (file, now) => now - file.mtime),
    numeric('mtime', dates, (file) => file.mtime),
    numeric('atime', dates, (file) => file.atime),
    numeric('copies', plain([0, 1]), ({ state, size }) => (state ? Number(state !== 'resident' && size > 0) : NaN)),
    numeric('user.n', plain([-1, 0, 2.5, 7]), (file) => Number(file.attributes['user.n'])),
    equality('type', ['file', 'directory', 'symlink', 'special'], (file) => file.type),
    equality('state', ['resident', 'archived', 'released', 'partial'], (file) => file.state),
    equality('name', [...NAMES, 'b'], nameOf),
    equality('path', ['a/x.txt', 'video', "it's/ab"], (file) => file.path),
    equality('user.colour', TAGS, (file) => file.attributes['user.colour']),
    globbed('name', ['*.txt', '*.{mp4,txt}', '[xy].*', '.*', 'a?', '*', 'é*', 'a\\[1\\]', '*%'], nameOf),
    globbed('path', ['video/**', '**/*.mp4', 'a/*', 'a/**/x.txt', '*/b/**', '{a,video}/*.txt', 'ü*/*'], (f) => f.path),
    pick(['user.n', 'user.tags']).map((name): Case => ({
      text: `has ${name}`,
      test: (file) => name in file.attributes,
    })),
    fc.subarray(TAGS, { minLength: 1 }).chain((tags) =>
      pick<Case>([
        { text: `user.tags contains (${tags})`, test: (file) => tags.every((tag) => tagsOf(file)?.includes(tag)) },
        { text: `user.tags intersects '${tags}'`, test: (file) => tags.some((tag) => tagsOf(file)?.includes(tag)) },
        { text: `user.tags within (${tags})`, test: (file) => !!tagsOf(file)?.every((tag) => tags.includes(tag)) },
        { text: `user.colour in (${tags})`, test: (file) => tags.includes(file.attributes['user.colour']!) },
      ]),
    ),
  );
}

/** `user.n` must be indexed as a number. File times should lie whole days before `nowSeconds`, or be recent. */
export function expressions(nowSeconds: number): fc.Arbitrary<Case> {
  const leaf = conditions(nowSeconds);
  return fc.letrec<{ any: Case }>((tie) => ({
    any: fc.oneof(
      { maxDepth: 3 },
      leaf,
      tie('any').map(({ text, test }): Case => ({ text: `not (${text})`, test: (...args) => !test(...args) })),
      ...(['and', 'or'] as const).map((word) =>
        fc.array(tie('any'), { minLength: 2, maxLength: 3 }).map((terms): Case => ({
          text: terms.map(({ text }) => `(${text})`).join(` ${word} `),
          test: (...args) => terms[word === 'and' ? 'every' : 'some'](({ test }) => test(...args)),
        })),
      ),
    ),
  })).any;
}

/** Files for those expressions to tell apart. */
export const randomFiles = fc.uniqueArray(
  fc.record({
    path: fc.tuple(pick(['', ...DIRECTORIES]), pick(NAMES)).map((names) => names.filter(Boolean).join('/')),
    size: pick(SIZES),
    uid: pick([0, 1000, 1001]),
    gid: pick([0, 100]),
    accessDays: fc.nat(9),
    modifiedDays: fc.nat(9),
    state: pick(['resident', 'archived', 'released']),
    attributes: fc.record(
      {
        'user.n': pick(['-1', '0', '2.5', '7.0', '1e3', 'cloudy']),
        'user.colour': pick(TAGS),
        'user.tags': fc.subarray(TAGS, { minLength: 1 }).map(String),
      },
      { requiredKeys: [] },
    ),
  }),
  { minLength: 35, maxLength: 45, selector: ({ path }) => path },
);
