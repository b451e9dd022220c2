import fc from 'fast-check';
import { expect, it } from 'vitest';
import { fetchOrder as fetches } from '../../hsm/archive/recall/declared-order.js';

const fetchOrder = (...args: Parameters<typeof fetches>) => fetches(...args).map((fetch) => fetch.segment);
const byNumber = (segment: number) => segment;

it('gives the order of the Paradise paper', () => {
  expect(fetchOrder([7, 2, 1, 3, 4, 8, 6, 5, 8], 3, byNumber)).toEqual([1, 2, 7, 3, 4, 5, 6, 8]);
});

it('fetches a segment again once it has left the window', () => {
  expect(fetchOrder([2, 2, 1, 2], 1, byNumber)).toEqual([2, 1, 2]);
});

it('never fetches further ahead than there is room', () => {
  const property = fc.property(fc.uniqueArray(fc.nat(200)), fc.integer({ min: 1, max: 9 }), (wanted, room) => {
    const order = fetchOrder(wanted, room, byNumber);
    expect(order.toSorted()).toEqual(wanted.toSorted());
    wanted.forEach((segment, index) => expect(order.indexOf(segment)).toBeLessThan(index + room));
  });
  fc.assert(property, { seed: 1 });
});

it('ranks each of 100,000 entries once', () => {
  const wanted = Array.from({ length: 100_000 }, (_, index) => index);
  let ranked = 0;
  expect(fetchOrder(wanted, 50_000, () => ranked++)).toEqual(wanted);
  expect(ranked).toBe(wanted.length);
});
