// Moves files' data between the cache and the archive. Commands and rules differ only in how they choose and report.
import { ownUid } from '../../base/own-ids.js';
import {
  RECENT_MS,
  type Asker,
  type Proof,
  type Run,
  type Slice,
  type Target,
  type Watching,
} from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';

/** Some slices of one file, in reading order. */
export interface Load {
  readonly ino: number;
  readonly slices: readonly number[];
}

export interface PlacedLoad extends Load {
  readonly sizeBytes: number;
  /** Files that follow one another and have the same are kept together, and read ahead as one. */
  readonly neighbourhood: string | number;
}

/** For a recall of more than the cache holds: it stays ahead of a reader, and calls `onPrimed` when it must wait. */
export interface ReadingAhead {
  readonly onPrimed: () => void;
}

const SLICES_PER_RECORD = 256;
/** A file with more than this is released in several steps. */
const SLICES_PER_STEP = 1024;
const RULES: Asker = { uid: ownUid(), pid: undefined, program: 'varve migrator', fileIn: () => undefined };

export function isOnDisk(slice: Slice | undefined): boolean {
  return slice?.disk?.damaged === 0;
}

export class Mover {
  constructor(
    private readonly fs: FileSystem,
    private readonly watching: Watching & { readonly onRestoring?: ((seconds: number) => void) | undefined },
  ) {}

  /** Reading one large file says little about its neighbours, so it makes a group of its own. */
  isLarge({ sizeBytes }: PlacedLoad): boolean {
    return sizeBytes > this.fs.options.segmentBytes;
  }

  /** Writes the loads in their order. What is archived already is skipped. */
  archive(loads: AsyncIterable<PlacedLoad>, target: Target | undefined): Promise<void> {
    const { signal, onProgress } = this.watching;
    return this.fs.hsm.archive.runs(this.#runs(loads), { target, signal, onProgress });
  }

  /** Drops disk copies as far as the gate allows. `choose` may ask for the latest proof. Returns the slices that stayed. */
  async release(choose: (proof: () => Proof) => AsyncIterable<Load>): Promise<Set<number>> {
    const { hsm, openFiles, options } = this.fs;
    const stayed = new Set<number>();
    const ids = new Set<number>();
    let proof = await hsm.gate.proveThoroughly(this.watching.signal);
    const release = async (): Promise<void> => {
      await hsm.cache.releaseFiles([...ids], proof, this.watching.signal);
      for (const id of ids) if (hsm.data.get(id)?.disk) stayed.add(id);
      ids.clear();
    };
    for await (const { ino, slices } of choose(() => proof)) {
      openFiles.released.set(ino, true);
      for (const [index, id] of slices.entries()) {
        const isLast = index === slices.length - 1;
        if (ids.add(id).size < (isLast ? SLICES_PER_RECORD : SLICES_PER_STEP)) continue;
        await release();
        if (!isLast) await options.clock.breathe();
        proof = await hsm.gate.prove(RECENT_MS);
        // A reader in between may have used up the mark.
        openFiles.released.set(ino, true);
      }
    }
    await release();
    return stayed;
  }

  /** Returns why each slice that did not come back failed. */
  recall(order: readonly number[], ahead?: ReadingAhead, asker = RULES): Promise<ReadonlyMap<number, Error>> {
    const { cache } = this.fs.hsm;
    const { signal, onProgress, onRestoring } = this.watching;
    return ahead
      ? cache.recallAhead(order, { signal, onProgress, onRestoring, asker, ...ahead })
      : cache.recall(new Set(order), { signal, onProgress, onRestoring, asker });
  }

  async *#runs(loads: AsyncIterable<PlacedLoad>): AsyncGenerator<Run> {
    let neighbourhood: PlacedLoad['neighbourhood'] | undefined;
    for await (const load of loads) {
      if (load.slices.length === 0) continue;
      yield { slices: load.slices, joined: !this.isLarge(load) && load.neighbourhood === neighbourhood };
      neighbourhood = this.isLarge(load) ? undefined : load.neighbourhood;
    }
  }
}
