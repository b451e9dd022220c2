import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../../base/errors.js';
import { formatTime, isRelativeTime, parseStoredTime, parseTime } from '../../base/text/times.js';
import { ambiguityOf, formatDuration, tryDuration } from '../../base/text/units.js';
import { historyMethods, instantOf } from '../../daemon/methods/history.js';
import type { Service } from '../../daemon/methods/method.js';
import { parseTrace } from '../../simulator/trace.js';
import { HOUR, makePolicyStore } from '../support/policy.js';

const DAY = 24 * HOUR;
/** A Thursday, at 18:46 in Oslo. */
const NOW_US = Date.parse('2026-12-24T17:46:53Z') * 1000;
const read = (text: string, zone = 'Europe/Oslo') => formatTime(parseTime(text, zone, NOW_US)).replace('.000000', '');

test.each([
  [1.5 * HOUR, ['1h 30m', '1h30m', '1H30M', '1 hour and 30 minutes', '1 hr, 30 mins', 'PT1H30M', '90 Min', '1.5h']],
  [180 * DAY, ['6mo', '6 months', 'P6M']],
  [14 * DAY, ['2 weeks', '2wks', '2-weeks', 'P2W', '1w 7d']],
  [HOUR, ['an hour', 'one hour']],
  [545 * DAY, ['1y 6mo']],
  [360_000, ['6m', '6M', 'PT6M']],
  [0, ['0', '0s']],
  [
    undefined,
    ['', '5', '1y 6m', '1y6M', '2d 6M', '30m 1h', '1h 1h', '1h 30', '1h and', '-1h', '1,5h', 'P', 'PT', 'a', '1e3s'],
  ],
  [undefined, ['999999y', `1${' '.repeat(64)}s`, '1.2.3s', 'P1.2.3D']],
])('durations of %s ms', (ms, spellings) => {
  for (const text of spellings) expect(tryDuration(text), text).toBe(ms);
});

test('a lone capital M is still ambiguous, and durations are still printed in days', () => {
  expect(['6M', '6-M', '6mo', '6m', '1H30M'].map((text) => ambiguityOf(text) !== undefined)).toEqual([
    true,
    true,
    false,
    false,
    false,
  ]);
  expect(formatDuration(400 * DAY)).toBe('400d');
});

test.each([
  ['2026-12-23T23:00:00Z', ['today', 'Today', 'midnight', '2026/12/24', '24.12.2026', '20261224', '24 December 2026']],
  ['2026-12-23T23:00:00Z', ['December 24th, 2026', 'Dec 24', '12/24/2026', '24/12/2026', '24-Dec-2026', '2026.12.24']],
  [
    '2026-12-23T13:00:00Z',
    ['yesterday 14:00', 'yesterday at 2pm', '14:00 yesterday', 'yesterday-14:00', 'wed 2:00 PM'],
  ],
  ['2026-12-23T13:00:00Z', ['last wednesday 14:00', '1 day ago at 14:00', '2026/12/23 14:00', 'Dec 23 14:00']],
  [
    '2026-12-23T13:00:00Z',
    ['2026-12-23T13.00.00Z', '2026-12-23T14-00', '20261223T130000Z', '@GMT-2026.12.23-13.00.00'],
  ],
  [
    '2026-12-23T13:00:00Z',
    ['Wed, 23 Dec 2026 13:00:00 +0000', 'Wed Dec 23 08:00:00 2026 -0500', '2026-12-23 22:00 Asia/Tokyo'],
  ],
  [
    '2026-12-23T13:00:00Z',
    ['Wed Dec 23 2026 14:00:00 GMT+0100 (Central European Standard Time)', '23/Dec/2026:14:00:00 +0100'],
  ],
  ['2026-12-23T13:00:05.123456Z', ['2026-12-23 14:00:05.123456789 +0100', '2026-12-23T13.00.05.123456Z']],
  ['2026-12-24T11:00:00Z', ['noon', '12:00', '12pm', 'today at noon']],
  ['2026-12-16T23:00:00Z', ['thursday', 'last thursday']],
  ['2025-12-24T23:00:00Z', ['Dec 25']],
  ['2026-12-23T17:46:53Z', ['yesterday', '1d-ago', 'a day ago', '24h']],
  ['2026-12-10T17:46:53Z', ['2 weeks', '2 weeks ago', '2-weeks-ago']],
  ['2026-12-17T17:46:53Z', ['last week']],
  ['2026-12-24T16:16:53Z', ['1h 30m ago', '1h30m-ago', '1h 30m']],
])('spellings of %s', (instant, spellings) => {
  for (const text of spellings) expect(read(text), text).toBe(instant);
});

test.each([
  'UTC',
  'Europe/Oslo',
  'America/Los_Angeles',
  'America/Chicago',
  'Asia/Kolkata',
  'Asia/Kathmandu',
  'America/Sao_Paulo',
])('what date prints in %s is read back', (zone) => {
  for (const seconds of [1_798_134_413, 1_783_000_000]) {
    for (const form of [[], ['-R'], ['-Iseconds'], ['--rfc-3339=ns'], ['+%a %d %b %Y %r %Z'], ['+%a %b %e %r %Z %Y']]) {
      const env = { ...process.env, TZ: zone, LC_ALL: 'C' };
      const text = execFileSync('date', ['-d', `@${seconds}`, ...form], { env, encoding: 'utf8' });
      expect(parseTime(text, zone, NOW_US), text).toBe(seconds * 1e6);
    }
  }
});

