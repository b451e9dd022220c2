// Where the archive's metadata goes while a mirror is off site or catching up.
import { codeOf } from '../../base/errors.js';
import type { Target } from '../archive/target.js';
import type { Basis } from '../basis.js';
import { demandOf, targetFor, type Demand } from './targets.js';

/**
 * A set that is back gets no metadata until it has the data: the new metadata would hide the old, with which the set
 * still rebuilds a whole tree.
 */
function leastDemand({ options, sets }: Basis, caughtUp: readonly string[]): Demand {
  const waiting = sets.returning().filter((pool) => !caughtUp.includes(pool));
  const { copies, mirrors } = demandOf(options.target);
  return { copies, mirrors: mirrors.filter((pool) => !waiting.includes(pool)) };
}

/** How many copies in these pools every part of the present chain has. */
function copiesOfChain({ map, cartridges }: Basis, pools: readonly string[]): number {
  const isThere = ({ label }: { label: string }): boolean => pools.includes(cartridges.find(label)?.pool ?? '');
  const counts = map.metadataSegments().map((id) => map.copies(id).filter(isThere).length);
  return counts.reduce((least, count) => Math.min(least, count), counts[0] ?? 0);
}

/**
 * A mirror that gets no metadata replaces no copy of it. So when `archive.copies` is lowered meanwhile, one of the copies
 * that there are is kept up for each such mirror. Otherwise the next repack would erase the second copy of a state that
 * both the old settings and the new ones protect.
 */
export function metadataTarget(hsm: Basis, caughtUp: readonly string[] = []): Target {
  const { copies, mirrors } = leastDemand(hsm, caughtUp);
  const [usual = []] = copies;
  const served = [...usual, ...mirrors];
  const absent = new Set(hsm.sets.all().flatMap(({ pool }) => (served.includes(pool) ? [] : [pool])));
  const spares = absent.size > 0 ? Math.min(absent.size, copiesOfChain(hsm, usual) - copies.length) : 0;
  return targetFor({ copies: [...copies, ...Array.from({ length: spares }, () => usual)], mirrors });
}

/** Spare copies are given up if there is no room for them, as that may be why the admin asked for fewer. */
export async function writeMetadata<T>(
  hsm: Basis,
  caughtUp: readonly string[] = [],
  write: (target: Target) => Promise<T>,
): Promise<{ target: Target; copies: T }> {
  const [wanted, least] = [metadataTarget(hsm, caughtUp), targetFor(leastDemand(hsm, caughtUp))];
  try {
    return { target: wanted, copies: await write(wanted) };
  } catch (error) {
    if (codeOf(error) !== 'ENOSPC' || wanted.length === least.length) throw error;
    return { target: least, copies: await write(least) };
  }
}
