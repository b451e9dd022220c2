// An ordinary user's search. It walks what they can list and asks no index, so that neither its matches, their order
// nor its length depend on a file that is hidden from them.
import { Failure } from '../../base/errors.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import type { Rights } from '../access/rights.js';
import { entering, type Scope } from '../access/scope.js';
import { walk } from '../view.js';
import { conditionsOf, holds, type Expression } from './conditions/condition.js';
import type { Instant, Subject } from './instant.js';

const PAGE = 128;
/** Of the characters that globs may compare for one file, which is a step that cannot be cut short. */
const MOST_COMPARISONS = 4e7;
const MOST_ALTERNATIVES = 64;

/** Where a user searches, and with what rights. */
export interface Walker {
  readonly scope: Scope;
  readonly rights: Rights;
  readonly path: Bytes;
  readonly where: string;
}

/** At most how many characters the globs of an expression have, once their braces are expanded. */
function globLength(where: string): number {
  if (!where.includes('~')) return 0;
  return where.length * (where.includes('{') ? Math.min(MOST_ALTERNATIVES, 2 ** (where.split(',').length - 1)) : 1);
}

export async function* searchByWalking(
  instant: Instant,
  { scope, rights, path: named, where }: Walker,
  expression: Expression,
  { nowUs, signal }: { nowUs: number; signal: AbortSignal | undefined },
): AsyncGenerator<Subject[]> {
  const attributes = [...new Set(conditionsOf(expression).flatMap(({ attribute }) => attribute ?? []))];
  const longestText = MOST_COMPARISONS / globLength(where);
  const top = splitPath(named).join('/');
  let page: Subject[] = [];
  for (const { path, inode } of walk(instant.view, rights.require(top), top, entering(rights))) {
    const subject = instant.subjectAt(inode, path);
    if ([path, ...attributes.map((name) => subject.attribute(name) ?? '')].some(({ length }) => length > longestText)) {
      throw new Failure(`The globs are too long for a user to match against ${display(path)}. Use shorter ones.`);
    }
    if (path !== '' && holds(expression, subject, nowUs) && page.push(subject) === PAGE) {
      yield page;
      page = [];
    }
    if (scope.isDue()) await instant.breathe(signal);
  }
  if (page.length > 0) yield page;
}
