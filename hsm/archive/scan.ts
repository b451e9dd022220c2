import { Corruption, messageOf } from '../../devices/errors.js';
import { LibraryError, type Cartridge } from '../../devices/library.js';
import { Pipeline } from '../waiting.js';
import { decodeBlock, HEAD_BYTES, INDEX_ENTRIES, type BlockHead } from './block.js';
import { isOnline, type Device } from './cartridges.js';
import type { BatchPart } from './segment.js';

export interface FoundBlock extends BlockHead {
  readonly device: Device;
}

/** A batch of metadata of which every part was found, each with its copies. */
export interface FoundBatch extends Omit<BatchPart, 'part' | 'last'> {
  readonly epoch: number;
  readonly parts: readonly (readonly FoundBlock[])[];
}

interface Scanned {
  readonly usedBytes: number;
  /** Its last readable block, which tells whose cartridge it is. */
  readonly last: FoundBlock | undefined;
  readonly metadata: ReadonlyMap<number, FoundBlock>;
}

/** Finds the metadata in an archive through each cartridge's index, reading no file data. */
export class ArchiveScan {
  /** What could not be read in the last `update`. */
  readonly problems: string[] = [];
  #cartridges = new Map<string, Scanned>();

  constructor(private readonly devices: readonly Device[]) {}

  /** Reads only what has changed since the last call. */
  async update(): Promise<void> {
    const scanned = new Map<string, Scanned>();
    this.problems.length = 0;
    for (const device of this.devices) {
      await device.library.refresh();
      const pipeline = new Pipeline(device.library.drives().length);
      await pipeline.drive(async () => {
        for (const cartridge of device.library.cartridges()) {
          if (!isOnline(cartridge)) this.problems.push(`Cartridge ${cartridge.label} is ${cartridge.place}.`);
          else if (cartridge.usedBytes > 0) {
            await pipeline.add(this.#scan(device, cartridge).then((result) => scanned.set(cartridge.label, result)));
          }
        }
      });
    }
    this.#cartridges = scanned;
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
        if (batch && owner === store) byId.set(batch.id, [...(byId.get(batch.id) ?? []), block]);
      }
    }
    return [...byId.values()].flatMap((blocks) => {
      const final = blocks.find(({ segment }) => segment.batch?.last)?.segment;
      if (!final?.batch || final.batch.part >= blocks.length) return [];
      const parts = Array.from({ length: final.batch.part + 1 }, (): FoundBlock[] => []);
      for (const block of blocks) parts[block.segment.batch!.part]?.push(block);
      return parts.every((copies) => copies.length > 0) ? [{ ...final.batch, epoch: final.epoch, parts }] : [];
    });
  }

  async #scan(device: Device, { label, usedBytes }: Cartridge): Promise<Scanned> {
    const before = this.#cartridges.get(label);
    if (before?.usedBytes === usedBytes) return before;
    const read = async (position: number): Promise<FoundBlock | undefined> => {
      try {
        const decode = (block: Buffer): BlockHead => decodeBlock(block, label, position).head;
        return { ...(await device.scheduler.read(label, position, decode, { maxBytes: HEAD_BYTES })), device };
      } catch (error) {
        if (!(error instanceof Corruption || (error instanceof LibraryError && error.fault === 'bad-block')))
          throw error;
        this.problems.push(messageOf(error));
        return undefined;
      }
    };

    const positions = await device.scheduler.positions(label);
    const metadata = new Map<number, FoundBlock>();
    let last: FoundBlock | undefined;
    // Each readable block lists the metadata before it. Where that trail is broken, the block before takes it up.
    for (let at = positions.length - 1; at >= 0;) {
      const block = await read(positions[at]!);
      at--;
      if (!block) continue;
      last ??= block;
      if (block.segment.batch) metadata.set(block.position, block);
      const full = block.index.length === INDEX_ENTRIES;
      const listed = (full ? block.index.slice(0, -1) : block.index).toReversed();
      const known = (position: number): FoundBlock | undefined =>
        device.library.randomAccess ? before?.metadata.get(position) : undefined;
      for (const found of await Promise.all(listed.map(async (position) => known(position) ?? read(position)))) {
        if (found) metadata.set(found.position, found);
      }
      if (!full) break;
      at = positions.findLastIndex((position) => position <= block.index.at(-1)! && position < block.position);
    }
    return { usedBytes, last, metadata };
  }
}