test.each([
  ['01/02/2026', 'day first or month first'],
  ['Thu Dec 24 12:00:00 IST 2026 ', '+01:00 or +02:00 or +05:30'],
  ['Fri Dec 24 12:00:00 UTC 2026', 'that is a Thursday'],
  ['2026/02/30', 'that the calendar has'],
  ['today 25:00', 'that the calendar has'],
  ['2026/03/29 02:30', 'never happened in Europe/Oslo'],
  ['Oct 25 2026 2:30am', 'happened twice'],
  ...['0', '14', '2026', 'December', '13pm', 'today yesterday', 'soon', 'constructor', 'UTC', '', '1/2/26'].map(
    (text) => [text, 'is not a time. Write'],
  ),
])('%j is refused with the cause', (text, cause) => {
  expect(() => read(text, text.includes('IST') ? 'UTC' : undefined)).toThrow(cause);
});

test('any mixture of such words is a whole number of microseconds, or is refused', () => {
  const words =
    'today last mon Dec 24 2026 14:00 2pm +01 -99 CET 2026/1/1 31.02.2026 ago 1h T Z 0000 Europe/Oslo 24:00 99';
  fc.assert(
    fc.property(
      fc.array(fc.constantFrom(...words.split(' ')), { maxLength: 5 }),
      fc.constantFrom(' ', '', '-'),
      (some, gap) => {
        let result: unknown;
        try {
          result = parseTime(some.join(gap), 'America/Havana', NOW_US);
        } catch (error) {
          result = error;
        }
        expect(Number.isInteger(result) || result instanceof UsageError).toBe(true);
      },
    ),
    { seed: 17, numRuns: 2000 },
  );
});

test('an index takes no spelling that it once refused', () => {
  expect(parseStoredTime('2026-12-24 18:46:53', 'Europe/Oslo')).toBe(NOW_US);
  expect(() => parseStoredTime('2026/12/24', 'UTC')).toThrow('is not a time');
  expect(['monday', 'Dec 24', '7d', '2026/12/24'].map(isRelativeTime)).toEqual([true, true, true, false]);
});

test('searches take such times without quotes, and a snapshot keeps a name that has become a time', async () => {
  const { fs, clock, write, found } = await makePolicyStore();
  await write('old', 'x');
  const snapshots = ['today', '7d', '2026.01.01'].map((name) => fs.timeline.createSnapshot(name));
  await clock.advance(DAY + 3 * HOUR);
  await write('new', 'x');
  for (const where of [
    'mtime > 1h 30m',
    'mtime < today',
    'mtime < yesterday 2pm',
    'mtime < Jan 2 2026',
    'mtime < 2.1.2026',
  ]) {
    expect(await found(`${where} and type = file`), where).toEqual(['old']);
  }
  for (const { name, timeUs } of snapshots) expect(instantOf(fs, name)).toBe(timeUs);
});

test('after the clock leaps, pruning before today forgets nothing', async () => {
  const store = await makePolicyStore();
  await store.write('f', 'one');
  await store.write('f', 'two');
  const { nowUs } = store.clock;
  store.clock.nowUs = () => nowUs.call(store.clock) + 400 * DAY * 1000 + 12 * HOUR * 1000;
  const service = { fs: store.fs, config: { history: { retention: Infinity } } } as unknown as Service;
  const call = { signal: new AbortController().signal, send: async () => {} };
  const reach = async (before: string) =>
    (await store.clock.run(Promise.resolve(historyMethods.planPrune.run(service, { before }, call)))).beforeUs;
  for (const before of ['today', 'monday', 'yesterday 14:00', '2 weeks']) expect(await reach(before), before).toBe(0);
  expect(await reach('2027/01/01')).toBeGreaterThan(0);
  await expect(reach('6M')).rejects.toThrow('ambiguous');
});

test("a trace with a spreadsheet's serial numbers is refused until its unit is given", () => {
  const times = (cells: string[], unit?: 'days' | 'seconds') => {
    const { accesses } = parseTrace(
      ['time;op;path', ...cells.map((cell) => `${cell};read;a`)].join('\n'),
      't.csv',
      unit,
    );
    return accesses.map(({ timeMs }) => (timeMs - accesses[0]!.timeMs) / 1000);
  };
  for (const cells of [
    ['46379', '46379.25'],
    ['44917,5', '44917,75'],
    ['0.333333333333333', '0.583333333333333'],
  ]) {
    expect(() => times(cells)).toThrow(/t.csv:2: .* serial numbers.* --time-unit days/);
    expect(times(cells, 'days')).toEqual([0, 21_600]);
  }
  expect(times(['46379', '46380'], 'seconds')).toEqual([0, 1]);
  for (const cells of [
    ['0', '0.5'],
    ['1798134413', '1798134413.5'],
  ])
    expect(times(cells)).toEqual([0, 0.5]);
  expect(times(['2026/12/23 14:00', '23-Dec-2026 14:01'])).toEqual([0, 60]);
  expect(() => times(['0', '1,500'])).toThrow('"1,500" is not a time');
});
