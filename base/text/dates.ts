// Dates and times of day as people and programs write them. What could mean two instants is refused, never guessed.
import { DateTime, FixedOffsetZone, IANAZone, type Zone } from 'luxon';
import { UsageError } from '../errors.js';

interface ClockTime {
  readonly hour: number;
  readonly minute: number;
  readonly second: number;
  readonly fraction: string;
}

/** What a text says, before the calendar is asked. */
export interface Spelled {
  year?: number;
  month?: number;
  day?: number;
  /** The day and the month may be the other way round. */
  swappable?: boolean;
  /** 1 for Monday. */
  weekday?: number;
  daysBack?: number;
  clock?: ClockTime;
  zone?: string | undefined;
}

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const WEEKDAYS = 'monday tuesday wednesday thursday friday saturday sunday'.split(' ');
const DAYS_BACK: Readonly<Record<string, number>> = { today: 0, yesterday: 1, tomorrow: -1 };

/** In hours, as `date` prints them. Some stand for several zones. */
// prettier-ignore
const ABBREVIATIONS = new Map<string, readonly number[]>(Object.entries({
  z: [0], ut: [0], utc: [0], gmt: [0], wet: [0], west: [1], bst: [1], cet: [1], cest: [2], met: [1], mest: [2],
  eet: [2], eest: [3], msk: [3], wat: [1], cat: [2], sast: [2], eat: [3], ist: [1, 2, 5.5], idt: [3], pkt: [5],
  wib: [7], wita: [8], wit: [9], hkt: [8], jst: [9], kst: [9], awst: [8], acst: [9.5], acdt: [10.5], aest: [10],
  aedt: [11], nzst: [12], nzdt: [13], nst: [-3.5], ndt: [-2.5], ast: [-4], adt: [-3], est: [-5], edt: [-4],
  cst: [-6, -5, 8], cdt: [-5, -4], mst: [-7], mdt: [-6], pst: [-8, 8], pdt: [-7], akst: [-9], akdt: [-8], hst: [-10],
}));
/** Few who write these mean Cuba or the Philippines, so the first reading holds unless the store is there. */
const USUALLY_FIRST = ['cdt', 'pst'];

const OFFSET = String.raw`[+-]\d\d?(?::?[0-5]\d)?`;
const END = String.raw`(?=\s|$)`;
const AFTER_CLOCK = String.raw`(?=\s|$|z|utc|gmt|[+-]\d)`;
const AFTER_DATE = String.raw`(?:[t_-](?=\d)|${END})`;
const MERIDIEM = String.raw`\s*([ap])\.?m\.?`;

type Fields = readonly (string | undefined)[];
type Reader = (fields: Fields, so: Spelled) => Spelled | undefined;

function clockOf([hours, minute = '0', second = '0', fraction = '', half]: Fields): Spelled | undefined {
  const hour = Number(hours);
  if (half && (hour < 1 || hour > 12)) return undefined;
  const afternoon = half?.toLowerCase() === 'p' ? 12 : 0;
  return {
    clock: { hour: half ? (hour % 12) + afternoon : hour, minute: Number(minute), second: Number(second), fraction },
  };
}

function dateOf(year: string | undefined, month: string | undefined, day: string | undefined): Spelled {
  return { year: Number(year), month: Number(month), day: Number(day) };
}

/** From 1, for a name or its first three letters or more. 0 if it is none of them. */
function numberIn(names: readonly string[], word = ''): number {
  return word.length < 3 ? 0 : names.findIndex((name) => name.startsWith(word.toLowerCase())) + 1;
}

function eitherWayRound([first, , second, year]: Fields): Spelled {
  if (Number(first) > 12) return dateOf(year, second, first);
  return { ...dateOf(year, first, second), swappable: Number(second) <= 12 && Number(first) !== Number(second) };
}

