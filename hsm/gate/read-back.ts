// On a medium that has yet to earn trust, a new copy is read back before anything is given up on its account.
import { lastOf } from '../../base/assert.js';
import { Corruption } from '../../base/errors.js';
import { isFault } from '../../devices/library-errors.js';
import { byAddress, type Address } from '../../devices/library.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import { discard } from '../archive/recall/segment-reader.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { LedgerOp } from './ledger.js';

interface ReadBack {
  /** The data segments that have lost a copy. */
  readonly damaged: Set<number>;
  /** What kept some cartridge from being read. */
  obstacle?: Error;
}

/** So many reads wait at once, which keeps the drive streaming. A crash costs no more than these. */
const COPIES_PER_STEP = 256;

export function readsBack({ options }: Basis): boolean {
  return options.devices.some(({ library }) => library.traits.readBack);
}

/** For the record that notes new blocks on a cartridge, which now has this stamp. */
export function uncheckedOps({ ledger }: Basis, label: string, stamp: string | undefined): LedgerOp[] {
  const before = ledger.entry(label);
  return [
    ['unchecked', label, Math.min(ledger.uncheckedFrom(label), before && before.stamp === stamp ? before.end : 0)],
  ];
}

/** Whether the copy at this position is yet to be read back. */
export function awaitsReadBack({ ledger }: Basis, { label, device }: Shelved, position: number): boolean {
  return device.library.traits.readBack === true && position >= ledger.uncheckedFrom(label);
}

export function isDamage(error: unknown): boolean {
  return error instanceof Corruption || isFault(error, 'bad-block');
}

function holdsNewData({ ledger, options }: Basis, label: string): boolean {
  const query =
    'SELECT 1 FROM copies JOIN segments ON id = segment WHERE label = ? AND position >= ? AND good AND NOT metadata';
  return options.catalog.value(query, label, ledger.uncheckedFrom(label)) !== undefined;
}

/** The cartridges at hand with data that is yet to be read back, those in a drive first. */
export function uncheckedCartridges(hsm: Basis): Shelved[] {
  if (hsm.journal.readOnly || !readsBack(hsm)) return [];
  return hsm.cartridges
    .all()
    .filter((some) => isOnline(some) && awaitsReadBack(hsm, some, some.end) && holdsNewData(hsm, some.label))
    .sort((a, b) => Number(b.place === 'drive') - Number(a.place === 'drive'));
}

/**
 * Reads all that is new in one pass for each cartridge. A copy that is damaged stops counting.
 */
export async function readBack(hsm: Basis, turn: Turn): Promise<ReadBack> {
  const found: ReadBack = { damaged: new Set() };
  for (const { label } of uncheckedCartridges(hsm)) await readCartridge(hsm, label, turn, found);
  return found;
}

/** The turn keeps blocks from being flushed whose copies are not in the catalog yet, and so would be passed over. */
async function readCartridge(hsm: Basis, label: string, turn: Turn, found: ReadBack): Promise<void> {
  const { ledger, journal, map, reader, options } = hsm;
  for (;;) {
    turn.assertHeld();
    const copies = options.catalog.rows<Copy>(
      'SELECT * FROM copies WHERE label = ? AND position >= ? AND good ORDER BY position LIMIT ?',
      label,
      ledger.uncheckedFrom(label),
      COPIES_PER_STEP,
    );
    const errors = await Promise.all(copies.map((copy) => reader.tryCopy(copy, discard, turn.signal, false)));
    for (const [at, { segment }] of copies.entries()) {
      if (isDamage(errors[at]) && map.segment(segment)?.metadata === 0) found.damaged.add(segment);
    }
    const obstacle = errors.find((error) => error && !isDamage(error));
    if (obstacle) return void (found.obstacle = obstacle);
    const last = copies.length === COPIES_PER_STEP ? copies.at(-1) : undefined;
    const from = last ? last.position + 1 : (ledger.entry(label)?.end ?? 0);
    journal.commitLocal([['unchecked', label, from] satisfies LedgerOp]);
    if (!last) return;
  }
}

/** For a copy that is recorded late, when a pass may have gone by it. */
export function uncheckedFromOps({ ledger, cartridges }: Basis, label: string, position: number): LedgerOp[] {
  const passed = cartridges.find(label)?.device.library.traits.readBack && position < ledger.uncheckedFrom(label);
  return passed ? [['unchecked', label, position]] : [];
}

/** For segments that are flushed and not recorded yet. One has `passed` if all its copies can be read. */
export async function readBackFirst<Stored extends { id: number; copies: readonly Address[] }>(
  hsm: Basis,
  turn: Turn,
  segments: readonly Stored[],
): Promise<{ passed: Stored[]; failure?: { label: string; error: Error } | undefined }> {
  const { ledger, journal, cartridges, reader } = hsm;
  const copies = segments.flatMap(({ id, copies }) => copies.map((copy): Copy => ({ ...copy, segment: id, good: 1 })));
  const failures = new Map<number, { label: string; error: Error }>();
  const read = async (copy: Copy): Promise<void> => {
    const error = await reader.tryCopy(copy, discard, turn.signal, false);
    if (error) failures.set(copy.segment, { label: copy.label, error });
  };
  for (const label of new Set(copies.map((copy) => copy.label))) {
    if (!cartridges.find(label)?.device.library.traits.readBack) continue;
    const here = copies.filter((copy) => copy.label === label).sort(byAddress);
    for (let at = 0; at < here.length; at += COPIES_PER_STEP) {
      await Promise.all(here.slice(at, at + COPIES_PER_STEP).map(read));
    }
    // Unless older data waits for a pass, these need no second one.
    const from = lastOf(here).position + 1;
    if (from > ledger.uncheckedFrom(label) && !holdsNewData(hsm, label)) {
      journal.commitLocal([['unchecked', label, from] satisfies LedgerOp]);
    }
  }
  return { passed: segments.filter(({ id }) => !failures.has(id)), failure: [...failures.values()][0] };
}
