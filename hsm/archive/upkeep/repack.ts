// Plans and runs the emptying of cartridges.
import { codeOf, Failure, UsageError } from '../../../base/errors.js';
import type { Archiving } from '../../archiving.js';
import { sourceOf } from '../../pools/stand-ins.js';
import type { Watching } from '../../watching.js';
import type { CartridgeUse } from '../archive-map.js';
import { isOnline, type Shelved } from '../cartridges.js';
import type { Turn } from '../writing/turn.js';
import { lotsOf, type Fetch } from './relay.js';
import { restoreAhead, rewrite } from './replenish.js';

export interface RepackStep {
  readonly label: string;
  readonly liveBytes: number;
  readonly deadBytes: number;
}

export interface RepackOutcome extends RepackStep {
  /** An emptied cartridge is erased when it is needed again, or at once if its room is shared or paid for. */
  readonly result: 'erased' | 'emptied' | 'kept' | 'failed';
  readonly error?: string;
  /** Why one was kept as it is, or why an emptied one is not erased yet. */
  readonly note?: string;
}

export interface RepackRequest extends Watching {
  /** Gives up what the cartridges hold that this store cannot account for. */
  readonly discardUnknown?: boolean | undefined;
  readonly fetch?: Fetch;
}

/** A cartridge is worth repacking unasked when this much of what is on it is dead. */
const SPARSE = { share: 0.2, bytes: 2 ** 20 };

export function requireKnown(hsm: Archiving, labels: readonly string[]): void {
  const unknown = labels.find((label) => !hsm.cartridges.find(label) && !hsm.map.holdsCopies(label));
  const adopted = labels.find((label) => sourceOf(label) !== undefined);
  if (adopted !== undefined)
    throw new UsageError(`Cartridge ${adopted} is another store's, and is only read for its files.`);
  if (unknown !== undefined) throw new UsageError(`There is no cartridge ${unknown}. See \`varve library status\`.`);
}

/** The named cartridges, or else those that are sparse, failing or purged. Those with least to move come first. */
export function planRepack(hsm: Archiving, labels: readonly string[]): RepackStep[] {
  requireKnown(hsm, labels);
  const uses = new Map(hsm.map.use().map((use) => [use.label, use]));
  const doubted = new Set(hsm.gate.doubted());
  const purged = new Set(hsm.gate.purges.holders().map(({ label }) => label));
  const stepFor = (label: string): RepackStep => {
    const liveBytes = uses.get(label)?.liveBytes ?? 0;
    return { label, liveBytes, deadBytes: Math.max(0, (hsm.cartridges.find(label)?.usedBytes ?? 0) - liveBytes) };
  };
  const isWorthIt = (cartridge: Shelved, use: CartridgeUse | undefined): boolean => {
    const { label, usedBytes, capacityBytes, device } = cartridge;
    const { state } = hsm.map.cartridge(label);
    if (!isOnline(cartridge) || state === 'blank' || state === 'retired') return false;
    if (doubted.has(label)) return false;
    if (use?.badCopies) return true;
    if (purged.has(label)) return device.library.traits.deletion !== 'nothing';
    const leastBytes = Math.max(usedBytes * SPARSE.share, Math.min(SPARSE.bytes, capacityBytes / 16));
    return device.library.traits.deletion !== 'nothing' && stepFor(label).deadBytes >= leastBytes;
  };
  const chosen = hsm.cartridges.all().filter((cartridge) => isWorthIt(cartridge, uses.get(cartridge.label)));
  const steps = (labels.length > 0 ? [...new Set(labels)] : chosen.map(({ label }) => label)).map(stepFor);
  return steps.sort((a, b) => a.liveBytes - b.liveBytes);
}

/** Takes those out of a plan whose objects are billed for whether or not they are deleted, as moving them pays twice. */
export async function sparePrepaid(
  hsm: Archiving,
  plan: readonly RepackStep[],
): Promise<{ steps: RepackStep[]; kept: RepackOutcome[] }> {
  const [steps, kept]: [RepackStep[], RepackOutcome[]] = [[], []];
  for (const step of plan) {
    const retention = await hsm.cartridges.find(step.label)?.device.library.retention?.(step.label);
    if (retention?.kind === 'prepaid' && !hsm.ledger.stains.has(step.label))
      kept.push({ ...step, result: 'kept', note: retention.reason });
    else steps.push(step);
  }
  return { steps, kept };
}

