// Finds out what happened to cartridges that are not as the ledger has them. The caller holds the writer's turn.
import { Corruption, NewerFormat } from '../../base/errors.js';
import { LibraryError, type Cartridge } from '../../devices/library.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { readHead, scanCartridge, type FoundBlock } from '../archive/metadata/scan.js';
import { discard } from '../archive/recall/segment-reader.js';
import type { Basis } from '../basis.js';
import type { HsmOp } from '../ops.js';
import { isBeyondFork } from './forks.js';
import { ledgerOp, type LedgerOp } from './ledger.js';

/** `later` is the work of a store that went on from this one. `unknown` may be that, a crash's leftover, or given up. */
type Origin = 'own' | 'foreign' | 'later' | 'unknown';

export interface Finding {
  readonly cartridge: Cartridge;
  /** Of the blocks that the ledger does not cover. */
  readonly origins: ReadonlySet<Origin>;
  /** The highest count of a word that those blocks name, or 0. */
  readonly wordCount: number;
  /** Whether its last block is the work of an earlier writer. */
  readonly inherited: boolean;
  /** Copies that count as good and are not there. */
  readonly gone: readonly Copy[];
  /** Copies that count as bad and may be back. */
  readonly returned: readonly Copy[];
}

export function changedCartridges({ ledger, map }: Basis, { library }: Device): Cartridge[] {
  return library.cartridges().filter((cartridge) => {
    const { label, stamp, end, usedBytes } = cartridge;
    const entry = ledger.entry(label);
    if (!isOnline(cartridge)) return false;
    return entry ? entry.stamp !== stamp || entry.end !== end : usedBytes > 0 || map.holdsCopies(label);
  });
}

function originOf({ identity, ledger, shipped, journal, map }: Basis, { after, segment }: FoundBlock): Origin {
  const { store, epoch, id, batch } = segment;
  if (store !== identity.store) return 'foreign';
  if (epoch > identity.epoch || (after && !ledger.knows(after))) return 'later';
  if (!batch) return !after && epoch === identity.epoch && id >= map.nextId ? 'unknown' : 'own';

  if (epoch < shipped.epoch || batch.through <= shipped.throughUs) return 'own';
  // A crash can come between writing a batch and noting that. Its records are then still waiting to be sent.
  return journal.outbox.endsAt(batch.through) ? 'own' : 'later';
}

async function isThere(hsm: Basis, device: Device, copy: Copy, signal?: AbortSignal): Promise<boolean> {
  try {
    const block = await readHead(device, copy.label, copy.position, signal);
    const { id, bodyBytes } = block.segment;
    return id === copy.segment && bodyBytes === hsm.map.segment(id)?.length && originOf(hsm, block) === 'own';
  } catch (error) {
    if (error instanceof Corruption || (error instanceof LibraryError && error.fault === 'bad-block')) return false;
    throw error;
  }
}

async function examine(hsm: Basis, device: Device, seen: Cartridge, signal?: AbortSignal): Promise<Finding> {
  const { label } = seen;
  const copies = hsm.map.copiesOn(label);
  const from = hsm.ledger.isWhole(seen) ? hsm.ledger.entry(label)?.end : 0;
  const scanned = seen.usedBytes > 0 || seen.unread ? await scanCartridge(device, label, { from, signal }) : undefined;
  // Listing its blocks can bring the inventory up to date, and show that the ledger covers them after all.
  const cartridge = device.library.cartridges().find((some) => some.label === label) ?? seen;
  const covered = hsm.ledger.isWhole(cartridge) ? (hsm.ledger.entry(label)?.end ?? 0) : 0;
  const found = scanned?.last ? [scanned.last, ...scanned.metadata.values()] : [];
  const blocks = found.filter(({ position }) => position >= covered);
  const positions = new Set(scanned?.positions);
  const gone = copies.filter(({ good, position }) => good && !positions.has(position));
  // A cartridge only grows, so all before a block that is in its place is there too.
  for (const copy of copies.filter(({ good, position }) => good && positions.has(position)).reverse()) {
    if (await isThere(hsm, device, copy, signal)) break;
    gone.push(copy);
  }
  const own = blocks.filter(({ segment }) => segment.store === hsm.identity.store);
  const origins = new Set(blocks.map((block) => originOf(hsm, block)));
  if (own.some((block) => isBeyondFork(hsm, block))) origins.add('unknown');
  return {
    cartridge,
    origins,
    wordCount: Math.max(0, ...own.map(({ after }) => after?.count ?? 0)),
    inherited: (own[0]?.segment.epoch ?? Infinity) < hsm.identity.epoch,
    gone,
    returned: copies.filter(({ good, position }) => !good && positions.has(position)),
  };
}

