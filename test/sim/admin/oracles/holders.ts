// Where the bytes that a catalog needs really are, and when it is not the product's fault that they are nowhere.
import assert from 'node:assert/strict';
import { codeOf } from '../../../../base/errors.js';
import type { FileSystem } from '../../../support/inside.js';
import type { Copy } from '../../../../hsm/archive/archive-map.js';
import { checksum } from '../../../../hsm/checksum.js';
import type { DiskLocation } from '../../../../hsm/slice-map.js';
import type { Source } from '../site/source.js';
import { placeOf, type Block, type Blocks } from './census.js';
import { dataOf, nameOf, type Chunk, type Instant } from './lineage.js';

export interface Holder {
  readonly slice: number;
  readonly cached: boolean;
  /** The copies that the catalog lists and that are really there. */
  readonly blocks: readonly Block[];
  /** It counts on a copy in another store's archive, which is really there. */
  readonly adopted: boolean;
  /** The catalog counts on a copy that is gone, and the store cannot know that when it releases, or when it reports. */
  readonly deceived: boolean;
  readonly misreported: boolean;
  /** If two catch-ups have carried the chunk into two slices, what holds each. */
  readonly twins?: readonly Holder[];
}

export type Holders = Map<Chunk, Holder>;
export const isHeld = (holder: Holder | undefined) =>
  holder !== undefined && (holder.cached || holder.adopted || holder.blocks.length > 0);

export function describe(holder: Holder | undefined): string {
  const others = [...(holder?.cached ? ['the cache'] : []), ...(holder?.adopted ? ['its source'] : [])];
  return [...others, ...(holder?.blocks.map(placeOf) ?? [])].join(' and ') || 'no place';
}

/** A daemon looks at its libraries before it releases, and about once a minute otherwise. */
const NOTICE_US = { release: 1.1e6, report: 75e6 };

/** Whether the catalog counts on one of these blocks. */
export function countsOn(copy: Copy, blocks: readonly Block[]): boolean {
  return copy.good === 1 && blocks.some((block) => block.segment === copy.segment && placeOf(block) === placeOf(copy));
}

/** What the admin's mishaps have done. */
export class Harm {
  /** Blocks that a mishap took from the libraries, and that have not come back. */
  readonly ruined = new Set<Block>();
  /** Those that went in a way that no inventory shows. */
  readonly hidden = new Set<Block>();
  /** Chunks of which a mishap took some copy. */
  readonly struck = new Set<Chunk>();
  /** Chunks whose only copy went with a disk, or that the admin gave up by taking over. */
  readonly forfeited = new Set<Chunk>();

  /** When each block went from under a running daemon. */
  readonly #goneUs = new Map<Block, number>();

  constructor(private readonly clock: { readonly elapsedUs: number }) {}

  strike(block: Block, how: { hidden: boolean; whileMounted: boolean }): void {
    this.ruined.add(block);
    if (how.hidden) this.hidden.add(block);
    if (how.whileMounted) this.#goneUs.set(block, this.clock.elapsedUs);
    for (const chunk of block.chunks) this.struck.add(chunk);
  }

  heal(block: Block): void {
    for (const blocks of [this.ruined, this.hidden, this.#goneUs]) blocks.delete(block);
  }

  /** The ruined blocks that a store may still count on: for a purpose, it has this long to notice. */
  unnoticed(purpose: keyof typeof NOTICE_US): Block[] {
    const sinceUs = this.clock.elapsedUs - NOTICE_US[purpose];
    return [...this.hidden, ...[...this.#goneUs].flatMap(([block, atUs]) => (atUs >= sinceUs ? block : []))];
  }

  /** Whether a mishap explains that nothing holds a chunk, given what held it at the last look. */
  explains(chunk: Chunk, before: Holder | undefined): boolean {
    if (!this.struck.has(chunk)) return false;
    if (!before) return true;
    if (before.adopted || !before.blocks.every((block) => this.ruined.has(block))) return false;
    return !before.cached || before.deceived || before.blocks.some((block) => this.hidden.has(block));
  }
}

/** The instants from `head` back that a horizon keeps. Those that it does not must have been due. */
export function retained(head: Instant, horizonUs: number, what: string): Instant[] {
  const instants = [head];
  for (let at = head; at.parent; at = at.parent) {
    if (at.timeUs > horizonUs) instants.push(at.parent);
    else assert(at.parent.expired, `${what} has pruned ${nameOf(at.parent)}, which nobody gave up and is not old.`);
  }
  return instants;
}

export function chunksOf(instants: Iterable<Instant>): Set<Chunk> {
  const chunks = new Set<Chunk>();
  const files = new Set([...instants].flatMap((instant) => [...instant.files.values()]));
  for (const file of files) for (const chunk of dataOf(file)) chunks.add(chunk);
  return chunks;
}

/** Follows the catalog to the bytes, and changes nothing on the way: a real read would recall, and mark bad copies. */
export function holdersIn(
  fs: FileSystem,
  chunks: ReadonlySet<Chunk>,
  blocks: Blocks,
  { harm, site }: { harm: Harm; site: { source: Source | undefined } },
): Holders {
  const { slices, map, files, journal } = fs.hsm;
  const holders: Holders = new Map();
  const [unnoticed, unreported] = [harm.unnoticed('release'), harm.unnoticed('report')];
  for (const [id, chunk] of fs.tables.catalog.tuples<[number, Chunk]>('SELECT id, crc FROM slices')) {
    if (!chunks.has(chunk)) continue;
    const { disk, segment } = slices.get(id)!;
    const copies = segment === undefined ? [] : map.copies(segment);
    const { position } = journal.writer;
    const unwritten = disk?.file === position.file && disk.offset >= position.offset;
    const other = holders.get(chunk);
    const holder = {
      slice: id,
      cached: disk?.damaged === 0 && (unwritten || isInCache(files, disk, chunk)),
      blocks: copies.flatMap((copy) => {
        const block = blocks.get(placeOf(copy));
        return block && block.segment === segment && block.chunks.has(chunk) ? [block] : [];
      }),
      adopted: copies.some((copy) => copy.good === 1 && site.source?.holds(copy, chunk)),
      deceived: copies.some((copy) => countsOn(copy, unnoticed)),
      misreported: copies.some((copy) => countsOn(copy, unreported)),
    };
    holders.set(chunk, other ? merged(other, holder) : holder);
  }
  return holders;
}

function merged(one: Holder, other: Holder): Holder {
  return {
    slice: one.slice,
    cached: one.cached || other.cached,
    blocks: [...one.blocks, ...other.blocks],
    adopted: one.adopted || other.adopted,
    deceived: one.deceived || other.deceived,
    misreported: one.misreported || other.misreported,
    twins: [...(one.twins ?? [one]), other],
  };
}

const scratch = Buffer.alloc(2 ** 16);

function isInCache(files: FileSystem['hsm']['files'], { file, offset, length }: DiskLocation, chunk: Chunk): boolean {
  const bytes = scratch.subarray(0, length);
  try {
    return files.handle(file).readNow(bytes, offset) === length && checksum(bytes) === chunk;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/** What held a lost chunk is remembered, because the chunk must be back when that is. */
export function remember(now: Holders, before: Holders): Holders {
  const lost = (chunk: Chunk, holder: Holder): Holder => ({ ...holder, blocks: before.get(chunk)?.blocks ?? [] });
  return new Map([...now].map(([chunk, holder]) => [chunk, isHeld(holder) ? holder : lost(chunk, holder)]));
}
