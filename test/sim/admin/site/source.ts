// Another store's archive, from which trees are adopted. It never changes, and a write to it throws.
import type { Clock } from '../../../../base/clock.js';
import type { Device } from '../../../../hsm/archive/drives/device.js';
import { Scheduler } from '../../../../hsm/archive/drives/scheduler.js';
import { labelInSource, sourceOf } from '../../../../hsm/pools/stand-ins.js';
import { placeOf, type Blocks } from '../oracles/census.js';
import type { Chunk } from '../oracles/lineage.js';
import type { Contents, Medium } from './media.js';

/** The bytes of each write to each file. */
export type Tree = ReadonlyMap<string, readonly Buffer[]>;

export class Source {
  readonly location = '/elsewhere/library';

  constructor(
    private readonly medium: Medium,
    private readonly contents: Contents,
    private readonly blocks: Blocks,
    /** By the names of its snapshots. No two have a chunk in common. */
    readonly trees: ReadonlyMap<string, Tree>,
  ) {}

  async open(clock: Clock): Promise<Device> {
    const library = await this.medium.view(this.contents, clock);
    return { library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600, clock }) };
  }

  /** Whether an adopter's copy lies here, and really has the chunk. */
  holds({ label, position }: { label: string; position: number }, chunk: Chunk): boolean {
    const block = this.blocks.get(placeOf({ label: labelInSource(label), position }));
    return sourceOf(label) !== undefined && block !== undefined && block.chunks.has(chunk);
  }
}
