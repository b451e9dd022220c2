// The archive stands alone: it hears that old versions are pruned only once it has the data that replaced them.
import { codeOf, Errno } from '../../base/errors.js';
import { Turns } from '../../base/waiting.js';
import type { Archiver } from '../archive/writing/archiver.js';
import type { Purpose } from '../archive/writing/placement.js';
import type { Turn } from '../archive/writing/turn.js';
import { unarchivedOf } from '../archive/writing/unarchived.js';
import type { Basis } from '../basis.js';
import type { LedgerOp } from './ledger.js';

const SLICES_PER_STEP = 8192;

export class RecoveryPoint {
  /** Held from the look at the horizon to the snapshot that carries it, so that no prune comes between. */
  readonly #turns = new Turns();

  constructor(
    private readonly hsm: Basis,
    private readonly archiver: Archiver,
  ) {}

  get busy(): boolean {
    return this.#turns.busy;
  }

  idle(): Promise<void> {
    return this.#turns.idle();
  }

  /** Notes unarchived slices that replace archived data which is about to be pruned. */
  noteHeirs(slices: readonly number[]): void {
    if (slices.length > 0) this.hsm.journal.commitLocal([['heirs', [...slices]] satisfies LedgerOp]);
  }

  /** Archives what must go ahead of the metadata, commits the catalog, and calls `take` before anything can change. */
  secure<T>(turn: Turn, take: () => T): Promise<T> {
    const { advisor, journal, ledger } = this.hsm;
    const forgotten = (): string => `${advisor.horizonUs()} ${ledger.heirsNoted}`;
    return this.#turns.take(async () => {
      for (let covered = ''; covered !== forgotten();) {
        covered = forgotten();
        await this.cover(turn);
        await journal.commitCatalog();
      }
      return take();
    }, turn.signal);
  }

  /**
   * Archives all data from before the horizon, and all heirs. A full archive gets room only by forgetting, so it is spared the data
   * that replaces nothing: files that it never had are no worse off.
   */
  async cover(turn: Turn): Promise<void> {
    const { slices, ledger, journal, advisor } = this.hsm;
    const horizonUs = advisor.horizonUs();
    const older = (after: number): number[] => slices.unarchivedBy(horizonUs, after, SLICES_PER_STEP);
    try {
      await this.#archive(turn, older, 'data');
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
    }
    try {
      await this.#archive(turn, (after) => ledger.heirs(after, SLICES_PER_STEP), 'upkeep');
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
      throw new Errno(
        'ENOSPC',
        'The archive keeps the pruned versions of some files until it has room for their present ones. ' +
          'Make room with `varve library add`, or delete those files and prune again.',
      );
    }
    if (ledger.hasHeirs() && ledger.heirs(0, 1).length === 0) journal.commitLocal([['heirs', []] satisfies LedgerOp]);
  }

  async #archive(turn: Turn, page: (after: number) => number[], purpose: Purpose): Promise<void> {
    const { advisor, options } = this.hsm;
    for (let ids = page(0); ids.length > 0; ids = page(ids.at(-1) ?? Infinity)) {
      const groups = await advisor.groupInSteps(ids, options.clock);
      const order = groups.flatMap((group) => group.map((id, index) => [id, index > 0] as const));
      await this.archiver.stage(turn, () => unarchivedOf(this.hsm, order), { target: options.target, purpose });
    }
  }
}
