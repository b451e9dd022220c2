// Reads and writes sizes and durations.
import { itemAt } from '../assert.js';
import { UsageError } from '../errors.js';

const QUANTITY = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/;
const PREFIXES = 'kmgtp';

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const YEAR = 365 * DAY;
/** A duration has no start, so a month and a year have fixed lengths. */
const DURATION_UNITS: readonly (readonly [ms: number, names: readonly string[]])[] = [
  [YEAR, ['y', 'yr', 'yrs', 'year', 'years']],
  [30 * DAY, ['mo', 'mos', 'mon', 'month', 'months']],
  [7 * DAY, ['w', 'wk', 'wks', 'week', 'weeks']],
  [DAY, ['d', 'day', 'days']],
  [HOUR, ['h', 'hr', 'hrs', 'hour', 'hours']],
  [MINUTE, ['m', 'min', 'mins', 'minute', 'minutes']],
  [SECOND, ['s', 'sec', 'secs', 'second', 'seconds']],
  [1, ['ms', 'msec', 'millisecond', 'milliseconds']],
];
const DURATION_PART = /(?:(\d+(?:\.\d+)?|\.\d+)[\s-]*|(?:an?|one)[\s-]+)([a-z]+)(?:,?[\s-]*(?:and[\s-]+)?(?=.)|$)/giy;
const ISO_DURATION = /^P(?=.)((?:[\d.]+[YMWD])*)(?:T((?:[\d.]+[HMS])+))?$/i;

function quantity(text: string): { amount: number; unit: string } | undefined {
  const match = text.length <= 64 ? QUANTITY.exec(text.trim().toLowerCase()) : null;
  return match ? { amount: Number(match[1]), unit: itemAt(match, 2) } : undefined;
}

/** `MB` is a power of 1000; `MiB` and a bare `M` are powers of 1024. Letter case does not matter. */
export function trySize(text: string): number | undefined {
  const { amount = NaN, unit = '' } = quantity(text) ?? {};
  const match = /^(?:([kmgtp])(b|ib|i|)|b?)$/.exec(unit);
  if (!match) return undefined;
  const bytes = Math.round(
    amount * (match[1] ? (match[2] === 'b' ? 1000 : 1024) ** (PREFIXES.indexOf(match[1]) + 1) : 1),
  );
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

export function parseSize(text: string): number {
  const bytes = trySize(text);
  if (bytes === undefined)
    throw new UsageError(`${JSON.stringify(text)} is not a size. Write it like 512MiB or 1.5 TB.`);
  return bytes;
}

/** ISO 8601 tells months from minutes by the side of the T on which they stand. */
function fromIsoDuration(text: string): string {
  const [matched, days = '', time = ''] = ISO_DURATION.exec(text) ?? [];
  return matched ? days.replace(/m/i, 'mo') + time.replace(/m/i, 'min') : text;
}

/** Each unit must be smaller than the one before. In `1y 6m` and `2d 6M` the m may stand for months, so they fail. */
function sumOfParts(text: string): number | undefined {
  let [ms, end, previous] = [0, 0, Infinity];
  for (const [part, amount = '1', name = ''] of text.matchAll(DURATION_PART)) {
    const [unit] = DURATION_UNITS.find(([, names]) => names.includes(name.toLowerCase())) ?? [];
    const unclear = end > 0 && ((name === 'm' && previous === YEAR) || (name === 'M' && previous !== HOUR));
    if (unit === undefined || unit >= previous || unclear) return undefined;
    [ms, end, previous] = [ms + Number(amount) * unit, end + part.length, unit];
  }
  return end > 0 && end === text.length ? ms : undefined;
}

/** In milliseconds. Only zero may go without a unit. */
export function tryDuration(text: string): number | undefined {
  const single = quantity(text);
  if (single?.amount === 0 && single.unit === '') return 0;
  const ms = text.length <= 64 ? sumOfParts(fromIsoDuration(text.trim())) : undefined;
  return ms !== undefined && ms <= Number.MAX_SAFE_INTEGER / 1000 ? ms : undefined;
}

export function parseDuration(text: string): number {
  const ms = tryDuration(text);
  if (ms === undefined)
    throw new UsageError(`${JSON.stringify(text)} is not a duration. Write it like 90s, 1h 30m, 7d or 6mo.`);
  return ms;
}

/** A capital M is read as minutes, but many programs take it for months. For such a duration, says what to write. */
export function ambiguityOf(text: string): string | undefined {
  const parsed = quantity(text.replace(/(?<=\d)-/, ''));
  if (parsed?.unit !== 'm' || parsed.amount === 0 || !text.includes('M')) return undefined;
  const { amount } = parsed;
  const days = Number((amount * 30).toFixed(3));
  return `"${text.trim()}" is ambiguous. Write ${amount}m for minutes, or ${days}d for months.`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(PREFIXES.length, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  if (power === 0) return `${Math.round(bytes)} B`;
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${itemAt(PREFIXES, power - 1).toUpperCase()}iB`;
}

export function formatDuration(ms: number): string {
  const [size, [name]] = DURATION_UNITS.slice(3, -1).find(([unit]) => ms >= unit) ?? [SECOND, ['s']];
  return `${Number((ms / size).toFixed(1))}${name}`;
}
