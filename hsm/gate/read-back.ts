// On a medium that has yet to earn trust, a new copy is read back before anything is given up on its account.
import { Corruption } from '../../base/errors.js';
import { isFault } from '../../devices/library-errors.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import { discard } from '../archive/recall/segment-reader.js';
import type { Turn } from '../archive/writing/turn.js';
import type { Basis } from '../basis.js';
import type { LedgerOp } from './ledger.js';

/** So many reads wait at once, which keeps the drive streaming. A crash costs no more than these. */
const COPIES_PER_STEP = 256;

/** For the record that notes new blocks on a cartridge, which now has this stamp. */
export function uncheckedOps({ ledger }: Basis, label: string, stamp: string): LedgerOp[] {
  const before = ledger.entry(label);
  return [['unchecked', label, Math.min(ledger.uncheckedFrom(label), before?.stamp === stamp ? before.end : 0)]];
}

/** Whether the copy at this position is yet to be read back. */
export function awaitsReadBack({ ledger }: Basis, { label, device }: Shelved, position: number): boolean {
  return device.library.traits.readBack === true && position >= ledger.uncheckedFrom(label);
}

/** The cartridges at hand with data that is yet to be read back, those in a drive first. */
export function uncheckedCartridges(hsm: Basis): Shelved[] {
  const { cartridges, ledger, journal, options } = hsm;
  if (journal.readOnly || !options.devices.some(({ library }) => library.traits.readBack)) return [];
  const holdsNewData = ({ label }: Shelved): boolean =>
    options.catalog.value(
      'SELECT 1 FROM copies JOIN segments ON id = segment WHERE label = ? AND position >= ? AND good AND NOT metadata',
      label,
      ledger.uncheckedFrom(label),
    ) !== undefined;
  return cartridges
    .all()
    .filter((some) => isOnline(some) && awaitsReadBack(hsm, some, some.end) && holdsNewData(some))
    .sort((a, b) => Number(b.place === 'drive') - Number(a.place === 'drive'));
}

/**
 * Reads all that is new in one pass for each cartridge. A copy that is damaged stops counting, and so is made again.
 * Resolves with what kept some cartridge from being read, if anything did.
 */
export async function readBack(hsm: Basis, turn: Turn): Promise<Error | undefined> {
  let obstacle: Error | undefined;
  for (const { label } of uncheckedCartridges(hsm)) obstacle = (await readCartridge(hsm, label, turn)) ?? obstacle;
  return obstacle;
}

/** The turn keeps blocks from being flushed whose copies are not in the catalog yet, and so would be passed over. */
async function readCartridge(hsm: Basis, label: string, turn: Turn): Promise<Error | undefined> {
  const { ledger, journal, reader, options } = hsm;
  for (;;) {
    turn.assertHeld();
    const copies = options.catalog.rows<Copy>(
      'SELECT * FROM copies WHERE label = ? AND position >= ? AND good ORDER BY position LIMIT ?',
      label,
      ledger.uncheckedFrom(label),
      COPIES_PER_STEP,
    );
    const errors = await Promise.all(copies.map((copy) => reader.tryCopy(copy, discard, turn.signal, false)));
    const obstacle = errors.find((error) => error && !(error instanceof Corruption || isFault(error, 'bad-block')));
    if (obstacle) return obstacle;
    const last = copies.length === COPIES_PER_STEP ? copies.at(-1) : undefined;
    const from = last ? last.position + 1 : (ledger.entry(label)?.end ?? 0);
    journal.commitLocal([['unchecked', label, from] satisfies LedgerOp]);
    if (!last) return undefined;
  }
}
