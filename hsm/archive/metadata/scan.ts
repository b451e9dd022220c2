// Reads cartridges to find the batches of metadata on them.
import { itemAt, lastOf, must } from '../../../base/assert.js';
import { Corruption, messageOf } from '../../../base/errors.js';
import { Pipeline } from '../../../base/waiting.js';
import { LibraryError, type Cartridge } from '../../../devices/library.js';
import { isOnline } from '../cartridges.js';
import type { Device } from '../drives/device.js';
import { decodeBlock, HEAD_BYTES, INDEX_ENTRIES, type BlockHead } from '../format/block.js';
import type { BatchPart } from '../format/segment.js';

export interface FoundBlock extends BlockHead {
  readonly device: Device;
}

/** A batch of metadata of which every part was found, each with its copies. */
export interface FoundBatch extends Omit<BatchPart, 'part' | 'last'> {
  readonly epoch: number;
  readonly parts: readonly (readonly FoundBlock[])[];
}

interface Scanned {
  /** As the inventory had it before it was read. */
  readonly cartridge: Cartridge;
  /** Its last readable block, which tells whose cartridge it is. */
  readonly last: FoundBlock | undefined;
  readonly metadata: ReadonlyMap<number, FoundBlock>;
}

/** Finds the metadata in an archive through each cartridge's index, reading no file data. */
export class ArchiveScan {
  /** What could not be read in the last `update`. */
  readonly problems: string[] = [];
  /** Those of the problems that are not a cartridge's absence. */
  readonly damage: string[] = [];
  #cartridges = new Map<string, Scanned>();
  #everyBlock = false;

  constructor(private readonly devices: readonly Device[]) {}

  /** Reads the head of every block from now on. An index leaves out the metadata that later metadata had replaced. */
  async searchEverywhere(): Promise<void> {
    this.#everyBlock = true;
    this.#cartridges.clear();
    await this.update();
  }

