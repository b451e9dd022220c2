import { isOnline } from '../hsm/archive/cartridges.js';
import type { FileSystem } from './file-system.js';

/** An object store has no size. `df` shows this much free in it. */
const BOUNDLESS_BYTES = 2 ** 50;

export interface Capacity {
  readonly totalBytes: number;
  readonly freeBytes: number;
  readonly usedInodes: number;
  readonly freeInodes: number;
}

/** The figures for `df`: what is stored, history included and counted once, and how much more would fit. */
export function capacityOf({ hsm, tables, options }: FileSystem): Capacity {
  const cartridges = hsm.cartridges.all().filter(isOnline);
  const copies = options.target.length;
  const archivedBytes = cartridges.reduce((sum, { usedBytes }) => sum + usedBytes, 0) / copies;
  const open = cartridges.filter(({ label }) => ['blank', 'open'].includes(hsm.map.cartridge(label).state));
  const archiveRoom = open.some(({ device }) => device.library.randomAccess)
    ? BOUNDLESS_BYTES
    : open.reduce((sum, { capacityBytes, usedBytes }) => sum + capacityBytes - usedBytes, 0) / copies;
  const { unarchivedBytes } = hsm.files;
  const freeBytes = Math.max(0, archiveRoom + hsm.space.limitBytes - unarchivedBytes);
  const totalBytes = archivedBytes + unarchivedBytes + freeBytes;
  return { totalBytes, freeBytes, usedInodes: tables.counters.nextIno - 1, freeInodes: 2 ** 31 };
}
