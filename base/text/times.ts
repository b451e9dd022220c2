// Reads and writes instants as people spell them.
import { IANAZone } from 'luxon';
import { UsageError } from '../errors.js';
import { isRelative, readDate, timeOfDate, type Spelled } from './dates.js';
import { tryDuration } from './units.js';

const MOST_CHARACTERS = 100;
const ISO = /^(\d{4})-(\d\d)-(\d\d)(?:[t ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(z|utc|[+-]\d\d(?::?[0-5]\d)?)?)?$/i;
const EPOCH = /^@(\d{1,10})(?:\.(\d+))?$/;
const AGO = /^(.+)[- ]ago$/i;
const LAST = /^last[- ](minute|hour|day|week|month|year)$/i;

export function isTimeZone(zone: string): boolean {
  // The usual answer is not worth loading the database of zones for.
  return zone === 'UTC' || IANAZone.isValidZone(zone);
}

/** The `10m` of `10m-ago`. Where a time is wanted, a duration alone means that long ago. */
export function distanceText(text: string): string | undefined {
  const last = LAST.exec(text)?.[1];
  if (last !== undefined) return `1 ${last}`;
  return AGO.exec(text)?.[1] ?? (tryDuration(text) ? text : undefined);
}

/** How far back a relative time such as `10m-ago` lies, in milliseconds. Undefined for any other spelling. */
export function distanceMs(text: string): number | undefined {
  const word = text.toLowerCase();
  if (word === 'now') return 0;
  if (word === 'yesterday') return 86_400_000;
  const amount = distanceText(text);
  return amount === undefined ? undefined : tryDuration(amount);
}

function spelledOut(text: string): Spelled | undefined {
  return text.length <= MOST_CHARACTERS ? readDate(text) : undefined;
}

/** Whether it has the form of a time. The calendar may still lack it. */
export function looksLikeTime(text: string): boolean {
  return distanceMs(text) !== undefined || EPOCH.test(text) || spelledOut(text) !== undefined;
}

/** Whether what it means depends on what the clock says now, as for `10m-ago`, `monday` and `14:00`. */
export function isRelativeTime(spelling: string): boolean {
  const text = spelling.trim();
  const spelled = spelledOut(text);
  return distanceMs(text) !== undefined || (spelled !== undefined && isRelative(spelled));
}

/** Whether it means a time even if a snapshot has that name. A snapshot called `today` or `7d` is the snapshot. */
export function isTimeBeforeName(text: string): boolean {
  return ISO.test(text) || EPOCH.test(text) || AGO.test(text) || /^(now|yesterday)$/i.test(text);
}

function notATime(text: string, examples: string): UsageError {
  return new UsageError(`${JSON.stringify(text.slice(0, 80))} is not a time. Write it like ${examples}.`);
}

function tryStandardTime(text: string, zone: string): number | undefined {
  const epoch = EPOCH.exec(text);
  if (epoch) return Number(epoch[1]) * 1e6 + Number((epoch[2] ?? '').slice(0, 6).padEnd(6, '0'));
  const [iso, year, month, day, hour = 0, minute = 0, second = 0, fraction = '', offset] = ISO.exec(text) ?? [];
  if (!iso) return undefined;
  const date = { year: Number(year), month: Number(month), day: Number(day) };
  const clock = { hour: Number(hour), minute: Number(minute), second: Number(second), fraction };
  return timeOfDate({ ...date, clock, zone: offset }, text, zone, 0);
}

/**
 * Only ISO 8601 and `@SECONDS`. An index holds what this made of each stored value, so what it accepts can never
 * grow.
 */
export function parseStoredTime(spelling: string, zone: string): number {
  const text = spelling.trim();
  const timeUs = text.length <= 64 ? tryStandardTime(text, zone) : undefined;
  if (timeUs === undefined) throw notATime(text, '2026-03-01T14:30, 2026-03-01T14:30:00Z or @1772375400');
  return timeUs;
}

/** Microseconds since 1970. A time without a zone is read in `zone`. */
export function parseTime(spelling: string, zone: string, nowUs: number): number {
  const text = spelling.trim();
  if (text.length <= MOST_CHARACTERS) {
    const distance = distanceMs(text);
    if (distance !== undefined) return nowUs - Math.round(distance * 1000);
    const standardUs = tryStandardTime(text, zone);
    if (standardUs !== undefined) return standardUs;
    const spelled = readDate(text);
    if (spelled) return timeOfDate(spelled, text, zone, nowUs);
  }
  throw notATime(text, '2026-03-01T14:30, 2026-03-01T14:30:00Z, @1772375400, 10m-ago or "yesterday 14:00"');
}

/** ISO 8601 in UTC, to the microsecond, so that `parseTime` gives the same instant back. */
export function formatTime(timeUs: number): string {
  const seconds = Math.floor(timeUs / 1e6);
  return `${new Date(seconds * 1000).toISOString().slice(0, -5)}.${String(timeUs - seconds * 1e6).padStart(6, '0')}Z`;
}
