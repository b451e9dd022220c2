// What moving data would take, worked out from the catalog and the time model alone.
import type { Transfer } from '../../devices/library.js';
import type { Hsm } from '../hsm.js';
import type { Target } from '../ops.js';
import { isOnline } from './cartridges.js';

export interface Estimate {
  readonly tapes: readonly string[];
  readonly seconds: number;
}

export function estimateTransfers({ cartridges }: Hsm, transfers: readonly Transfer[]): Estimate {
  const sorted = transfers.toSorted((a, b) =>
    a.label === b.label ? a.position - b.position : a.label < b.label ? -1 : 1,
  );
  const times = cartridges.devices.map((device) =>
    device.library.estimateSeconds(sorted.filter(({ label }) => cartridges.find(label)?.device === device)),
  );
  return { tapes: [...new Set(sorted.map(({ label }) => label))], seconds: Math.max(0, ...times) };
}

export function estimateReading(hsm: Hsm, segments: Iterable<number>): Estimate {
  const transfers = [...segments].flatMap((segment) => {
    const [copy] = hsm.cartridges.readingOrder(segment);
    return copy ? [{ ...copy, lengthBytes: hsm.map.segment(segment)!.length }] : [];
  });
  return estimateTransfers(hsm, transfers);
}

/** It assumes that nothing compresses. */
export function estimateWriting(hsm: Hsm, bytes: number, target: Target): Estimate {
  const writable = hsm.cartridges
    .all()
    .filter((cartridge) => isOnline(cartridge) && ['blank', 'open'].includes(hsm.map.cartridge(cartridge.label).state))
    .sort((a, b) => b.usedBytes - a.usedBytes);
  const transfers: Transfer[] = [];
  for (const pools of target) {
    let left = bytes;
    for (const { label, usedBytes, capacityBytes } of pools.flatMap((pool) =>
      writable.filter((some) => some.pool === pool),
    )) {
      if (left <= 0 || transfers.some((transfer) => transfer.label === label)) continue;
      transfers.push({ label, position: usedBytes, lengthBytes: Math.min(left, capacityBytes - usedBytes) });
      left -= capacityBytes - usedBytes;
    }
  }
  return estimateTransfers(hsm, transfers);
}
