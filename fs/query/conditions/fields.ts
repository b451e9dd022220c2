// What each built-in field means. A file that lacks a field passes no comparison of it, not even "!=".
import { UsageError } from '../../../base/errors.js';
import { microsecondsOf, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, typeName } from '../../inode.js';
import { microsecondsIn } from '../../tables/inode-rows.js';
import { FOREVER } from '../../tables/schema.js';
import { fromText, splitPath, toText } from '../../../base/text/names.js';
import { composed, steadyRuns } from '../../../base/text/spellings.js';
import { looksLikeTime, parseTime } from '../../../base/text/times.js';
import { parseSize, tryDuration } from '../../../base/text/units.js';
import { STATES, type FileState, type State } from '../../tiering/state.js';
import { findAccount, type AccountDatabase } from './accounts.js';
import { oneOf, type Condition, type Context } from './condition.js';
import type { Subject } from '../instant.js';
import { pathGlob, textGlob, type Pattern } from '../language/glob.js';
import { quoted, suggestion } from '../language/mistakes.js';
import type { Token } from '../language/tokens.js';
import { atSpelling, lookup, named, onCartridge, onDisk, scan, shortOfCopies, union, type Source } from '../sources.js';
import { ORDERING_NAMES, ORDERINGS, sql, type Ordering } from '../sql.js';

export type Meaning = Omit<Condition, 'kind'>;

export interface Field {
  readonly operators: readonly string[];
  /** Throws a UsageError if the value does not suit the field. */
  bind(operator: string, value: Token, context: Context): Meaning | Promise<Meaning>;
}

const EQUALITY = ['=', '!='];
export const TEXT_OPERATORS = [...EQUALITY, '~', '!~'];
const MIRRORED: Record<Ordering, Ordering> = { '=': '=', '!=': '!=', '<': '>', '<=': '>=', '>': '<', '>=': '<=' };
const SOURCE_OF_STATE: Partial<Record<State, Source>> = {
  resident: shortOfCopies(1),
  lost: shortOfCopies(1),
  partial: onDisk,
};

function parseCount(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new UsageError(`${quoted(text)} is not a whole number.`);
  return Number(text);
}

function compared(column: string, read: (subject: Subject) => number, operator: string, bound: number): Meaning {
  return {
    test: (subject) => ORDERINGS[operator as Ordering](read(subject), bound),
    filter: () => sql(`${column} ${operator} ?`, bound),
  };
}

function inodeNumber(column: 'size' | 'nlink', parse: (text: string) => number): Field {
  return {
    operators: ORDERING_NAMES,
    bind: (operator, { text }) => compared(column, ({ inode }) => inode[column], operator, parse(text)),
  };
}

function account(column: 'uid' | 'gid', database: AccountDatabase): Field {
  return {
    operators: ORDERING_NAMES,
    async bind(operator, { text }) {
      const id = /^\d+$/.test(text) ? parseCount(text) : (await findAccount(database, text))?.id;
      if (id === undefined) throw new UsageError(`There is no ${column === 'uid' ? 'user' : 'group'} ${quoted(text)}.`);
      return compared(column, ({ inode }) => inode[column], operator, id);
    },
  };
}

/** Compared with a duration it is an age, and with a time a time. */
function time(column: 'atime' | 'mtime' | 'ctime'): Field {
  const read = (subject: Subject): number =>
    column === 'atime' ? subject.accessUs : microsecondsOf(subject.inode[column]);
  const stored = microsecondsIn(column);
  const shownAt = (timeUs: number): string =>
    column === 'atime' && timeUs === FOREVER ? `iif(read_us, read_us, ${stored})` : stored;
  return {
    operators: ORDERING_NAMES,
    bind(operator, { text }, { zone, nowUs }) {
      const ageMs = tryDuration(text);
      if (ageMs === undefined && /^[\d.]+ ?[a-z]*$/i.test(text) && !looksLikeTime(text)) {
        throw new UsageError(`${quoted(text)} is not an age. Write it like 90s, 10m or 7d.`);
      }
      const ageUs = Math.round((ageMs ?? 0) * 1000);
      const fixedUs = ageMs === undefined ? parseTime(text, zone, nowUs) : undefined;
      const ordering = fixedUs === undefined ? MIRRORED[operator as Ordering] : (operator as Ordering);
      return {
        test: (subject, atUs) => ORDERINGS[ordering](read(subject), fixedUs ?? atUs - ageUs),
        filter: (timeUs, atUs) => sql(`${shownAt(timeUs)} ${ordering} ?`, fixedUs ?? atUs - ageUs),
        ...(fixedUs === undefined && { turnsAtUs: (subject) => read(subject) + ageUs }),
      };
    },
  };
}

/** `meaning` is that of "=" or "~". The opposite can use none of its sources. */
function orOpposite(operator: string, meaning: Meaning): Meaning {
  return operator.startsWith('!') ? { test: (subject, nowUs) => !meaning.test(subject, nowUs) } : meaning;
}

/** Each name is given as its literal runs, which wildcards separate. */
function byNames(names: readonly (readonly string[])[]): Source[] {
  const steady = names.map((parts) => parts.flatMap(steadyRuns));
  return steady.every((parts) => parts.some((part) => part !== '')) ? [union(steady.map(named))] : [];
}

