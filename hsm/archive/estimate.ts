// What moving data would take, worked out from the catalog and the time model alone.
import { must } from '../../base/assert.js';
import { byAddress, type Transfer } from '../../devices/library.js';
import type { Basis } from '../basis.js';
import type { Copy } from './archive-map.js';
import { isOnline } from './cartridges.js';
import { HEAD_BYTES } from './format/block.js';
import type { Target } from './target.js';

/** What a job takes of libraries whose requests are paid for. */
export interface Charges {
  requests: number;
  /** At most, as some may be restored already. */
  restores: number;
  restoreBytes: number;
  restoreSeconds: number;
}

export interface Estimate {
  readonly tapes: readonly string[];
  /** With the wait for restores. */
  readonly seconds: number;
  readonly charges?: Charges;
}

/** A transfer that stands for several blocks. */
interface Run extends Transfer {
  readonly blocks?: number;
}

const NO_CHARGES: Charges = { requests: 0, restores: 0, restoreBytes: 0, restoreSeconds: 0 };

const ESTIMATED_SINGLY = 2000;

function estimateTransfers({ cartridges }: Basis, transfers: readonly Transfer[]): Estimate {
  const sorted = transfers.toSorted(byAddress);
  const times = cartridges.devices.map((device) =>
    device.library.estimateSeconds(sorted.filter(({ label }) => cartridges.find(label)?.device === device)),
  );
  return { tapes: [...new Set(sorted.map(({ label }) => label))], seconds: Math.max(0, ...times) };
}

function estimateReads(hsm: Basis, runs: readonly Run[]): Estimate & { bytes: number } {
  const charges = { ...NO_CHARGES };
  let bytes = 0;
  for (const { label, lengthBytes, blocks = 1 } of runs) {
    bytes += lengthBytes;
    const { tariff, traits } = hsm.cartridges.find(label)?.device.library ?? {};
    if (tariff) charges.requests += blocks;
    if (!tariff || !traits?.readsByRequest) continue;
    charges.requests += blocks * tariff.requestsPerRestore;
    charges.restores += blocks;
    charges.restoreBytes += lengthBytes;
    charges.restoreSeconds = Math.max(charges.restoreSeconds, tariff.restoreSeconds);
  }
  const { tapes, seconds } = estimateTransfers(hsm, runs);
  return { bytes, tapes, seconds: seconds + charges.restoreSeconds, ...(charges.requests > 0 && { charges }) };
}

export function estimateCopies(hsm: Basis, copies: readonly Copy[]): Estimate & { bytes: number } {
  // The catalog lacks the length of a block's head.
  const transfers = copies.map((copy) => ({
    ...copy,
    lengthBytes: must(hsm.map.segment(copy.segment), 'a copy belongs to a segment').length,
    slackBytes: HEAD_BYTES,
  }));
  return estimateReads(hsm, transfers);
}

/** For any number of copies, which come a page at a time in position order. Each page counts as one transfer. */
export async function estimatePages(
  hsm: Basis,
  pages: AsyncIterable<readonly Copy[]>,
): Promise<Estimate & { bytes: number }> {
  const few: Copy[] = [];
  const transfers: Run[] = [];
  for await (const page of pages) {
    if (few.length <= ESTIMATED_SINGLY) few.push(...page);
    const lengthBytes = page.reduce((sum, { segment }) => sum + (hsm.map.segment(segment)?.length ?? 0), 0);
    if (page[0]) transfers.push({ ...page[0], lengthBytes, blocks: page.length });
  }
  if (few.length <= ESTIMATED_SINGLY)
    return estimateCopies(
      hsm,
      few.filter(({ segment }) => hsm.map.segment(segment)),
    );
  return estimateReads(hsm, transfers);
}

export function estimateReading(hsm: Basis, segments: Iterable<number>): Estimate {
  const { tapes, seconds, charges } = estimateCopies(
    hsm,
    [...segments].flatMap((id) => hsm.cartridges.readingOrder(id)[0] ?? []),
  );
  return { tapes, seconds, ...(charges && { charges }) };
}

/** It assumes that nothing compresses. */
export function estimateWriting(hsm: Basis, bytes: number, target: Target): Estimate {
  const writable = hsm.cartridges
    .all()
    .filter((cartridge) => isOnline(cartridge) && ['blank', 'open'].includes(hsm.map.cartridge(cartridge.label).state))
    .sort((a, b) => b.usedBytes - a.usedBytes);
  const transfers: Transfer[] = [];
  let requests = 0;
  for (const pools of target) {
    const tariff = writable.find(({ pool }) => pool === pools[0])?.device.library.tariff;
    requests += Math.ceil(bytes / hsm.options.segmentBytes) * (tariff?.requestsPerAppend ?? 0);
    let left = bytes;
    for (const { label, end, usedBytes, capacityBytes } of pools.flatMap((pool) =>
      writable.filter((some) => some.pool === pool),
    )) {
      if (left <= 0 || transfers.some((transfer) => transfer.label === label)) continue;
      transfers.push({ label, position: end, lengthBytes: Math.min(left, capacityBytes - usedBytes) });
      left -= capacityBytes - usedBytes;
    }
  }
  return { ...estimateTransfers(hsm, transfers), ...(requests > 0 && { charges: { ...NO_CHARGES, requests } }) };
}
