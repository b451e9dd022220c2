// Chooses the form of the next batch, so that what is written is in proportion to the changes, and what a rebuild reads
// is in proportion to the catalog. The chain is the last checkpoint and the batches since. See docs/internals/format.md.
import type { Basis } from '../../basis.js';
import type { ChainLimits } from '../../options.js';
import { metadataTarget } from '../../protection/metadata-target.js';
import type { Standing } from '../../protection/protection.js';
import { isOnline } from '../cartridges.js';

/**
 * An `open` batch holds the new records, and joins the run of those that are also kept in the outbox. A `closing` one
 * holds the records of that run too, and replaces it.
 */
export type Form = 'checkpoint' | 'open' | 'closing';

export interface Plan {
  readonly form: Form;
  /** Segments that stay in the chain, and must be copied as they are. */
  readonly moving: readonly number[];
}

export const CHECKPOINT: Plan = { form: 'checkpoint', moving: [] };

const LIMITS: ChainLimits = { runBatches: 200, movedShare: 1 / 2 };
const RUN_BYTES = 8 * 2 ** 20;
/** Records and checkpoints below this size are not worth replacing. */
const LEAST_BYTES = 2 ** 20;
/** The share of the catalog from which a batch is large enough to pay for a checkpoint that is only half due. */
const LARGE_SHARE = 1 / 32;

/** A run is closed at this size, and a closed one counts as no less, since each costs a rebuild a seek. */
export function runBytes({ options }: Basis): number {
  return Math.min(RUN_BYTES, options.segmentBytes);
}

function catalogBytes({ options: { catalog }, journal }: Basis): number {
  const freeBytes = catalog.number('PRAGMA freelist_count') * catalog.number('PRAGMA page_size');
  return catalog.sizeBytes() - freeBytes - journal.outbox.sizeBytes;
}

/** Whether a rebuild would read too much if the next batch held records. */
function isOutweighed(hsm: Basis, closing: boolean): boolean {
  const { shipped, journal } = hsm;
  const sizeBytes = catalogBytes(hsm);
  if (shipped.checkpointBytes > Math.max(LEAST_BYTES, 2 * sizeBytes)) return true;
  const recordBytes = shipped.closedBytes + Math.max(journal.outbox.sizeBytes, closing ? runBytes(hsm) : 0);
  const isLarge = shipped.waitingBytes > sizeBytes * LARGE_SHARE;
  return recordBytes > Math.max(LEAST_BYTES, isLarge ? sizeBytes / 2 : sizeBytes);
}

function isAtHand({ cartridges }: Basis, label: string): boolean {
  const cartridge = cartridges.find(label);
  return cartridge === undefined || isOnline(cartridge);
}

function isReadable(hsm: Basis, segment: number): boolean {
  return hsm.cartridges.goodCopies(segment).some(({ label }) => isAtHand(hsm, label));
}

/**
 * The segments of the chain that must be written again: those on the cartridge that is being emptied, those that are
 * out of reach, and those that some pool lacks, since later records are of no use there without them.
 */
export function misplaced(hsm: Basis, standing: Standing, emptying: string | undefined): number[] {
  const { map, cartridges } = hsm;
  const target = metadataTarget(hsm);
  const pools = new Set(target.flat());
  const counts = (label: string): boolean => {
    const cartridge = cartridges.find(label);
    return cartridge === undefined || pools.has(cartridge.pool);
  };
  return map.metadataSegments().filter((id) => {
    if (map.copies(id).some(({ label }) => label === emptying)) return true;
    const labels = cartridges.goodCopies(id).flatMap(({ label }) => (counts(label) ? [label] : []));
    const lacking = standing.lacking({ metadata: true, target, raised: false, labels });
    return lacking.length > 0 || !labels.some((label) => isAtHand(hsm, label));
  });
}

/** `rewritten` are the segments of the chain that must be written again. */
export function planBatch(hsm: Basis, rewritten: readonly number[]): Plan {
  const { identity, shipped, journal, map } = hsm;
  if (shipped.epoch !== identity.epoch || journal.outbox.droppedThrough > shipped.throughUs) return CHECKPOINT;

  const { runBatches, movedShare } = hsm.options.chainLimits ?? LIMITS;
  const { run } = shipped;
  const moving = rewritten.filter((id) => id < (run?.firstSegment ?? Infinity));
  const isFull = journal.outbox.sizeBytes >= runBytes(hsm) || (run?.batches ?? 0) >= runBatches;
  const closing = isFull || moving.length < rewritten.length;
  if (isOutweighed(hsm, closing) || !moving.every((id) => isReadable(hsm, id))) return CHECKPOINT;

  // Once much of the chain must be written, a checkpoint costs little more, reads nothing, and ends the chain.
  const bytesOf = (ids: readonly number[]): number => ids.reduce((sum, id) => sum + (map.segment(id)?.length ?? 0), 0);
  if (rewritten.length > 0 && bytesOf(rewritten) >= movedShare * bytesOf(map.metadataSegments())) return CHECKPOINT;
  return { form: closing ? 'closing' : 'open', moving };
}
