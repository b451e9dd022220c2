// How a store becomes the next on the archive's line of descent: by a rebuild, or by taking over on purpose.
import type { Word } from '../../devices/word.js';
import type { Copy } from '../archive/archive-map.js';
import { isOnline, type Shelved } from '../archive/cartridges.js';
import type { Device } from '../archive/drives/device.js';
import { ArchiveScan, type FoundBatch, type FoundBlock } from '../archive/metadata/scan.js';
import type { Basis } from '../basis.js';
import { newIdentity, writeIdentity } from '../identity.js';
import type { HsmOp } from '../ops.js';
import { audit, changedCartridges, settle, type Finding } from './audit.js';
import { forkOps, isBeyondFork } from './forks.js';
import { ledgerOp, type LedgerOp, type WordName } from './ledger.js';

/** The last words of some libraries, and what is on their cartridges. */
export class Survey {
  readonly scan: ArchiveScan;
  #words = new Map<Device, Word | undefined>();
  #claimed = 0;

  constructor(private readonly devices: readonly Device[]) {
    this.scan = new ArchiveScan(devices);
  }

  /** The words come first, so that the scan finds all that they vouch for. */
  async update(): Promise<void> {
    const words = await Promise.all(this.devices.map(({ library }) => library.lastWord()));
    this.#words = new Map(this.devices.map((device, index) => [device, words[index]]));
    await this.scan.update();
    this.#claimed = Math.max(...(await Promise.all(this.devices.map(({ library }) => library.epoch()))));
  }

  words(store: string): Word[] {
    return this.devices.flatMap((device) => this.wordIn(device, store) ?? []);
  }

  wordIn(device: Device, store: string): Word | undefined {
    const word = this.#words.get(device);
    return word?.store === store ? word : undefined;
  }

  lastBlocks(store: string): FoundBlock[] {
    return this.scan.lastBlocks().filter(({ segment }) => segment.store === store);
  }

