// How many copies a segment should have today, and which of them it lacks. Pure.
import { isDeepStrictEqual } from 'node:util';
import type { Target } from '../ops.js';

/** A target taken apart: `copies` in the first of `pools` that has room, and one more in each mirror. */
export interface Demand {
  readonly pools: readonly string[];
  readonly copies: number;
  readonly mirrors: readonly string[];
}

export function demandOf(target: Target): Demand {
  const [pools = []] = target;
  const firstMirror = target.findIndex((entry) => !isDeepStrictEqual(entry, pools));
  const copies = firstMirror < 0 ? target.length : firstMirror;
  return { pools, copies, mirrors: target.slice(copies).flat() };
}

export function targetFor({ pools, copies, mirrors }: Demand): Target {
  return [...Array.from({ length: copies }, () => [...pools]), ...mirrors.map((mirror) => [mirror])];
}

/**
 * What a segment was written for, brought in step with the settings. The mirrors are always those of the settings.
 * The number of copies never goes down, since a rule may have asked for it, and goes up only if `raised`.
 */
export function inStep(stored: Target, settings: Demand, existing: ReadonlySet<string>, raised: boolean): Demand {
  // A copy that a rule sent to a mirror's pool looks like the mirror's own, so those are taken out first.
  const own = [...stored];
  const newMirrors = settings.mirrors.filter((mirror) => {
    const at = own.findLastIndex((entry) => isDeepStrictEqual(entry, [mirror]));
    if (at > 0) own.splice(at, 1);
    return at <= 0;
  });
  const asked = demandOf(own);
  const pools = asked.pools.filter((pool) => existing.has(pool) && !newMirrors.includes(pool));
  const ordinary = pools.every((pool) => settings.pools.includes(pool));
  return {
    pools: ordinary ? [...new Set([...pools, ...settings.pools])] : pools,
    copies: Math.max(asked.copies, raised ? settings.copies : 1),
    mirrors: settings.mirrors,
  };
}

/**
 * The entries of a target that good copies in these pools leave unmet. A mirror needs a copy of its own, and any other
 * copy is as good as the next. Undefined stands for a copy in a library that has not answered, which may be any pool's.
 */
export function unmet(demand: Demand, held: readonly (string | undefined)[]): Target {
  const left = [...held];
  const take = (pool: string | undefined): boolean => left.includes(pool) && !!left.splice(left.indexOf(pool), 1);
  const mirrors = demand.mirrors.filter((mirror) => !take(mirror)).filter(() => !take(undefined));
  const others = left.filter((pool) => !pool || demand.pools.includes(pool) || !demand.mirrors.includes(pool));
  return targetFor({ pools: demand.pools, copies: Math.max(0, demand.copies - others.length), mirrors });
}
