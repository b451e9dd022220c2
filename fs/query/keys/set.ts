// The attribute type for sets of words.
import { UsageError } from '../../../base/errors.js';
import { fromText } from '../../../base/text/names.js';
import type { KeyKind } from './kind.js';
import { searchSorted, sortedKeys } from './sorted.js';

const MOST_MEMBERS = 256;

function parseSet(text: string): string[] {
  const members = new Set(text.split(',').map((member) => fromText(member.trim())));
  members.delete('');
  if (members.size > MOST_MEMBERS) throw new UsageError(`A set has at most ${MOST_MEMBERS} members.`);
  return [...members];
}

/** Words with commas between them. */
export const setKind: KeyKind<readonly string[], number | string> = {
  name: 'set',
  operators: ['contains', 'intersects', 'within'],
  store: sortedKeys,
  parse: parseSet,
  // The empty set lies within every set, so it needs a key to be found by.
  keys: (members) => (members.length > 0 ? members : ['']),
  predicate(operator, operand) {
    const given = parseSet(operand);
    if (given.length === 0) throw new UsageError('Name at least one member of the set.');
    const [test, keys]: [(members: readonly string[]) => boolean, string[]] =
      operator === 'contains'
        ? [(members) => given.every((member) => members.includes(member)), given.slice(0, 1)]
        : operator === 'intersects'
          ? [(members) => given.some((member) => members.includes(member)), given]
          : [(members) => members.every((member) => given.includes(member)), ['', ...given]];
    return { test, search: (index) => keys.flatMap((key) => searchSorted(index, '=', key)) };
  },
};
