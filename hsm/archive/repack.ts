import { codeOf, Failure, UsageError } from '../../devices/errors.js';
import type { Hsm } from '../hsm.js';
import type { CartridgeUse } from './archive-map.js';
import type { Watching } from './bulk-recall.js';
import { isOnline, type Shelved } from './cartridges.js';
import { rewrite } from './replenish.js';

export interface RepackStep {
  readonly label: string;
  readonly liveBytes: number;
  readonly deadBytes: number;
}

export interface RepackOutcome extends RepackStep {
  /** Emptied cartridges are erased, except those that are write-once, offline, or waiting for followers. */
  readonly result: 'erased' | 'emptied' | 'failed';
  readonly error?: string;
}

/** A cartridge is worth repacking unasked when this much of what is on it is dead. */
const SPARSE = { share: 0.2, bytes: 2 ** 20 };

export function requireKnown(hsm: Hsm, labels: readonly string[]): void {
  const unknown = labels.find((label) => !hsm.cartridges.find(label) && !hsm.map.holdsCopies(label));
  if (unknown !== undefined) throw new UsageError(`There is no cartridge ${unknown}. See \`varve library status\`.`);
}

/** The named cartridges, or else those that are sparse or failing. Those with least to move come first. */
export function planRepack(hsm: Hsm, labels: readonly string[]): RepackStep[] {
  requireKnown(hsm, labels);
  const uses = new Map(hsm.map.use().map((use) => [use.label, use]));
  const stepFor = (label: string): RepackStep => {
    const liveBytes = uses.get(label)?.liveBytes ?? 0;
    return { label, liveBytes, deadBytes: Math.max(0, (hsm.cartridges.find(label)?.usedBytes ?? 0) - liveBytes) };
  };
  const isWorthIt = (cartridge: Shelved, use: CartridgeUse | undefined): boolean => {
    const { label, usedBytes, capacityBytes, device } = cartridge;
    const { state } = hsm.map.cartridge(label);
    if (!isOnline(cartridge) || state === 'blank' || state === 'retired') return false;
    if (use?.badCopies) return true;
    const leastBytes = Math.max(usedBytes * SPARSE.share, Math.min(SPARSE.bytes, capacityBytes / 16));
    return !device.library.writeOnce && stepFor(label).deadBytes >= leastBytes;
  };
  const chosen = hsm.cartridges.all().filter((cartridge) => isWorthIt(cartridge, uses.get(cartridge.label)));
  const steps = (labels.length > 0 ? [...new Set(labels)] : chosen.map(({ label }) => label)).map(stepFor);
  return steps.sort((a, b) => a.liveBytes - b.liveBytes);
}

/** Erases the emptied cartridges that followers have had time to stop using. */
export async function eraseRetired(hsm: Hsm, signal?: AbortSignal): Promise<void> {
  for (const cartridge of hsm.cartridges.all()) {
    const { state, sinceUs } = hsm.map.cartridge(cartridge.label);
    const due = hsm.options.clock.nowUs() >= sinceUs + hsm.options.followerGraceMs * 1000;
    if (state === 'retired' && due && cartridge.device.library.randomAccess) await hsm.writer.erase(cartridge, signal);
  }
}

async function repackOne(hsm: Hsm, label: string, watching: Watching): Promise<'erased' | 'emptied'> {
  const { map, writer, cartridges } = hsm;
  const { signal } = watching;
  const cartridge = cartridges.find(label);
  const online = cartridge && isOnline(cartridge);
  if (online && !(await writer.owns(cartridge, signal))) throw new Failure('It belongs to another store.');

  const segments = map.copiesOn(label).map((copy) => copy.segment);
  const data = segments.filter((id) => !map.segment(id)?.metadata);
  await rewrite(hsm, data, watching);
  // The archive must stop referring to the cartridge before it is erased, or a rebuild would look for data there.
  await hsm.shipper.ship({ checkpoint: data.length < segments.length, purpose: 'before-erase', signal });
  await hsm.journal.checkpoint();
  if (map.holdsCopies(label)) throw new Failure('It still holds live data.');

  if (!online) return 'emptied';
  const { writeOnce, randomAccess } = cartridge.device.library;
  if (writeOnce || (randomAccess && hsm.options.followerGraceMs > 0)) {
    if (map.cartridge(label).state !== 'retired') writer.mark(label, 'retired');
    return 'emptied';
  }
  await writer.erase(cartridge, signal);
  return 'erased';
}

/** Moves what is live off cartridges, so that they can be used again. */
export async function repack(hsm: Hsm, plan: readonly RepackStep[], watching: Watching = {}): Promise<RepackOutcome[]> {
  const { turns, draining } = hsm.writer;
  const attempt = (label: string, avoided: readonly string[]): Promise<'erased' | 'emptied'> =>
    turns.take(() => {
      for (const other of avoided) draining.add(other);
      return repackOne(hsm, label, watching).finally(() => draining.clear());
    }, watching.signal);

  const outcomes: RepackOutcome[] = [];
  const steps = [...plan];
  for (const [index, step] of steps.entries()) {
    const { label } = step;
    const later = steps.slice(index).map((other) => other.label);
    try {
      // Data is best not moved to a cartridge whose own turn is to come, but a full library leaves no choice.
      const result = await attempt(label, later).catch((error: unknown) => {
        if (codeOf(error) !== 'ENOSPC' || later.length === 1) throw error;
        return attempt(label, [label]);
      });
      outcomes.push({ ...step, result });
    } catch (error) {
      watching.signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      // Those that follow may make the room that it lacked.
      if (codeOf(error) === 'ENOSPC' && index < plan.length - 1) steps.push(step);
      else outcomes.push({ ...step, result: 'failed', error: error.message });
    }
  }
  await turns.take(() => eraseRetired(hsm, watching.signal), watching.signal);
  await hsm.journal.sync();
  return outcomes;
}
