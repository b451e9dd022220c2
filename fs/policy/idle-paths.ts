// Finds the paths in a rule's condition that no file matches, and says what was probably meant.
import { directoryOf, fromText, isWithin, joinPath, splitPath, toText } from '../../base/text/names.js';
import { composed } from '../../base/text/spellings.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, ROOT_INO } from '../inode.js';
import { compileFor, parseExpression } from '../query/conditions/compile.js';
import { Instant } from '../query/instant.js';
import { pathGlob } from '../query/language/glob.js';
import type { Syntax } from '../query/language/parser.js';
import { search } from '../query/search.js';
import { isSpecialName } from '../special/names.js';
import type { Entry } from '../tables/entries.js';
import { entriesOf, resolvePath, type View } from '../view.js';

interface PathTest {
  readonly operator: '=' | '~';
  readonly text: string;
}

/** Of a directory's names, so many are compared with one that it lacks. */
const MOST_COMPARED = 10_000;

/** A negated one counts too: an exception that matches nothing protects nothing. */
function pathTests(syntax: Syntax): PathTest[] {
  if (syntax.kind === 'not') return pathTests(syntax.term);
  if ('terms' in syntax) return syntax.terms.flatMap(pathTests);
  if (syntax.kind !== 'comparison' || syntax.field.text.toLowerCase() !== 'path') return [];
  return [{ operator: syntax.operator.text.endsWith('~') ? '~' : '=', text: syntax.value.text }];
}

function written({ operator, text }: PathTest): string {
  return `path ${operator} '${text.replaceAll("'", "''")}'`;
}

/** The path with each name as the tree has it, as far as the two differ only in letter case. */
function inStoredCase(view: View, path: string): string {
  const folded = (name: string): string => composed(name).toLowerCase();
  let [dir, stored]: [number | undefined, string] = [ROOT_INO, ''];
  for (const name of splitPath(path)) {
    let found: Entry | undefined = dir === undefined ? undefined : view.lookup(dir, fromText(name));
    let left = MOST_COMPARED;
    for (const entry of dir === undefined || found ? [] : entriesOf(view, dir)) {
      if (folded(toText(entry.name)) === folded(name)) found = entry;
      if (found || --left === 0) break;
    }
    [dir, stored] = [found?.ino, joinPath(stored, found ? toText(found.name) : name)];
  }
  return stored;
}

/** Other tests that the writer may have had in mind, each with the rule that was missed. */
function guesses(view: View, { operator, text }: PathTest, mountpoint: string | undefined): [string, PathTest][] {
  const path = splitPath(text).join('/');
  const mount = splitPath(mountpoint ?? '').join('/');
  const inMount = mount !== '' && isWithin(path, mount) ? path.slice(mount.length + 1) : path;
  return [
    ["Paths start at the mount's root.", { operator, text: inMount }],
    ['Names are separated by "/".', { operator, text: path.replaceAll('\\', '/') }],
    ['Only ~ takes wildcards.', { operator: '~', text: path }],
    ['Letter case counts.', { operator, text: inStoredCase(view, path) }],
    [
      'Rules apply to files, and only ** reaches into directories.',
      { operator: '~', text: `${path.replace(/\/\*$/, '')}/**` },
    ],
    ['Only ** reaches into directories.', { operator: '~', text: `**/${path}` }],
  ];
}

/** Why it finds nothing, if no guess does either. */
function causeOf(view: View, { operator, text }: PathTest): string {
  const names = splitPath(text);
  if (names.includes('..')) return 'None ever can: no path holds "..".';
  if (isSpecialName(names[0] ?? '')) return `None ever can: rules do not look into ${names[0]}.`;
  const bases = operator === '=' ? [directoryOf(text)] : pathGlob(text).map(({ base }) => base);
  const missing = bases.filter(
    (base) => !isDirectory(resolvePath(view, fromText(inStoredCase(view, base))) ?? { mode: 0 }),
  );
  if (missing.length < bases.length) return '';
  return `There is no directory ${missing.join(' or ')}${/^[/~]/.test(text) ? ", counting from the mount's root" : ''}.`;
}

/** For each condition, a sentence on each of its paths that no regular file has now. */
export async function idlePaths(
  fs: FileSystem,
  conditions: readonly string[],
  mountpoint: string | undefined,
  signal?: AbortSignal,
): Promise<string[][]> {
  const tests = conditions.map((where) => pathTests(parseExpression(where)));
  if (tests.flat().length === 0) return tests.map(() => []);
  const instant = await Instant.open(fs);
  const answers = new Map<string, boolean>();
  const matchesAny = async (test: PathTest): Promise<boolean> => {
    const where = `type = file and ${written(test)}`;
    if (answers.has(where)) return answers.get(where) === true;
    // A guess can be no valid glob, or be past the limit of an expression.
    const expression = await compileFor(fs, where).catch(() => undefined);
    const pages = expression && search(instant, expression, { signal });
    const matches = (await pages?.next())?.done === false;
    await pages?.return(undefined);
    answers.set(where, matches);
    return matches;
  };
  const remarkOn = async (test: PathTest): Promise<string[]> => {
    if (await matchesAny(test)) return [];
    const fact = `No file matches ${written(test)}.`;
    for (const [rule, guess] of guesses(instant.view, test, mountpoint)) {
      if (await matchesAny(guess)) return [`${fact} ${rule} Did you mean ${written(guess)}?`];
    }
    return [`${fact} ${causeOf(instant.view, test)}`.trimEnd()];
  };
  try {
    const remarks: string[][] = [];
    for (const some of tests) {
      const lines: string[] = [];
      for (const test of some) lines.push(...(await remarkOn(test)));
      remarks.push([...new Set(lines)]);
    }
    return remarks;
  } finally {
    instant.close();
  }
}