function word([text = '']: Fields): Spelled | undefined {
  const lower = text.toLowerCase();
  const [month, weekday] = [numberIn(MONTHS, text), numberIn(WEEKDAYS, text)];
  if (Object.hasOwn(DAYS_BACK, lower)) return { daysBack: DAYS_BACK[lower] };
  if (lower === 'noon' || lower === 'midnight') return clockOf([lower === 'noon' ? '12' : '0']);
  if (lower === 'at' || lower === 'on') return {};
  if (ABBREVIATIONS.has(lower)) return { zone: text };
  return month ? { month } : weekday ? { weekday } : undefined;
}

/** Tried in this order at each place in the text. */
const PARTS = (
  [
    [String.raw`(\d{4})([-/.])(\d\d?)\2(\d\d?)${AFTER_DATE}`, ([year, , month, day]) => dateOf(year, month, day)],
    [String.raw`((?:19|20)\d\d)(\d\d)(\d\d)${AFTER_DATE}`, ([year, month, day]) => dateOf(year, month, day)],
    [String.raw`(\d\d?)\.(\d\d?)\.(\d{4})${END}`, ([day, month, year]) => dateOf(year, month, day)],
    [String.raw`(\d\d?)([-/])(\d\d?)\2(\d{4})${END}`, eitherWayRound],
    [
      String.raw`(\d\d?)[-/]([a-z]{3,})[-/](\d{4})(?::|${END})`,
      ([day, month, year]) => dateOf(year, String(numberIn(MONTHS, month)), day),
    ],
    [String.raw`(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:${MERIDIEM})?${AFTER_CLOCK}`, clockOf],
    [
      String.raw`(\d\d?)(?:\.(\d\d))?${MERIDIEM}${END}`,
      ([hour, minute, half]) => clockOf([hour, minute, '0', '', half]),
    ],
    // Without colons, as in a file's name. Only its place after a date tells it from one.
    [
      String.raw`(\d\d)([-.]?)(\d\d)(?:\2(\d\d)(?:[.,](\d+))?)?${AFTER_CLOCK}`,
      ([hour, , ...rest], { year, day }) => (year && day ? clockOf([hour, ...rest]) : undefined),
    ],
    [String.raw`(?:utc|gmt)?(${OFFSET})${END}`, ([zone], { clock }) => clock && { zone }],
    [String.raw`([a-z]+(?:/[\w+-]+)+)${END}`, ([zone = '']) => (IANAZone.isValidZone(zone) ? { zone } : undefined)],
    [String.raw`(\d{1,4})[- ]days?[- ]ago${END}`, ([days]) => ({ daysBack: Number(days) })],
    [String.raw`last[- ]([a-z]+)${END}`, ([day]) => (numberIn(WEEKDAYS, day) ? word([day]) : undefined)],
    [String.raw`(\d{4})${END}`, ([year]) => ({ year: Number(year) })],
    [String.raw`(\d\d?)(?:st|nd|rd|th|\.)?${END}`, ([day]) => ({ day: Number(day) })],
    [String.raw`([a-z]+)\.?(?:[-_](?=\d\d?[:.]\d\d)|${END})`, word],
  ] satisfies [string, Reader][]
).map(([source, read]): [RegExp, Reader] => [new RegExp(`^${source}\\s*`, 'i'), read]);

function isWhole({ year, month, day, weekday, daysBack, clock }: Spelled): boolean {
  if (month !== undefined && day !== undefined) return daysBack === undefined;
  if ((year ?? month ?? day) !== undefined || (weekday !== undefined && daysBack !== undefined)) return false;
  return (weekday ?? daysBack ?? clock) !== undefined;
}

/** Undefined unless every word is a part of a date, and no part comes twice. */
export function readDate(text: string): Spelled | undefined {
  const spelled: Spelled = {};
  // Windows names a shadow copy @GMT-2026.03.01-14.30.05, and JavaScript adds the zone's name in brackets.
  let rest = text
    .replace(/^@GMT-(.*)/i, '$1Z')
    .replace(/(?<=[+-]\d{4}) \([\w ]+\)$/, '')
    .replace(/,(?!\d)/g, ' ');
  const takePart = ([pattern, read]: [RegExp, Reader]): boolean => {
    const [matched, ...fields] = pattern.exec(rest) ?? [];
    const part = matched === undefined ? undefined : read(fields, spelled);
    if (!part || Object.keys(part).some((key) => key in spelled)) return false;
    Object.assign(spelled, part);
    rest = rest.slice(matched?.length);
    return true;
  };
  while (rest !== '') if (!PARTS.some(takePart)) return undefined;
  return isWhole(spelled) ? spelled : undefined;
}