  nextEpoch(store: string): number {
    const written = this.lastBlocks(store).map(({ segment }) => segment.epoch);
    return Math.max(this.#claimed, ...written, ...this.words(store).map(({ epoch }) => epoch)) + 1;
  }

  /** The highest count among the words that were said so far. */
  lastCount(store: string): number {
    return Math.max(0, ...this.#said(store).map(({ count }) => count));
  }

  /** Makes all that was said so far a store's own. */
  inheritance(store: string): LedgerOp[] {
    const most = this.lastCount(store);
    const last = [...this.words(store), ...this.#said(store).filter(({ count }) => count === most)];
    return [['inherit', most], ...last.map(({ count, token }): LedgerOp => ['word', count, token])];
  }

  #said(store: string): WordName[] {
    return [...this.words(store), ...this.lastBlocks(store).flatMap(({ after }) => after ?? [])];
  }
}

/** What was added after the scan stays out of the ledger, so that the first look at the archive examines it. */
function asFound({ scan }: Survey, cartridge: Finding['cartridge']): LedgerOp {
  const { label, stamp = '', end } = scan.asRead(cartridge.label) ?? cartridge;
  return ledgerOp({ label, stamp, end, sealed: end });
}

/**
 * For a catalog that was just filled from the archive, up to the batch `last`: takes on its words and cartridges.
 * Unless the metadata is known to be `whole`, the cartridges that could not be read are in doubt.
 */
export async function inherit(hsm: Basis, survey: Survey, last: FoundBatch | undefined, whole: boolean): Promise<void> {
  const { identity, journal, map, cartridges } = hsm;
  const lastBlocks = new Map(survey.lastBlocks(identity.store).map((block) => [block.label, block]));
  // A part may have been copied again long after it was written.
  const firstCount = (copies: readonly FoundBlock[]): number =>
    Math.min(...copies.map(({ after }) => after?.count ?? 0));
  const said = survey.lastCount(identity.store);
  const heard = whole ? said : Math.max(0, ...(last?.parts ?? []).map(firstCount));
  const isLate = (block: FoundBlock): boolean => block.segment.epoch >= identity.epoch || isBeyondFork(hsm, block);
  const agrees = ({ label }: Shelved, block: FoundBlock): boolean =>
    map
      .copiesOn(label)
      .every(({ segment, position }) =>
        position === block.position
          ? segment === block.segment.id
          : position < block.position && segment < block.segment.id,
      );

  journal.commitLocal([...survey.inheritance(identity.store), ...forkOps(hsm, journal.lastRecordUs, [heard, said])]);
  for (const cartridge of cartridges.all()) {
    const block = lastBlocks.get(cartridge.label);
    const unread = !isOnline(cartridge) && cartridge.usedBytes > 0;
    if (block ? isLate(block) : unread && !whole)
      journal.commitLocal([['doubt', cartridge.label, 1] satisfies LedgerOp]);
    if (block) hsm.mark(cartridge.label, 'open');
    if (block && whole && agrees(cartridge, block)) journal.commitLocal([asFound(survey, cartridge)]);
  }
  // These may have been erased or replaced since the metadata was written.
  for (const device of cartridges.devices) {
    const unsure = changedCartridges(hsm, device).filter(
      ({ label }) => lastBlocks.has(label) || map.holdsCopies(label),
    );
    for (const { cartridge, gone } of await audit(hsm, device, unsure)) {
      const ops = gone.map(({ segment, label, position }): HsmOp => ['copy', segment, label, position, 0]);
      journal.commitLocal([...ops, asFound(survey, cartridge)]);
    }
  }
}

/** What taking over would come to. */
export interface Succession {
  readonly survey: Survey;
  readonly findings: readonly Finding[];
  /** The last record in the archive, if that is not one of this store's. */
  readonly droppedThroughUs: number | undefined;
  /** Cartridges with blocks that this store knows nothing of. */
  readonly abandoned: readonly string[];
  /** Slices whose last copy the other store has erased. */
  readonly lostSlices: readonly number[];
}

/** Reads the archive, and changes nothing. */
export async function planSuccession(hsm: Basis): Promise<Succession> {
  const { identity, cartridges, ledger, slices, shipped } = hsm;
  const survey = new Survey(cartridges.devices);
  await cartridges.refresh();
  await survey.update();
  const findings: Finding[] = [];
  for (const device of cartridges.devices) findings.push(...(await audit(hsm, device, changedCartridges(hsm, device))));

  const strange = findings.filter(({ origins }) => origins.has('later') || origins.has('unknown'));
  const unread = cartridges.all().filter((cartridge) => {
    const asLeft = ledger.isWhole(cartridge) && ledger.entry(cartridge.label)?.end === cartridge.end;
    return !isOnline(cartridge) && cartridge.usedBytes > 0 && !asLeft;
  });
  const gone = findings.flatMap((finding) => finding.gone);
  const keyOf = ({ segment, label }: Copy): string => `${segment} ${label}`;
  const keys = new Set(gone.map(keyOf));
  const lost = [...new Set(gone.map(({ segment }) => segment))].filter((segment) =>
    cartridges.goodCopies(segment).every((copy) => keys.has(keyOf(copy))),
  );
  const { epoch, throughUs } = shipped;
  const later = survey.scan.batches(identity.store).filter((some) => some.epoch > epoch || some.through > throughUs);
  return {
    survey,
    findings,
    droppedThroughUs: later.length > 0 ? Math.max(...later.map(({ through }) => through)) : undefined,
    abandoned: [...strange.map(({ cartridge }) => cartridge), ...unread].map(({ label }) => label).sort(),
    lostSlices: lost.flatMap((segment) => slices.inSegment(segment)).filter((id) => !slices.get(id)?.disk),
  };
}

/**
 * Makes a store that is behind the writer of a new epoch. Nothing may have compared it with the archive since it was
 * opened. What the other store wrote stays on its cartridges, in doubt.
 */
export async function succeed(hsm: Basis, { survey, findings, abandoned }: Succession): Promise<void> {
  const { identity, journal, ledger, map, options, shipped } = hsm;
  journal.assertWritable();
  const { store, key } = identity;
  const began = Math.min(journal.lastRecordUs, shipped.throughUs);
  // The epoch is durable first: with the other store's words and its own old epoch, this one would fork the metadata.
  Object.assign(identity, newIdentity({ store, key, epoch: Math.max(identity.epoch + 1, survey.nextEpoch(store)) }));
  writeIdentity(options.catalog, identity);
  await journal.commitCatalog();
  journal.commit([
    ...forkOps(hsm, began, [ledger.wordCount, survey.lastCount(store)]),
    ...abandoned.map((label): LedgerOp => ['doubt', label, 1]),
  ]);
  await settle(hsm, findings);
  // Until this epoch's first checkpoint is written, a rebuild gives the other store's tree, and `status` must say so.
  const superseded = map.metadataSegments().flatMap((id) => map.copies(id));
  journal.commitLocal([
    ...survey.inheritance(store),
    ...superseded.map(({ segment, label }): HsmOp => ['uncopy', segment, label]),
  ]);
  await journal.commitCatalog();
}