/** What must come before any data leaves the cartridge. */
async function prepare(hsm: Archiving, turn: Turn, label: string, request: RepackRequest): Promise<void> {
  const { map, cartridges, gate } = hsm;
  const { eraser, descent } = gate;
  await descent.admit(turn);
  await gate.purges.mark(turn);
  const cartridge = cartridges.find(label);
  if (cartridge && isOnline(cartridge)) {
    await descent.check(turn, cartridge.device);
    if (cartridges.isForeign(cartridge) && !map.holdsCopies(label)) throw new Failure('It belongs to another store.');
  }
  if (request.discardUnknown) eraser.discardUnknown(label);
}

/** What has been moved off it so far is in segments from `firstId` on. */
async function repackOne(
  hsm: Archiving,
  turn: Turn,
  { label, firstId }: { readonly label: string; readonly firstId: number | undefined },
  request: RepackRequest,
): Promise<'erased' | 'emptied'> {
  const { map, cartridges, gate } = hsm;
  const { eraser } = gate;
  await prepare(hsm, turn, label, request);
  const segments = map.copiesOn(label).map((copy) => copy.segment);
  const data = segments.filter((id) => !map.segment(id)?.metadata);
  const nextId = firstId ?? map.nextId;
  await rewrite(hsm, turn, data, request);
  const firstSegment = data.reduce((least, id) => (map.segment(id) ? Math.min(least, id) : least), nextId);
  await gate.retire(turn, label, firstSegment);

  const due = eraser.due().find((some) => some.label === label);
  if (due) await eraser.erase(turn, due, 'due');
  return cartridges.find(label)?.usedBytes === 0 || (due && !cartridges.find(label)) ? 'erased' : 'emptied';
}

/** Moves what is live off cartridges, so that they can be used again. */
export async function repack(
  hsm: Archiving,
  plan: readonly RepackStep[],
  watching: RepackRequest = {},
): Promise<RepackOutcome[]> {
  const {
    turns,
    writer: { draining },
  } = hsm;
  const inTurn = <T>(avoided: readonly string[], work: (turn: Turn) => Promise<T>): Promise<T> =>
    turns.take((turn) => {
      for (const other of avoided) draining.add(other);
      return work(turn).finally(() => draining.clear());
    }, watching.signal);

  const firstIds = new Map<string, number>();
  const attempt = async (label: string, avoided: readonly string[]): Promise<'erased' | 'emptied'> => {
    const { fetch } = watching;
    for (const lot of fetch ? lotsOf(hsm, label) : []) {
      if (!firstIds.has(label)) firstIds.set(label, hsm.map.nextId);
      // Outside the turn, which a full cache needs to make room. What does not fit is read from tape as it is written.
      await fetch?.(new Set(lot.flatMap((segment) => hsm.slices.inSegment(segment)))).catch((error: unknown) => {
        if (!(error instanceof Failure)) throw error;
      });
      await inTurn(avoided, async (turn) => {
        await prepare(hsm, turn, label, watching);
        // The other lots are still to be saved. What cannot be read stays, and is reported below.
        await rewrite(hsm, turn, lot, watching).catch((error: unknown) => {
          if (codeOf(error) !== 'EIO') throw error;
        });
      });
    }
    return inTurn(avoided, (turn) => repackOne(hsm, turn, { label, firstId: firstIds.get(label) }, watching));
  };

  const restore = (some: readonly RepackStep[]): Promise<void> => {
    const segments = some.flatMap(({ label }) => hsm.map.copiesOn(label).map(({ segment }) => segment));
    return restoreAhead(hsm, segments, watching.signal);
  };

  const outcomes: RepackOutcome[] = [];
  const steps = [...plan];
  hsm.gate.eraser.reconsider();
  await restore(plan);
  for (const [index, step] of steps.entries()) {
    const { label } = step;
    const later = steps.slice(index).map((other) => other.label);
    try {
      // A long job can outlast its restored copies.
      if (index > 0 && hsm.reader.restores.likely) await restore([step]);
      // Data is best not moved to a cartridge whose own turn is to come, but a full library leaves no choice.
      const result = await attempt(label, later).catch((error: unknown) => {
        if (codeOf(error) !== 'ENOSPC' || later.length === 1) throw error;
        return attempt(label, [label]);
      });
      const note = hsm.gate.eraser.retained().get(label)?.reason;
      outcomes.push({ ...step, result, ...(note !== undefined && { note }) });
    } catch (error) {
      watching.signal?.throwIfAborted();
      if (!(error instanceof Failure)) throw error;
      // Those that follow may make the room that it lacked.
      if (codeOf(error) === 'ENOSPC' && index < plan.length - 1) steps.push(step);
      else outcomes.push({ ...step, result: 'failed', error: error.message });
    }
  }
  await turns.take((turn) => hsm.gate.eraser.eraseDue(turn), watching.signal);
  await hsm.journal.sync();
  return outcomes;
}
