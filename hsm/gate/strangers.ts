// The one way in which a cartridge that is not this store's is overwritten: the admin has named it, and seen what it holds.
import { Failure, UsageError } from '../../base/errors.js';
import { offlineError } from '../../devices/library-errors.js';
import type { Changer, Stranger } from '../../devices/library.js';
import type { Basis } from '../basis.js';
import type { HsmOp } from '../ops.js';
import { labelInSource } from '../pools/stand-ins.js';
import type { LedgerOp } from './ledger.js';

type Overwriter = Required<Pick<Changer, 'stranger' | 'overwrite'>>;

function canOverwrite(changer: Changer | undefined): changer is Changer & Overwriter {
  return changer?.stranger !== undefined && changer.overwrite !== undefined;
}

function overwriterOf({ cartridges, options }: Basis, label: string): Overwriter {
  const cartridge = cartridges.find(label);
  if (!cartridge || !options.devices.includes(cartridge.device)) {
    throw new UsageError(`There is no cartridge ${label}. See \`varve library status\`.`);
  }
  const { changer } = cartridge.device.library;
  if (!canOverwrite(changer)) throw new UsageError(`${label} is no real cartridge. Empty it with \`varve repack\`.`);
  if (cartridge.place === 'exported' || cartridge.place === 'missing') throw offlineError(label, cartridge.place);
  return changer;
}

/** It may read the cartridge. It rejects if that is this store's, and resolves with nothing if it is blank. */
export async function examineStranger(hsm: Basis, label: string, signal: AbortSignal): Promise<Stranger | undefined> {
  const stranger = await overwriterOf(hsm, label).stranger(label, hsm.identity.store, signal);
  if (hsm.map.labels().some((some) => some !== label && labelInSource(some) === label)) {
    throw new Failure(`Cartridge ${label} holds files that this store has adopted, and was left alone.`);
  }
  const needed = hsm.map.copiesOn(label).some(({ good }) => good);
  if (needed || (!stranger && hsm.cartridges.find(label)?.usedBytes !== 0)) {
    throw new Failure(`Cartridge ${label} is this store's, and was left alone. Empty it with \`varve repack\`.`);
  }
  return stranger;
}

/** `stamp` is that of what the admin was shown. It takes no turn, since a writer may be waiting for this very cartridge. */
export async function eraseStranger(hsm: Basis, label: string, stamp: string, signal: AbortSignal): Promise<void> {
  const { journal, map } = hsm;
  journal.assertWritable();
  const stranger = await examineStranger(hsm, label, signal);
  if (stranger?.stamp !== stamp) throw new Failure(`Cartridge ${label} has changed meanwhile, and was left alone.`);
  const wasOwn = map.cartridge(label).state !== 'blank';
  await overwriterOf(hsm, label).overwrite(label, stranger, signal);
  hsm.options.log.warn({ cartridge: label, held: stranger.holds }, "erased a stranger's cartridge");
  // If it was this store's before a stranger wrote over it, its copies are bad, and new blocks will take their positions.
  const gone = map.copiesOn(label).flatMap(({ segment, good }): HsmOp[] => (good ? [] : [['uncopy', segment, label]]));
  const cleared: LedgerOp[] = hsm.ledger.doubted().includes(label) ? [['doubt', label, 0]] : [];
  if (gone.length + cleared.length > 0) journal.commit([...gone, ...cleared]);
  if (hsm.cartridges.find(label)?.usedBytes !== 0) return;
  journal.commitLocal([['unledger', label] satisfies LedgerOp]);
  if (wasOwn) hsm.mark(label, 'blank');
}
