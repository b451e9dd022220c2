// The attribute type for times.
import { UsageError } from '../../../base/errors.js';
import { isRelativeTime, parseStoredTime, parseTime } from '../../../base/text/times.js';
import { quoted } from '../language/mistakes.js';
import { ORDERING_NAMES, type Ordering } from '../sql.js';
import type { KeyKind } from './kind.js';
import { comparedWith, sortedKeys } from './sorted.js';

export const timeKind: KeyKind<number, number | string> = {
  name: 'time',
  operators: ORDERING_NAMES,
  store: sortedKeys,
  parse(text, zone) {
    if (isRelativeTime(text)) throw new UsageError(`${quoted(text)} is not a fixed time.`);
    return parseStoredTime(text, zone);
  },
  keys: (timeUs) => [timeUs],
  predicate: (operator, operand, { zone, nowUs }) =>
    comparedWith(operator as Ordering, parseTime(operand, zone, nowUs)),
};
