// How many copies a segment should have today, and which of them it lacks. Pure.
import { isDeepStrictEqual } from 'node:util';
import type { Target } from '../archive/target.js';

/** A target taken apart: for each of `copies` the pools that may take it, and one more copy in each mirror. */
export interface Demand {
  readonly copies: Target;
  readonly mirrors: readonly string[];
}

/** What has changed since a segment was written. */
export interface Circumstances {
  readonly settings: Demand;
  /** The pools that there are now. */
  readonly pools: ReadonlySet<string>;
  /** The pools that were mirrors at some time. */
  readonly pastMirrors: readonly string[];
}

/** For the target of the settings, whose own copies are all alike and come first. */
export function demandOf(target: Target): Demand {
  const firstMirror = target.findIndex((entry) => !isDeepStrictEqual(entry, target[0]));
  const count = firstMirror < 0 ? target.length : firstMirror;
  return { copies: target.slice(0, count), mirrors: target.slice(count).flat() };
}

export function targetFor({ copies, mirrors }: Demand): Target {
  return [...copies, ...mirrors.map((mirror) => [mirror])];
}

/**
 * What a segment was written for, brought in step with the settings. The mirrors are always those of the settings.
 * The number of copies never goes down, since a rule may have asked for it, and goes up only if `raised`.
 */
export function inStep(stored: Target, { settings, pools, pastMirrors }: Circumstances, raised: boolean): Demand {
  // A copy that a rule sent to a mirror's pool looks like the mirror's own, so only one of each is taken out.
  const own = [...stored];
  const takeOut = (mirror: string): boolean => {
    const at = own.findLastIndex((entry) => isDeepStrictEqual(entry, [mirror]));
    return at > 0 && own.splice(at, 1).length > 0;
  };
  const newMirrors = settings.mirrors.filter((mirror) => !takeOut(mirror));
  for (const mirror of pastMirrors) {
    if (!settings.mirrors.includes(mirror) && !isDeepStrictEqual(own[0], [mirror])) takeOut(mirror);
  }

  const [usual = []] = settings.copies;
  const alike = own.every((entry) => isDeepStrictEqual(entry, own[0]));
  const copies = own.flatMap((entry) => {
    const left = entry.filter((pool) => pools.has(pool) && !newMirrors.includes(pool));
    // A further copy was meant for one place in particular, which is gone or has become a mirror.
    if (left.length === 0) return isDeepStrictEqual(entry, own[0]) ? [usual] : [];
    return [alike && left.every((pool) => usual.includes(pool)) ? [...new Set([...left, ...usual])] : left];
  });
  while (copies.length < (raised ? settings.copies.length : 1)) copies.push(copies[0] ?? usual);
  return { copies, mirrors: settings.mirrors };
}

/**
 * The entries of a target that good copies in these pools leave unmet. A mirror needs a copy of its own, and any other
 * copy is as good as the next. Undefined stands for a copy in a library that has not answered, which may be any pool's.
 */
export function unmet(demand: Demand, held: readonly (string | undefined)[]): Target {
  const left = [...held];
  const take = (pool: string | undefined): boolean => left.includes(pool) && !!left.splice(left.indexOf(pool), 1);
  const mirrors = demand.mirrors.filter((mirror) => !take(mirror)).filter(() => !take(undefined));
  const copies = demand.copies.filter((pools) => !pools.some(take));
  const strays = left.filter((pool) => pool === undefined || !demand.mirrors.includes(pool));
  return targetFor({ copies: copies.slice(strays.length), mirrors });
}
