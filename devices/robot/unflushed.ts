// The blocks that were appended to cartridges and wait for a flush.
import type { Appended, CartridgeFile } from './cartridge-file.js';
import { badBlockError } from './faults.js';

interface Run {
  /** Open since before the first of them was written, so that a sync through it reports any write that failed. */
  readonly file: CartridgeFile;
  readonly blocks: Map<number, Appended>;
  flushing: Promise<unknown>;
}

export class Unflushed {
  readonly #runs = new Map<string, Run>();

  /** `write` appends the block. `open` gives a file that this may keep. */
  async add(label: string, block: Appended, open: () => CartridgeFile, write: () => Promise<void>): Promise<void> {
    const run = this.#runs.get(label) ?? { file: open(), blocks: new Map(), flushing: Promise.resolve() };
    this.#runs.set(label, run);
    run.blocks.set(block.position, block);
    try {
      await write();
    } catch (error) {
      this.#forget(label, run, [block.position]);
      throw error;
    }
  }

  /** Runs `complete` on the blocks, after any earlier flush of the cartridge. If it fails, all its others are lost too. */
  async flush(
    label: string,
    positions: readonly number[],
    complete: (file: CartridgeFile, blocks: readonly Appended[]) => Promise<void>,
  ): Promise<void> {
    const [first] = positions;
    const run = this.#runs.get(label);
    if (first === undefined) return;
    if (!run) throw badBlockError(label, first);
    const flushed = run.flushing.then(async () => {
      const blocks = positions.flatMap((position) => run.blocks.get(position) ?? []);
      if (blocks.length < positions.length) throw badBlockError(label, first);
      try {
        await complete(run.file, blocks);
        this.#forget(label, run, positions);
      } catch (error) {
        this.#forget(label, run, [...run.blocks.keys()]);
        throw error;
      }
    });
    run.flushing = flushed.catch(() => undefined);
    await flushed;
  }

  /** Gives up the blocks of one cartridge, or of all, once the flushes under way have ended. */
  async drop(only?: string): Promise<void> {
    for (const [label, run] of [...this.#runs].filter(([label]) => label === (only ?? label))) {
      await run.flushing;
      this.#forget(label, run, [...run.blocks.keys()]);
    }
  }

  #forget(label: string, run: Run, positions: readonly number[]): void {
    for (const position of positions) run.blocks.delete(position);
    if (run.blocks.size > 0 || this.#runs.get(label) !== run) return;
    this.#runs.delete(label);
    run.file.close();
  }
}