  /** Reads only what has changed since the last call. */
  async update(): Promise<void> {
    const scanned = new Map<string, Scanned>();
    this.problems.length = this.damage.length = 0;
    for (const device of this.devices) {
      await device.library.refresh();
      const pipeline = new Pipeline(device.library.drives().length);
      await pipeline.drive(async () => {
        for (const cartridge of device.library.cartridges()) {
          if (!isOnline(cartridge)) this.problems.push(`Cartridge ${cartridge.label} is ${cartridge.place}.`);
          else if (cartridge.usedBytes > 0 || cartridge.unread) {
            await pipeline.add(this.#scan(device, cartridge).then((result) => scanned.set(cartridge.label, result)));
          }
        }
      });
    }
    this.#cartridges = scanned;
  }

  /** A cartridge as it was when it was read. Another writer may have added to it since. */
  asRead(label: string): Cartridge | undefined {
    return this.#cartridges.get(label)?.cartridge;
  }

  /** The last readable block of each cartridge. */
  lastBlocks(): FoundBlock[] {
    return [...this.#cartridges.values()].flatMap(({ last }) => last ?? []);
  }

  batches(store: string): FoundBatch[] {
    const byId = new Map<string, FoundBlock[]>();
    for (const { metadata } of this.#cartridges.values()) {
      for (const block of metadata.values()) {
        const { batch, store: owner } = block.segment;
        if (batch && owner === store && !byId.get(batch.id)?.push(block)) byId.set(batch.id, [block]);
      }
    }
    const whole = [...byId.values()].flatMap((blocks): FoundBatch[] => {
      const final = blocks.find(({ segment }) => segment.batch?.last)?.segment;
      if (!final?.batch || final.batch.part >= blocks.length) return [];
      const parts = Array.from({ length: final.batch.part + 1 }, (): FoundBlock[] => []);
      for (const block of blocks)
        parts[must(block.segment.batch, 'a block of metadata belongs to a batch').part]?.push(block);
      return parts.every((copies) => copies.length > 0) ? [{ ...final.batch, epoch: final.epoch, parts }] : [];
    });
    return whole.filter((batch) => !isAbandoned(batch, whole));
  }

  async #scan(device: Device, cartridge: Cartridge): Promise<Scanned> {
    const { label, usedBytes } = cartridge;
    const before = this.#cartridges.get(label);
    if (before?.cartridge.usedBytes === usedBytes && !cartridge.unread) return before;
    // Where no label is used again, a block that was seen cannot have been replaced.
    const known = device.library.traits.supply === 'on-demand' ? before?.metadata : undefined;
    const { last, metadata, problems } = await scanCartridge(device, label, { known, everyBlock: this.#everyBlock });
    this.problems.push(...problems);
    this.damage.push(...problems);
    const read = cartridge.unread ? device.library.cartridges().find((some) => some.label === label) : undefined;
    return { cartridge: read ?? cartridge, last, metadata };
  }
}

/**
 * Whether a later writer of the same epoch went on from a point before this batch's end. The batch was then never
 * acknowledged, or was written by a copy of the store that lost its place.
 */
function isAbandoned(batch: FoundBatch, all: readonly FoundBatch[]): boolean {
  const undoes = (count: number, fromUs: number): boolean => count > (batch.count ?? 0) && fromUs < batch.through;
  return all.some(
    ({ epoch, count = 0, checkpoint, after, through, earlier }) =>
      epoch === batch.epoch &&
      (undoes(count, checkpoint ? through : after) || (earlier !== undefined && undoes(earlier.count, earlier.after))),
  );
}

/** The time after which a batch's records begin. */
export function startOf({ after, earlier }: FoundBatch): number {
  return earlier?.after ?? after;
}

/** Of the batches of one epoch, those that no later one has replaced. None if there is no checkpoint among them. */
export function chainOf(batches: readonly FoundBatch[]): FoundBatch[] {
  const chain: FoundBatch[] = [];
  let reachUs = Infinity;
  for (const batch of batches.toSorted(
    (a, b) => b.through - a.through || Number(b.checkpoint) - Number(a.checkpoint),
  )) {
    if (batch.through > reachUs && !batch.checkpoint) continue;
    chain.push(batch);
    if (batch.checkpoint) return chain.reverse();
    reachUs = startOf(batch);
  }
  return [];
}

export async function readHead(
  device: Device,
  label: string,
  position: number,
  signal?: AbortSignal,
): Promise<FoundBlock> {
  const decode = (block: Buffer): BlockHead => decodeBlock(block, label, position).head;
  return { ...(await device.scheduler.read(label, position, decode, { maxBytes: HEAD_BYTES, signal })), device };
}

interface ScanOptions {
  /** Blocks before this position are left out. */
  readonly from?: number | undefined;
  /** Heads that need not be read again. */
  readonly known?: ReadonlyMap<number, FoundBlock> | undefined;
  readonly everyBlock?: boolean;
  readonly signal?: AbortSignal | undefined;
}

export async function scanCartridge(
  device: Device,
  label: string,
  { from = 0, known, everyBlock, signal }: ScanOptions,
): Promise<Omit<Scanned, 'cartridge'> & { positions: number[]; problems: string[] }> {
  const problems: string[] = [];
  const read = async (position: number): Promise<FoundBlock | undefined> => {
    try {
      return await readHead(device, label, position, signal);
    } catch (error) {
      if (!(error instanceof Corruption || (error instanceof LibraryError && error.fault === 'bad-block'))) throw error;
      problems.push(messageOf(error));
      return undefined;
    }
  };

  const positions = await device.scheduler.positions(label, signal);
  const wanted = positions.filter((position) => position >= from);
  const metadata = new Map<number, FoundBlock>();
  let last: FoundBlock | undefined;
  // Each readable block lists the metadata before it. Where that trail is broken, the block before takes it up.
  for (let at = wanted.length - 1; at >= 0;) {
    const block = await read(itemAt(wanted, at));
    at--;
    if (!block) continue;
    last ??= block;
    if (block.segment.batch) metadata.set(block.position, block);
    if (everyBlock) continue;
    const full = block.index.length === INDEX_ENTRIES;
    const listed = (full ? block.index.slice(0, -1) : block.index).filter((position) => position >= from).toReversed();
    for (const found of await Promise.all(listed.map(async (position) => known?.get(position) ?? read(position)))) {
      if (found) metadata.set(found.position, found);
    }
    if (!full) break;
    at = wanted.findLastIndex((position) => position <= lastOf(block.index) && position < block.position);
  }
  return { positions, last, metadata, problems };
}
