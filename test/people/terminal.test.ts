import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseTime } from '../../base/text/times.js';
import { FittedTable, widthOf, wrapLine } from '../../cli/terminal/fit.js';
import { localTime, withLocalTimes } from '../../cli/terminal/local-time.js';

const TIME = '2026-07-01T22:30:05.123456Z';

function inZone(zone: string) {
  vi.stubEnv('TZ', zone);
  onTestFinished(() => void vi.unstubAllEnvs());
}

test.each([
  ['UTC', TIME],
  ['Europe/Oslo', '2026-07-02T00:30:05.123456+02:00'],
  ['America/St_Johns', '2026-07-01T20:00:05.123456-02:30'],
])('in %s a time is shown with its offset, and means the same instant', (zone, shown) => {
  inZone(zone);
  expect(localTime(TIME)).toBe(shown);
  expect(parseTime(shown, 'Asia/Tokyo', 0)).toBe(parseTime(TIME, 'UTC', 0));
});

test('names that hold a time, and times that name an era, stay as they are', () => {
  inZone('Europe/Oslo');
  expect(withLocalTimes(`It is at ${TIME}.`, [])).toBe(`It is at ${localTime(TIME)}.`);
  for (const line of [
    `See .at/${TIME}/f`,
    `Made hourly-${TIME}`,
    `  ${TIME} (1 B)`,
    `At ${TIME.replace('Z', '000001Z')}.`,
  ]) {
    expect(withLocalTimes(line, [])).toBe(line);
  }
  expect(withLocalTimes(`Made the snapshot ${TIME}.`, [TIME])).toContain(TIME);
});

test('a table fits, and loses no character', () => {
  const cell = fc.array(fc.constantFrom('a', 'word ', 'directory/', '漢字', 'e\u0301', 'x'.repeat(30), ','), {
    maxLength: 9,
  });
  const tables = fc.integer({ min: 1, max: 9 }).chain((columns) => {
    const row = fc.array(
      cell.map((pieces) => pieces.join('')),
      { minLength: columns, maxLength: columns },
    );
    return fc.array(row, { minLength: 1, maxLength: 4 });
  });
  const letters = (lines: string[]) => [...lines.join('').replace(/[ H]/g, '')].sort().join('');
  fc.assert(
    fc.property(tables, fc.constantFrom(40, 80, 132), (rows, width) => {
      const table = new FittedTable(
        rows[0]!.map(() => 'HHHH'),
        width,
      );
      const lines = rows.flatMap((row) => table.lines([row]));
      expect(Math.max(...lines.map(widthOf))).toBeLessThanOrEqual(width);
      expect(letters(lines)).toBe(letters(rows.flat()));
    }),
    { seed: 17, numRuns: 300 },
  );
});

test('a time and a path stay in one piece, and a sentence keeps its label and its command', () => {
  const path = 'projects/2026/interviews/final cut.mov';
  expect(new FittedTable(['TIME', 'USER', 'CHANGE', 'PATH'], 80).lines([[TIME, 'annabelle', 'deleted', path]])).toEqual(
    ['TIME                         USER       CHANGE   PATH', `${TIME}  annabelle  deleted`, `  ${path}`],
  );
  expect(wrapLine('Proof    never verified, so run `varve verify MNT` soon', 40)).toEqual([
    'Proof    never verified, so run',
    '         `varve verify MNT` soon',
  ]);
});