/** Reads the cartridges, and changes nothing. */
export async function audit(
  hsm: Basis,
  device: Device,
  cartridges: readonly Cartridge[],
  signal?: AbortSignal,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const cartridge of cartridges) {
    try {
      findings.push(await examine(hsm, device, cartridge, signal));
    } catch (error) {
      const stranger = error instanceof NewerFormat && hsm.map.cartridge(cartridge.label).state === 'blank';
      if (stranger)
        findings.push({
          cartridge,
          origins: new Set(['foreign']),
          wordCount: 0,
          inherited: false,
          gone: [],
          returned: [],
        });
      else if (!(error instanceof LibraryError && error.fault === 'offline')) throw error;
    }
  }
  return findings;
}

/** Whether the cartridge may hold the only copy of something that the catalog knows nothing of. */
function isDoubtful({ ledger, map }: Basis, { cartridge, origins, inherited }: Finding, dataWasLost: boolean): boolean {
  if (origins.has('foreign')) return map.cartridge(cartridge.label).state !== 'blank';
  if (origins.has('later') || origins.has('unknown')) return true;
  // The rebuild that made this store never saw it.
  const { label } = cartridge;
  if (inherited && !ledger.entry(label) && map.cartridge(label).state === 'blank' && !map.holdsCopies(label))
    return true;
  // It is back as it was before an erase, and so may hold what the newer cartridges took with them.
  return dataWasLost && cartridge.usedBytes > 0 && ledger.entry(cartridge.label)?.stamp !== cartridge.stamp;
}

/**
 * Another copy of the store may have written a segment of the same id and size in the same place, which only its data
 * shows. Reads copies from the end until one is right, and returns those that are not.
 */
async function impostorsOn({ map, reader }: Basis, label: string, signal?: AbortSignal): Promise<Copy[]> {
  const impostors: Copy[] = [];
  for (const copy of map.copiesOn(label).reverse()) {
    if (!copy.good || map.segment(copy.segment)?.metadata) continue;
    if (!((await reader.tryCopy(copy, discard, signal, false)) instanceof Corruption)) break;
    impostors.push(copy);
  }
  return impostors;
}

/** Brings the copies and the ledger in line with what was found. */
export async function settle(hsm: Basis, findings: readonly Finding[], signal?: AbortSignal): Promise<void> {
  const { journal, ledger, map, reader, cartridges, options } = hsm;
  const impostors: Copy[] = [];
  for (const { cartridge, origins, gone, returned } of findings) {
    if (gone.length > 0) {
      options.log.error({ cartridge: cartridge.label, copies: gone.length }, 'a cartridge no longer holds some copies');
    }
    for (const copy of gone) reader.judge(copy, 0);
    if (journal.readOnly !== undefined) continue;
    for (const copy of returned) await reader.readCopy(copy, () => {}, signal);
    if (gone.length > 0 || origins.has('unknown')) impostors.push(...(await impostorsOn(hsm, cartridge.label, signal)));
  }
  const isLost = ({ segment }: Copy): boolean =>
    cartridges.goodCopies(segment).length === 0 &&
    hsm.slices.inSegment(segment).some((id) => !hsm.slices.get(id)?.disk);
  const dataWasLost = impostors.some(isLost) || findings.some(({ gone }) => gone.some(isLost));

  for (const finding of findings) {
    const { cartridge, origins, wordCount, gone } = finding;
    const { label, stamp = '', end, usedBytes } = cartridge;
    const doubtful = isDoubtful(hsm, finding, dataWasLost);
    // What cannot be recorded now must be found again by the next mount that can write.
    if (journal.readOnly !== undefined && (doubtful || gone.length > 0)) continue;
    if (doubtful) journal.commit([['doubt', label, 1] satisfies LedgerOp]);

    const before = ledger.entry(label);
    // Version 1 said no words, so there is none to wait for.
    const sealed = origins.has('foreign') || (wordCount === 0 && !before) ? end : Math.min(end, before?.sealed ?? 0);
    const { state } = map.cartridge(label);
    const ours =
      usedBytes > 0 && !cartridge.foreign && !origins.has('foreign') && (origins.size > 0 || state !== 'blank');
    const now = !ours ? 'blank' : state === 'full' && before?.stamp === stamp ? 'full' : 'open';
    const unchanged = now === state || (!before && ours && state !== 'blank');
    journal.commitLocal([
      ledgerOp({ label, stamp, end, sealed: usedBytes === 0 ? end : sealed }),
      ...(unchanged ? [] : [['cartridge', label, now, 0] satisfies HsmOp]),
    ]);
  }
}
