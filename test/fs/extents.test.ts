import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as extents from '../../fs/extents.js';
import { endOf, WINDOW_BYTES, windowOf, type Extent } from '../../fs/extents.js';

const SPAN = 64;
const SEEDED = { seed: 1, numRuns: 500 };

const changes = fc.array(
  fc.record({
    start: fc.nat(SPAN / 2),
    length: fc.integer({ min: 1, max: SPAN / 2 }),
    slice: fc.nat(4),
    skip: fc.nat(9),
  }),
  { maxLength: 24, size: 'max' },
);

/** For each byte, where it comes from. */
function bytesOf(laid: readonly Extent[]): string[] {
  const bytes = Array<string>(SPAN).fill('hole');
  for (const { start, length, slice, skip } of laid) {
    for (let at = 0; at < length; at++) bytes[start + at] = slice === 0 ? 'hole' : `${slice}+${skip + at}`;
  }
  return bytes;
}

test('painting gives each byte to the last change that covers it, in a sorted map without holes or overlaps', () => {
  const property = fc.property(changes, changes, (first, second) => {
    const map = extents.paint(Object.freeze(extents.paint([], first)), second);
    expect(bytesOf(map)).toEqual(bytesOf([...first, ...second]));
    expect(
      map.every((one, at) => one.slice > 0 && one.length > 0 && (at === 0 || endOf(map[at - 1]!) <= one.start)),
    ).toBe(true);
  });
  fc.assert(property, SEEDED);
});

test('a range of a map holds its bytes there and no others', () => {
  const property = fc.property(changes, fc.nat(SPAN), fc.nat(SPAN), (laid, start, end) => {
    const wanted = bytesOf(laid).map((byte, at) => (at >= start && at < end ? byte : 'hole'));
    const found = extents.within(extents.paint([], laid), start, end);
    expect(bytesOf(found)).toEqual(wanted);
    expect(extents.lengthOf(found)).toBe(wanted.filter((byte) => byte !== 'hole').length);
  });
  fc.assert(property, SEEDED);
});

const anywhere = fc
  .tuple(
    fc.nat(2 ** 30 - 1),
    fc.nat(WINDOW_BYTES - 1),
    fc.nat(WINDOW_BYTES - 1),
    fc.integer({ min: 1, max: 2 ** 48 - 1 }),
  )
  .map(([window, a, b, slice]) => {
    return { start: window * WINDOW_BYTES + Math.min(a, b), length: Math.abs(a - b) + 1, slice, skip: Math.min(a, b) };
  });

test('a shifted extent keeps its bytes and crosses no window', () => {
  const property = fc.property(anywhere, fc.maxSafeNat(), (extent, target) => {
    const start = target % 2 ** 50;
    let done = 0;
    for (const piece of extents.shift(extent, start - extent.start)) {
      expect(piece).toMatchObject({ start: start + done, slice: extent.slice, skip: extent.skip + done });
      expect(windowOf(endOf(piece) - 1)).toBe(windowOf(piece.start));
      done += piece.length;
    }
    expect(done).toBe(extent.length);
  });
  fc.assert(property, SEEDED);
});

test('extents survive their encoding, up to the largest file', () => {
  const property = fc.property(anywhere, (extent) => {
    expect(extents.decodeExtents(extents.encodeExtents([extent]), windowOf(extent.start))).toEqual([extent]);
  });
  fc.assert(property, SEEDED);
});
