// The attribute type for times.
import { UsageError } from '../../../base/errors.js';
import { distanceMs, parseTime } from '../../../base/text/times.js';
import { quoted } from '../language/mistakes.js';
import { ORDERING_NAMES, type Ordering } from '../sql.js';
import type { KeyKind } from './kind.js';
import { comparedWith, sortedKeys } from './sorted.js';

export const timeKind: KeyKind<number, number | string> = {
  name: 'time',
  operators: ORDERING_NAMES,
  store: sortedKeys,
  parse(text, zone) {
    if (distanceMs(text.trim()) !== undefined) throw new UsageError(`${quoted(text)} is not a fixed time.`);
    return parseTime(text, zone, 0);
  },
  keys: (timeUs) => [timeUs],
  predicate: (operator, operand, { zone, nowUs }) =>
    comparedWith(operator as Ordering, parseTime(operand, zone, nowUs)),
};
