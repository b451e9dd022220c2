// The archive stands alone: it hears that old versions are pruned only once it has the data that replaced them.
import { codeOf, Errno } from '../../base/errors.js';
import type { Purpose } from '../archive/writing/placement.js';
import type { Hsm } from '../hsm.js';
import { oldestUnarchivedUs } from '../slice-map.js';
import { Turns } from '../../base/waiting.js';
import type { LedgerOp } from './ledger.js';

const SLICES_PER_STEP = 8192;

export class RecoveryPoint {
  /** Held from the look at the horizon to the snapshot that carries it, so that no prune comes between. */
  readonly #turns = new Turns();

  constructor(private readonly hsm: Hsm) {}

  /** Whether the instants that the archive holds whole have all been pruned here. */
  get isPruned(): boolean {
    const { options, advisor } = this.hsm;
    return (oldestUnarchivedUs(options.catalog) ?? Infinity) <= advisor.horizonUs();
  }

  idle(): Promise<void> {
    return this.#turns.idle();
  }

  /** Notes unarchived slices that replace archived data which is about to be pruned. */
  noteHeirs(slices: readonly number[]): void {
    if (slices.length > 0) this.hsm.journal.commitLocal([['heirs', [...slices]] satisfies LedgerOp]);
  }

  /** Archives what must go ahead of the metadata, commits the catalog, and calls `take` before anything can change. */
  secure<T>(take: () => T, signal?: AbortSignal): Promise<T> {
    const { advisor, journal } = this.hsm;
    return this.#turns.take(async () => {
      for (let horizonUs = -1; horizonUs !== advisor.horizonUs();) {
        horizonUs = advisor.horizonUs();
        await this.cover(signal);
        await journal.commitCatalog();
      }
      return take();
    }, signal);
  }

  /**
   * Archives all data from before the horizon. A full archive gets room only by forgetting, so it is spared the data
   * that replaces nothing: files that it never had are no worse off.
   */
  async cover(signal?: AbortSignal): Promise<void> {
    const { slices, ledger, journal, advisor } = this.hsm;
    const horizonUs = advisor.horizonUs();
    const older = (after: number): number[] => slices.unarchivedBy(horizonUs, after, SLICES_PER_STEP);
    try {
      await this.#archive(older, 'data', signal);
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
      await this.#archive((after) => ledger.heirs(after, SLICES_PER_STEP), 'upkeep', signal).catch((again: unknown) => {
        if (codeOf(again) !== 'ENOSPC') throw again;
        throw new Errno(
          'ENOSPC',
          'The archive keeps the pruned versions of some files until it has room for their present ones. ' +
            'Make room with `varve library add`, or delete those files and prune again.',
        );
      });
    }
    if (ledger.hasHeirs() && ledger.heirs(0, 1).length === 0) journal.commitLocal([['heirs', []] satisfies LedgerOp]);
  }

  async #archive(page: (after: number) => number[], purpose: Purpose, signal: AbortSignal | undefined): Promise<void> {
    const { archive, advisor, options } = this.hsm;
    for (let ids = page(0); ids.length > 0; ids = page(ids.at(-1) ?? Infinity)) {
      await archive.stage(await advisor.groupInSteps(ids, options.clock), purpose, signal);
    }
  }
}
