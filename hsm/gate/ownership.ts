// Tells a library of another store from one that another copy of this store has written.
import type { Word } from '../../devices/word.js';
import { isOnline } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { scanCartridge } from '../archive/metadata/scan.js';
import type { Basis } from '../basis.js';

/** Epochs of different stores say nothing about each other, so this is asked before any are compared. */
export async function belongsToAnother(hsm: Basis, device: Device, word: Word | undefined): Promise<boolean> {
  const { identity, map } = hsm;
  if (word) return word.store !== identity.store;
  const claimant = await device.library.claimant?.();
  if (!claimant || claimant.epoch === 0 || claimant.writer === identity.writer) return false;
  const cartridges = device.library.cartridges();
  // A store may have been rebuilt from cartridges that were carried into a library that `init` made for another.
  if (cartridges.some(({ label }) => map.cartridge(label).state !== 'blank' || map.holdsCopies(label))) return false;
  if (claimant.store !== undefined) return claimant.store !== identity.store;
  // Only `init` begins a first epoch, and all copies of its store have its writer.
  if (claimant.epoch === 1 && identity.epoch === 1) return true;
  const stores = new Set<string>();
  for (const { label } of cartridges.filter((some) => isOnline(some) && some.usedBytes > 0)) {
    const { last } = await scanCartridge(device, label, {});
    if (last?.segment.store === identity.store) return false;
    if (last) stores.add(last.segment.store);
  }
  return stores.size > 0;
}