function namesOf(patterns: readonly Pattern[]): (readonly string[])[] {
  return patterns.map(({ nameParts }) => nameParts);
}

const name: Field = {
  operators: TEXT_OPERATORS,
  bind(operator, { text }) {
    if (text.includes('/')) throw new UsageError('A name holds no "/". Did you mean "path"?');
    if (operator.endsWith('=')) {
      const wanted = composed(toText(fromText(text)));
      const test = (subject: Subject): boolean => composed(toText(subject.name)) === wanted;
      return orOpposite(operator, { test, sources: byNames([[wanted]]) });
    }
    const patterns = textGlob(text);
    const test = (subject: Subject): boolean => patterns.some((pattern) => pattern.matches(toText(subject.name)));
    return orOpposite(operator, { test, sources: byNames(namesOf(patterns)) });
  },
};

const path: Field = {
  operators: TEXT_OPERATORS,
  bind(operator, { text }) {
    if (operator.endsWith('=')) {
      const wanted = composed(toText(splitPath(fromText(text)).join('/')));
      const test = (subject: Subject): boolean => composed(toText(subject.path)) === wanted;
      return orOpposite(operator, { test, sources: [atSpelling(wanted, false)] });
    }
    const patterns = pathGlob(text);
    const test = (subject: Subject): boolean => patterns.some((pattern) => pattern.matches(toText(subject.path)));
    const bases = [...new Set(patterns.map(({ base }) => base))];
    const below = bases.includes('') ? [] : [union(bases.map((base) => atSpelling(base, true)))];
    return orOpposite(operator, { test, sources: [...below, ...byNames(namesOf(patterns))] });
  },
};

const type: Field = {
  operators: EQUALITY,
  bind(operator, value) {
    const wanted = oneOf(value, ['file', 'directory', 'symlink', 'special'], 'a type');
    const listed = [S_IFREG, S_IFDIR, S_IFLNK].filter((bits) => wanted === 'special' || typeName(bits) === wanted);
    const among = (wanted === 'special') === (operator === '=') ? 'NOT IN' : 'IN';
    return {
      test: ({ inode }) => (typeName(inode.mode) === wanted) === (operator === '='),
      filter: () => sql(`mode & ${S_IFMT} ${among} (${listed.join()})`),
    };
  },
};

function ofState(test: (state: FileState, subject: Subject) => boolean, source?: Source | false): Meaning {
  return {
    test: (subject) => subject.state !== undefined && test(subject.state, subject),
    sources: source ? [source] : [],
    dear: true,
  };
}

const state: Field = {
  operators: EQUALITY,
  bind(operator, value) {
    const [wanted, equal] = [oneOf(value, STATES, 'a state'), operator === '='];
    return ofState((found) => (found.state === wanted) === equal, equal && SOURCE_OF_STATE[wanted]);
  },
};

const copies: Field = {
  operators: ORDERING_NAMES,
  bind(operator, { text }) {
    const bound = parseCount(text);
    const withoutData = scan('inodes', sql(`data_bytes = 0 AND mode & ${S_IFMT} = ${S_IFREG}`));
    const fewer = ['<', '<=', '='].includes(operator);
    const source = fewer && union([shortOfCopies(operator === '<' ? bound : bound + 1), withoutData]);
    return ofState((found) => ORDERINGS[operator as Ordering](found.copies, bound), source);
  },
};

const online: Field = {
  operators: ORDERING_NAMES,
  bind(operator, { text }) {
    const bound = parseSize(text);
    return ofState(({ onlineBytes }) => ORDERINGS[operator as Ordering](onlineBytes, bound));
  },
};

const pool: Field = {
  operators: EQUALITY,
  bind(operator, { text }, { pools }) {
    if (pools?.includes(text) === false)
      throw new UsageError(`There is no pool ${quoted(text)}. ${suggestion(text, pools)}`);
    return ofState(({ cartridges }, { instant }) => {
      const isIn = cartridges.some((label) => instant.fs.hsm.libraries.find(label)?.pool === text);
      return isIn === (operator === '=');
    });
  },
};

const tape: Field = {
  operators: EQUALITY,
  bind: (operator, { text }) =>
    ofState(
      ({ cartridges }) => cartridges.includes(text) === (operator === '='),
      operator === '=' && onCartridge(text),
    ),
};

export const FIELDS: Readonly<Record<string, Field>> = {
  path,
  name,
  type,
  size: inodeNumber('size', parseSize),
  links: inodeNumber('nlink', parseCount),
  owner: account('uid', 'passwd'),
  group: account('gid', 'group'),
  state,
  copies,
  online,
  pool,
  tape,
  last_access: time('atime'),
  last_modified: time('mtime'),
  last_change: time('ctime'),
  atime: time('atime'),
  mtime: time('mtime'),
  ctime: time('ctime'),
};

/** The words that are a condition on their own. */
export const FLAGS: Readonly<Record<string, Meaning>> = {
  pinned: { test: ({ pinned }) => pinned, sources: [lookup(sql('SELECT ino FROM pins'))], dear: true },
  true: { test: () => true },
  false: { test: () => false, sources: [union([])] },
};
