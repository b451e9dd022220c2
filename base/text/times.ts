// Reads and writes instants as people spell them.
import { DateTime, IANAZone } from 'luxon';
import { UsageError } from '../errors.js';
import { tryDuration } from './units.js';

const ISO = /^(\d{4}-\d\d-\d\d)(?:[t ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(z|utc|[+-]\d\d(?::?[0-5]\d)?)?)?$/i;
const EPOCH = /^@(\d{1,10})(?:\.(\d+))?$/;
const AGO = /^(.+)[- ]ago$/i;

export function isTimeZone(zone: string): boolean {
  return IANAZone.isValidZone(zone);
}

/** Digits past the microsecond are cut off, never rounded up, so that nothing after the instant is included. */
function microseconds(fraction = ''): number {
  return Number(fraction.slice(0, 6).padEnd(6, '0'));
}

/** The `10m` of `10m-ago`. */
export function distanceText(text: string): string | undefined {
  return AGO.exec(text)?.[1];
}

/** How far back a relative time such as `10m-ago` lies, in milliseconds. Undefined for any other spelling. */
export function distanceMs(text: string): number | undefined {
  const word = text.toLowerCase();
  if (word === 'now') return 0;
  if (word === 'yesterday') return 86_400_000;
  const amount = distanceText(text);
  return amount === undefined ? undefined : tryDuration(amount);
}

function parseIso(text: string, match: RegExpExecArray, zone: string): number {
  const [, date, minute = '00:00', second = '00', fraction, offset] = match;
  const local = `${date}T${minute}:${second}`;
  const suffix = offset?.replace(/^(z|utc)$/i, 'Z') ?? '';
  const time = DateTime.fromISO(local + suffix, { zone });
  if (!time.isValid || Number(suffix.slice(1, 3)) > 23) {
    throw new UsageError(`${JSON.stringify(text)} is not a time that the calendar has.`);
  }
  if (!offset && time.toFormat("yyyy-MM-dd'T'HH:mm:ss") !== local && minute !== '24:00') {
    throw new UsageError(`${text} never happened in ${zone}: the clocks went forward over it.`);
  }
  const readings = offset ? [] : time.getPossibleOffsets().map((reading) => reading.toFormat('ZZ'));
  if (readings.length > 1) {
    throw new UsageError(
      `${text} happened twice in ${zone}, as the clocks went back. Add a zone: ${readings.join(' or ')}.`,
    );
  }
  return time.toMillis() * 1000 + microseconds(fraction);
}

/** Microseconds since 1970. A time without a zone is read in `zone`. */
export function parseTime(spelling: string, zone: string, nowUs: number): number {
  const text = spelling.trim();
  if (text.length <= 64) {
    const distance = distanceMs(text);
    if (distance !== undefined) return nowUs - Math.round(distance * 1000);
    const epoch = EPOCH.exec(text);
    if (epoch) return Number(epoch[1]) * 1e6 + microseconds(epoch[2]);
    const iso = ISO.exec(text);
    if (iso) return parseIso(text, iso, zone);
  }
  throw new UsageError(
    `${JSON.stringify(text.slice(0, 80))} is not a time. ` +
      'Write it like 2026-03-01T14:30, 2026-03-01T14:30:00Z, @1772375400, 10m-ago or yesterday.',
  );
}

/** ISO 8601 in UTC, to the microsecond, so that `parseTime` gives the same instant back. */
export function formatTime(timeUs: number): string {
  const seconds = Math.floor(timeUs / 1e6);
  return `${new Date(seconds * 1000).toISOString().slice(0, -5)}.${String(timeUs - seconds * 1e6).padStart(6, '0')}Z`;
}
