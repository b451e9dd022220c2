// A store parts with a pool only once the rest of the archive stands without it.
import { Failure } from '../../base/errors.js';
import { formatSize } from '../../base/text/units.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import { commitCopies } from '../archive/recall/segment-reader.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import { sourceOf } from '../pools/stand-ins.js';
import type { Protection } from '../protection/protection.js';
import type { Descent } from './descent.js';

export interface Parting {
  readonly pool: string;
  /** Its library has not answered, so a cartridge that no library shows may be one of its own. */
  readonly unseen: boolean;
}

type Parts = Basis & { readonly protection: Protection };

const COPIES_PER_BREATH = 256;

function isIn({ cartridges }: Basis, { pool, unseen }: Parting, label: string): boolean {
  const source = sourceOf(label);
  return source === undefined ? (cartridges.find(label)?.pool ?? (unseen && pool)) === pool : source === pool;
}

/** The data of which the pool has a copy, and no library that stays has one at hand. */
export async function bytesOnlyIn(hsm: Parts, parting: Parting, signal?: AbortSignal): Promise<number> {
  const tallies = await hsm.protection.census.complete(signal);
  const standing = hsm.protection.standing();
  const staysAtHand = (cartridge: Shelved): boolean =>
    cartridge.pool !== parting.pool && isOnline(cartridge) && hsm.cartridges.hasAnswered(cartridge.device);
  return tallies
    .filter((kind) => !kind.metadata && kind.labels.some((label) => isIn(hsm, parting, label)))
    .reduce((sum, kind) => sum + (standing.seen(kind).some(staysAtHand) ? 0 : kind.bytes), 0);
}

/** Throws unless every library that takes the pool's place is as this store left it, and they hold all its data. */
export async function requireDispensable(
  hsm: Parts,
  descent: Descent,
  turn: Turn,
  parting: Parting,
  cause = '',
): Promise<void> {
  const { pool } = parting;
  const heirs = new Set(hsm.options.target.flat());
  for (const device of hsm.options.devices) {
    if (device.library.cartridges().some((some) => heirs.has(some.pool))) await descent.check(turn, device);
  }
  // A damaged copy may still have good parts, or be mended.
  const spoilt = hsm.map
    .badCopies()
    .filter(({ segment, label }) => isIn(hsm, parting, label) && hsm.cartridges.goodCopies(segment).length === 0);
  const spoiltBytes = spoilt.reduce((sum, { segment }) => sum + (hsm.map.segment(segment)?.live ?? 0), 0);
  const bytes = spoiltBytes + (await bytesOnlyIn(hsm, parting, turn.signal));
  if (bytes === 0) return;
  throw new Failure(
    `Pool ${pool} was not removed, as ${formatSize(bytes)} that only it holds could not be moved. ${cause && `${cause} `}` +
      'It gets nothing new. Mend that and try again. If the pool is gone for good, --allow-missing gives that data up.',
  );
}

/**
 * The copies in a pool that is removed stay listed, and count again if it comes back. A source is never taken to be
 * missing, so its copies are marked as bad, until a read finds them again.
 */
export async function giveUpSource({ map, journal, options }: Parts, turn: Turn, pool: string): Promise<void> {
  turn.assertHeld();
  for (const label of map.labels().filter((some) => sourceOf(some) === pool)) {
    for (const [index, { segment, position }] of map.copiesOn(label).entries()) {
      commitCopies(journal, map, segment, [['copy', segment, label, position, 0]]);
      if (index % COPIES_PER_BREATH === 0) await options.clock.breathe();
    }
  }
}
