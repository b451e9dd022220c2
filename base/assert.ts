// Invariants, stated where code relies on them. A broken one is a bug in Varve, and never the result of bad input.

/** It is no `Failure`, so that it is logged with its stack and a program on the mount sees EIO. */
export class BrokenInvariant extends Error {
  constructor(invariant: string) {
    super(`An invariant of Varve does not hold: ${invariant}.`);
  }
}

export function assert(condition: boolean, invariant: string): asserts condition {
  if (!condition) throw new BrokenInvariant(invariant);
}

/** The value, which `invariant` says is there. */
export function must<T>(value: T | null | undefined, invariant: string): T {
  if (value === undefined || value === null) throw new BrokenInvariant(invariant);
  return value;
}

/** The item at an index that lies in the list. */
export function itemAt<T>(items: ArrayLike<T>, index: number): T {
  const item = items[index];
  if (item === undefined) throw new BrokenInvariant(`a list of ${items.length} has an item ${index}`);
  return item;
}

/** Of a list that is not empty. */
export function firstOf<T>(items: ArrayLike<T>): T {
  return itemAt(items, 0);
}

/** Of a list that is not empty. */
export function lastOf<T>(items: ArrayLike<T>): T {
  return itemAt(items, items.length - 1);
}
