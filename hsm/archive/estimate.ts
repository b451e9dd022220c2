// What moving data would take, worked out from the catalog and the time model alone.
import { must } from '../../base/assert.js';
import { byAddress, type Transfer } from '../../devices/library.js';
import type { Basis } from '../basis.js';
import type { Copy } from './archive-map.js';
import { isOnline } from './cartridges.js';
import { HEAD_BYTES } from './format/block.js';
import type { Target } from './target.js';

export interface Estimate {
  readonly tapes: readonly string[];
  readonly seconds: number;
}

const ESTIMATED_SINGLY = 2000;

function estimateTransfers({ cartridges }: Basis, transfers: readonly Transfer[]): Estimate {
  const sorted = transfers.toSorted(byAddress);
  const times = cartridges.devices.map((device) =>
    device.library.estimateSeconds(sorted.filter(({ label }) => cartridges.find(label)?.device === device)),
  );
  return { tapes: [...new Set(sorted.map(({ label }) => label))], seconds: Math.max(0, ...times) };
}

export function estimateCopies(hsm: Basis, copies: readonly Copy[]): Estimate & { bytes: number } {
  // The catalog lacks the length of a block's head.
  const transfers = copies.map((copy) => ({
    ...copy,
    lengthBytes: must(hsm.map.segment(copy.segment), 'a copy belongs to a segment').length,
    slackBytes: HEAD_BYTES,
  }));
  return {
    bytes: transfers.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0),
    ...estimateTransfers(hsm, transfers),
  };
}

/** For any number of copies, which come a page at a time in position order. Each page counts as one transfer. */
export async function estimatePages(
  hsm: Basis,
  pages: AsyncIterable<readonly Copy[]>,
): Promise<Estimate & { bytes: number }> {
  const few: Copy[] = [];
  const transfers: Transfer[] = [];
  for await (const page of pages) {
    if (few.length <= ESTIMATED_SINGLY) few.push(...page);
    const lengthBytes = page.reduce((sum, { segment }) => sum + (hsm.map.segment(segment)?.length ?? 0), 0);
    if (page[0]) transfers.push({ ...page[0], lengthBytes });
  }
  if (few.length <= ESTIMATED_SINGLY)
    return estimateCopies(
      hsm,
      few.filter(({ segment }) => hsm.map.segment(segment)),
    );
  return {
    bytes: transfers.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0),
    ...estimateTransfers(hsm, transfers),
  };
}

export function estimateReading(hsm: Basis, segments: Iterable<number>): Estimate {
  const { tapes, seconds } = estimateCopies(
    hsm,
    [...segments].flatMap((id) => hsm.cartridges.readingOrder(id)[0] ?? []),
  );
  return { tapes, seconds };
}

/** It assumes that nothing compresses. */
export function estimateWriting(hsm: Basis, bytes: number, target: Target): Estimate {
  const writable = hsm.cartridges
    .all()
    .filter((cartridge) => isOnline(cartridge) && ['blank', 'open'].includes(hsm.map.cartridge(cartridge.label).state))
    .sort((a, b) => b.usedBytes - a.usedBytes);
  const transfers: Transfer[] = [];
  for (const pools of target) {
    let left = bytes;
    for (const { label, end, usedBytes, capacityBytes } of pools.flatMap((pool) =>
      writable.filter((some) => some.pool === pool),
    )) {
      if (left <= 0 || transfers.some((transfer) => transfer.label === label)) continue;
      transfers.push({ label, position: end, lengthBytes: Math.min(left, capacityBytes - usedBytes) });
      left -= capacityBytes - usedBytes;
    }
  }
  return estimateTransfers(hsm, transfers);
}
