// The attribute type for boxes on a plane, indexed by an R*Tree.
import { UsageError } from '../../../base/errors.js';
import { quoted } from '../language/mistakes.js';
import { sql, type Sql } from '../sql.js';
import type { KeyKind, KeyStore } from './kind.js';
import { parseNumber } from './number.js';

export type Rectangle = readonly [west: number, south: number, east: number, north: number];
/** One rectangle, or two if it crosses the 180th meridian. */
export type Box = readonly Rectangle[];
export type Point = readonly [x: number, y: number];

/** Well inside the 32-bit floats of the R*Tree. */
export const LARGEST_COORDINATE = 1e15;

function parseBox(text: string): Box {
  const parts = text
    .trim()
    .replace(/^[[(](.*)[\])]$/s, '$1')
    .trim()
    .split(/[\s,]+/, 5);
  const refuse = (cause: string): never => {
    throw new UsageError(`${quoted(text)} is not a box: ${cause}.`);
  };
  if (parts.length !== 2 && parts.length !== 4) refuse('write west,south,east,north, or x,y for a point');
  const numbers = parts.map(parseNumber);
  const [west, south, east = west, north = south] = numbers as [number, number, number?, number?];
  if (numbers.some((number) => Math.abs(number) > LARGEST_COORDINATE)) refuse('a coordinate is beyond 1e15');
  if (south > north) refuse('its south lies above its north');
  if (west <= east) return [[west, south, east, north]];
  if (west > 180 || east < -180) refuse('its west lies beyond its east, and not across the 180th meridian');
  return [
    [west, south, 180, north],
    [-180, south, east, north],
  ];
}

function meets(a: Rectangle, b: Rectangle): boolean {
  return a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
}

function covers(outer: Box, inner: Box): boolean {
  return inner.every((b) => outer.some((a) => a[0] <= b[0] && a[1] <= b[1] && a[2] >= b[2] && a[3] >= b[3]));
}

/** In a straight line on the plane, to the nearest edge; 0 from inside. */
export function distanceTo(box: Box, [x, y]: Point): number {
  return Math.min(
    ...box.map(([west, south, east, north]) =>
      Math.hypot(Math.max(west - x, 0, x - east), Math.max(south - y, 0, y - north)),
    ),
  );
}

/** The margin makes up for coordinates too small for a 32-bit float, which the R*Tree cannot round outward. */
export function searchBoxes(index: number, [west, south, east, north]: Rectangle): Sql {
  const margin = 1e-30;
  return sql(
    `SELECT ino FROM box_keys CROSS JOIN box_owners USING (id)
     WHERE east >= ? AND north >= ? AND west <= ? AND south <= ? AND idx = ?`,
    ...[west - margin, south - margin, east + margin, north + margin, index],
  );
}

const boxKeys: KeyStore<Rectangle> = {
  schema: `
    CREATE VIRTUAL TABLE box_keys USING rtree (id, west, east, south, north);
    CREATE TABLE box_owners (id INTEGER PRIMARY KEY, idx INTEGER NOT NULL, ino INTEGER NOT NULL, born INTEGER NOT NULL);
    CREATE INDEX box_owners_by_inode ON box_owners (ino, born);`,
  tables: ['box_keys', 'box_owners'],
  add(catalog, { index, ino, bornUs }, rectangles) {
    for (const [west, south, east, north] of rectangles) {
      catalog.run('INSERT INTO box_owners (id, idx, ino, born) VALUES (NULL, ?, ?, ?)', index, ino, bornUs);
      catalog.run(
        'INSERT INTO box_keys (id, west, east, south, north) VALUES (last_insert_rowid(), ?, ?, ?, ?)',
        west,
        east,
        south,
        north,
      );
    }
  },
  remove(catalog, { index, ino, bornUs }) {
    const text = 'DELETE FROM box_owners WHERE ino = ? AND born = ? AND idx = ? RETURNING id';
    for (const id of catalog.column(text, ino, bornUs, index)) catalog.run('DELETE FROM box_keys WHERE id = ?', id);
  },
};

export const boxKind: KeyKind<Box, Rectangle> = {
  name: 'box',
  operators: ['intersects', 'within', 'contains'],
  store: boxKeys,
  example: 'user.bbox',
  parse: parseBox,
  keys: (box) => box,
  predicate(operator, operand) {
    const given = parseBox(operand);
    return {
      test(box) {
        if (operator === 'intersects') return box.some((a) => given.some((b) => meets(a, b)));
        return operator === 'within' ? covers(given, box) : covers(box, given);
      },
      search: (index) => given.map((rectangle) => searchBoxes(index, rectangle)),
    };
  },
};
