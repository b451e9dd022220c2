// Makes a pool into a set that rebuilds the store alone, for carrying away.
import { Failure } from '../../base/errors.js';
import { formatSize } from '../../base/text/units.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Archiving } from '../archiving.js';
import type { Tally } from '../protection/census.js';
import { demandOf } from '../protection/targets.js';
import type { OffSiteSet } from './sets.js';

/** The store's own cartridges of a pool that are at hand and hold anything. */
export function membersOf({ cartridges }: Archiving, pool: string): Shelved[] {
  return cartridges
    .all()
    .filter((some) => some.pool === pool && isOnline(some) && some.usedBytes > 0 && !cartridges.isForeign(some));
}

/** What has a good copy somewhere, but none on these cartridges. */
export async function lackedBy(hsm: Archiving, members: readonly Shelved[], signal?: AbortSignal): Promise<Tally[]> {
  const tallies = await hsm.protection.census.complete(signal);
  const standing = hsm.protection.standing();
  const labels = new Set(members.map(({ label }) => label));
  return tallies.filter(
    (kind) => standing.good(kind).length > 0 && !standing.seen(kind).some(({ label }) => labels.has(label)),
  );
}

/** Throws unless the pool has all the data. `causes` are what stood in the way of copying it there. */
async function requireWhole(hsm: Archiving, turn: Turn, pool: string, causes: readonly string[]): Promise<void> {
  const lacked = (await lackedBy(hsm, membersOf(hsm, pool), turn.signal)).filter(({ metadata }) => !metadata);
  if (lacked.length === 0) return;
  const size = formatSize(lacked.reduce((sum, { bytes }) => sum + bytes, 0));
  const out = [...new Set(lacked.flatMap(({ labels }) => labels))].filter((label) => {
    const cartridge = hsm.cartridges.find(label);
    return cartridge && !isOnline(cartridge);
  });
  const advice =
    causes[0] ??
    (out.length > 0
      ? `That data is on cartridges that are exported: ${out.slice(0, 12).join(', ')}. Import them first.`
      : demandOf(hsm.options.target).mirrors.includes(pool)
        ? 'See `varve status`.'
        : 'Only a mirror gets a copy of everything. Add one with `varve pool add --mirror`.');
  throw new Failure(
    `Pool ${pool} lacks ${size} of the archive, so it would not rebuild the store. It stays in. ${advice}`,
  );
}

/** Gives a pool that has all the data a checkpoint of its own, and describes the set that it then is. */
export async function sealSet(
  hsm: Archiving,
  turn: Turn,
  pool: string,
  causes: readonly string[],
): Promise<OffSiteSet> {
  const { shipper, gate, cartridges, options } = hsm;
  await gate.descent.admit(turn);
  for (const device of new Set(cartridges.all().flatMap((some) => (some.pool === pool ? [some.device] : [])))) {
    if (options.devices.includes(device)) await gate.descent.check(turn, device);
  }
  await requireWhole(hsm, turn, pool, causes);
  await shipper.ship(turn, { checkpoint: true, caughtUp: [pool] });
  // Shipping may have archived data, and a pool that is no mirror may have been passed over.
  await requireWhole(hsm, turn, pool, causes);
  const set = await describeSet(hsm, pool, turn.signal);
  if (set.throughUs > 0) return set;
  throw new Failure(
    `Pool ${pool} did not get the metadata, so it would not rebuild the store. It stays in. ` +
      'Only a mirror gets a copy of everything. Add one with `varve pool add --mirror`.',
  );
}

/** The pool as it is. */
export async function describeSet(hsm: Archiving, pool: string, signal?: AbortSignal): Promise<OffSiteSet> {
  const { shipped, options } = hsm;
  const members = membersOf(hsm, pool);
  const isWhole = members.length > 0 && (await lackedBy(hsm, members, signal)).length === 0;
  const disks = new Set(members.map(({ device }) => device.library.disk));
  const isNeighbour = (some: Shelved): boolean =>
    some.pool !== pool && isOnline(some) && disks.has(some.device.library.disk);
  return {
    pool,
    neighbour: hsm.cartridges.all().find(isNeighbour)?.pool,
    bytes: members.reduce((sum, { usedBytes }) => sum + usedBytes, 0),
    labels: members.map(({ label }) => label).sort(),
    beside: disks.has(options.directory.disk),
    throughUs: isWhole ? shipped.archivedThroughUs : 0,
    exportedUs: Math.max(0, options.clock.nowUs()),
    left: false,
  };
}