/** Whether it takes today's date to tell which day is meant. */
export function isRelative({ year }: Spelled): boolean {
  return year === undefined;
}

function notInCalendar(text: string): UsageError {
  return new UsageError(`${JSON.stringify(text)} is not a time that the calendar has.`);
}

/** The zones that a name may stand for. */
function zonesNamed(name: string, text: string): Zone[] {
  const [offset, sign, hours, minutes = 0] = /^([+-])(\d\d?):?(\d\d)?$/.exec(name) ?? [];
  if (Number(hours) > 23) throw notInCalendar(text);
  if (offset) return [FixedOffsetZone.instance((sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)))];
  const known = ABBREVIATIONS.get(name.toLowerCase());
  return known?.map((some) => FixedOffsetZone.instance(some * 60)) ?? [IANAZone.create(name)];
}

/** A date without a year, and a day of the week, are the latest that have begun. The latter is never today. */
function dayOf(spelled: Spelled, today: DateTime): DateTime {
  const { year, month, day, weekday, daysBack = 0 } = spelled;
  if (month === undefined || day === undefined) {
    const days = weekday === undefined ? daysBack : (today.weekday - weekday + 7) % 7 || 7;
    return DateTime.utc(today.year, today.month, today.day).minus({ days });
  }
  const isAhead = month > today.month || (month === today.month && day > today.day);
  return DateTime.utc(year ?? today.year - Number(isAhead), month, day);
}

function inZone(spelled: Spelled, text: string, zone: Zone | string, nowUs: number): DateTime {
  const date = dayOf(spelled, DateTime.fromMillis(nowUs / 1000, { zone }));
  const { year, month, day } = date;
  const { hour = 0, minute = 0, second = 0 } = spelled.clock ?? {};
  const time = date.isValid ? DateTime.fromObject({ year, month, day, hour, minute, second }, { zone }) : date;
  if (!time.isValid) throw notInCalendar(text);
  if (spelled.weekday !== undefined && spelled.weekday !== date.weekday) {
    throw new UsageError(`${text} names the wrong day of the week: that is a ${date.setLocale('en').weekdayLong}.`);
  }
  // A day has a start even where the clocks change at midnight.
  if (!spelled.clock) return time;
  if (hour !== 24 && (time.hour !== hour || time.minute !== minute || time.day !== day)) {
    throw new UsageError(`${text} never happened in ${time.zoneName}: the clocks went forward over it.`);
  }
  const readings = time.getPossibleOffsets().map((reading) => reading.toFormat('ZZ'));
  if (readings.length > 1) {
    throw new UsageError(
      `${text} happened twice in ${time.zoneName}, as the clocks went back. Add a zone: ${readings.join(' or ')}.`,
    );
  }
  return time;
}

/** Microseconds since 1970. Further digits are cut off, never rounded up, so nothing after the instant is included. */
export function timeOfDate(spelled: Spelled, text: string, zone: string, nowUs: number): number {
  if (spelled.swappable) {
    throw new UsageError(`${JSON.stringify(text)} can be read day first or month first. Write it like 2026-03-01.`);
  }
  const name = spelled.zone;
  const readings = (name === undefined ? [zone] : zonesNamed(name, text)).map((some) =>
    inZone(spelled, text, some, nowUs),
  );
  const isClear = readings.length === 1 || USUALLY_FIRST.includes(name?.toLowerCase() ?? '');
  const time =
    readings.find((some) => some.setZone(zone).offset === some.offset) ?? (isClear ? readings[0] : undefined);
  if (!time) {
    const offsets = readings.map((reading) => reading.toFormat('ZZ')).join(' or ');
    throw new UsageError(`${name} is the name of several time zones. Write ${offsets} in its place.`);
  }
  return time.toMillis() * 1000 + Number((spelled.clock?.fraction ?? '').slice(0, 6).padEnd(6, '0'));
}
