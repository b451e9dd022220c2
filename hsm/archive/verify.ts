import { Failure } from '../../devices/errors.js';
import type { Hsm } from '../hsm.js';
import type { HsmOp } from '../ops.js';
import type { Copy } from './archive-map.js';
import type { Watching } from './bulk-recall.js';
import { requireKnown } from './repack.js';
import { replenish } from './replenish.js';

export interface Verification {
  readonly copiesRead: number;
  readonly badCopies: number;
  readonly repairedSegments: number;
  /** Exported cartridges, which cannot be read. */
  readonly skipped: readonly string[];
  /** Slices with no good copy anywhere. */
  readonly lostSlices: readonly number[];
  readonly problems: readonly string[];
}

/** The copies on the named cartridges, or on all, apart from those that are exported. */
export function planVerify(hsm: Hsm, labels: readonly string[]): { copies: Copy[]; skipped: string[] } {
  requireKnown(hsm, labels);
  const chosen = labels.length > 0 ? [...new Set(labels)] : hsm.map.labels();
  const skipped = chosen.filter((label) => hsm.cartridges.find(label)?.place === 'exported');
  return { copies: chosen.flatMap((label) => (skipped.includes(label) ? [] : hsm.map.copiesOn(label))), skipped };
}

/** A read error can pass, so disk copies that were marked as damaged get another chance. */
async function retryDamaged(hsm: Hsm): Promise<void> {
  for (const id of hsm.slices.damaged()) {
    const slice = hsm.slices.get(id);
    if (slice && (await hsm.disk.load(slice))) hsm.journal.commitLocal([['damage', id, 0] satisfies HsmOp]);
  }
}

/** Reads copies back, then gives each segment that is short of good copies new ones. */
export async function verify(hsm: Hsm, labels: readonly string[], watching: Watching = {}): Promise<Verification> {
  const { map, cartridges, reader, writer } = hsm;
  const { signal, onProgress } = watching;
  await cartridges.refresh();
  await retryDamaged(hsm);
  const { copies, skipped } = planVerify(hsm, labels);
  const problems = new Set<string>();
  let badCopies = 0;
  await Promise.all(
    copies.map(async (copy) => {
      const problem = await reader.readCopy(copy, (read) => onProgress?.(read.stored.header.bodyBytes), signal);
      if (!problem) return;
      if (cartridges.isMissing(copy.label)) reader.judge(copy, 0);
      const now = map.copies(copy.segment).find(({ label }) => label === copy.label);
      // An outage says nothing about the copy, but it has not been verified either.
      if (now?.good) problems.add(problem);
      else if (now) badCopies++;
    }),
  );

  let repairedSegments = 0;
  const lostSlices: number[] = [];
  for (const id of map.underCopied()) {
    const target = map.segment(id)?.target;
    if (!target) continue;
    try {
      await writer.turns.take(() => replenish(hsm, id, target, signal), signal);
      repairedSegments++;
    } catch (error) {
      signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      problems.add(error.message);
      if (cartridges.goodCopies(id).length > 0) continue;
      for (const slice of hsm.slices.inSegment(id)) if (!hsm.slices.get(slice)?.disk) lostSlices.push(slice);
    }
  }
  if (badCopies + repairedSegments > 0) await hsm.archive.describe(signal);
  return { copiesRead: copies.length, badCopies, repairedSegments, skipped, lostSlices, problems: [...problems] };
}
