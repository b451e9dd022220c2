// Reads and writes sizes and durations.
import { itemAt } from '../assert.js';
import { UsageError } from '../errors.js';

const QUANTITY = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/;
const PREFIXES = 'kmgtp';

const SECOND = 1000;
const DAY = 86_400 * SECOND;
const DURATION_UNITS: readonly (readonly [ms: number, names: readonly string[]])[] = [
  [365 * DAY, ['y', 'year', 'years']],
  [7 * DAY, ['w', 'week', 'weeks']],
  [DAY, ['d', 'day', 'days']],
  [3600 * SECOND, ['h', 'hr', 'hour', 'hours']],
  [60 * SECOND, ['m', 'min', 'minute', 'minutes']],
  [SECOND, ['s', 'sec', 'second', 'seconds']],
  [1, ['ms']],
];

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

/** In milliseconds. Only zero may go without a unit. */
export function tryDuration(text: string): number | undefined {
  const parsed = quantity(text);
  if (parsed?.amount === 0 && parsed.unit === '') return 0;
  const unit = DURATION_UNITS.find(([, names]) => names.includes(parsed?.unit ?? ''));
  const ms = parsed && unit && parsed.amount * unit[0];
  return ms !== undefined && ms <= Number.MAX_SAFE_INTEGER / 1000 ? ms : undefined;
}

export function parseDuration(text: string): number {
  const ms = tryDuration(text);
  if (ms === undefined)
    throw new UsageError(`${JSON.stringify(text)} is not a duration. Write it like 90s, 10m or 7d.`);
  return ms;
}

/** A capital M is read as minutes, but many programs take it for months. For such a duration, says what to write. */
export function ambiguityOf(text: string): string | undefined {
  const parsed = quantity(text);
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
  const [size, [name]] = DURATION_UNITS.slice(2, -1).find(([unit]) => ms >= unit) ?? [SECOND, ['s']];
  return `${Number((ms / size).toFixed(1))}${name}`;
}
