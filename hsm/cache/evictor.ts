// Releases the disk copies of archived slices.
import type { Clock } from '../../base/clock.js';
import { Turns, unlessAborted } from '../../base/waiting.js';
import type { Advisor } from '../advisor.js';
import { RECENT_MS, type Gate, type Proof } from '../gate/gate.js';
import type { Journal } from '../log/journal.js';
import type { HsmOp } from '../ops.js';
import type { Slice, SliceMap } from '../slice-map.js';
import type { Cleaner } from './cleaner.js';
import type { CacheFile, CacheFiles } from './files.js';
import { evictionOrder } from './ranking.js';

/** The fullest log file that is worth cleaning, by how badly room is needed. */
const UTILISATION = { cheap: 0.5, thorough: 0.9, urgent: 0.9 };
/** How many of the coldest log files are searched for history, and how many slices of each. */
const HISTORY_SEARCH = { files: 32, slices: 8 };
const SLICES_PER_STEP = 1024;

/** Frees cache space without writing to the archive: it drops disk copies that the archive backs up, and cleans. */
export class Evictor {
  /** Slices that a running recall has brought and does not want to lose, with the number of such recalls. */
  readonly held = new Map<number, number>();
  readonly #turns = new Turns();

  constructor(
    private readonly journal: Journal,
    private readonly files: CacheFiles,
    private readonly slices: SliceMap,
    private readonly gate: Gate,
    private readonly cleaner: Cleaner,
    private readonly advisor: Advisor,
    private readonly clock: Clock,
  ) {}

  /** Drops the disk copy of each slice that the proof covers and that is not pinned. Returns the bytes dropped. */
  release(ids: readonly number[], proof: Proof): number {
    const releasable = ids.flatMap((id): Slice[] => {
      const slice = this.slices.get(id);
      return slice?.disk && proof.covers(slice) && !this.advisor.isPinned(id) ? [slice] : [];
    });
    if (releasable.length > 0) this.journal.commitLocal([['evict', releasable.map(({ id }) => id)] satisfies HsmOp]);
    this.journal.noteBulk(releasable.length);
    return releasable.reduce((sum, slice) => sum + slice.length, 0);
  }

  /** Gives the space of released and forgotten slices back to the disk, until the cache is down to `goalBytes`. */
  compact(signal?: AbortSignal, goalBytes = 0): Promise<void> {
    return this.#turns.take(() => this.cleaner.clean(UTILISATION.thorough, goalBytes, signal), signal);
  }

  /** An `urgent` effort also drops what recalls hold: they can fetch it again, but a writer would fail. */
  shrinkTo(goalBytes: number, signal: AbortSignal, effort: keyof typeof UTILISATION = 'cheap'): Promise<void> {
    return this.#turns.take(async () => {
      if (this.files.usedBytes + this.journal.writer.pendingBytes <= goalBytes) return;
      const proof = await unlessAborted(this.gate.prove(RECENT_MS), signal);
      // The open frame takes room too, but is in no log file's size until it is written.
      this.journal.flush();
      const gain = (file: CacheFile): number =>
        file.live <= file.size * UTILISATION[effort] ? file.size - file.live : 0;
      let excess = this.files.all().reduce((sum, file) => sum - gain(file), this.files.usedBytes - goalBytes);
      let sinceBreath = 0;
      for (const file of await this.#victims()) {
        if (excess <= 0) break;
        excess += gain(file);
        const ids = this.slices.inFile(file.id);
        for (let at = 0; at < ids.length; at += SLICES_PER_STEP) {
          const step = ids.slice(at, at + SLICES_PER_STEP);
          this.release(effort === 'urgent' ? step : step.filter((id) => !this.held.has(id)), proof);
          if ((sinceBreath += step.length) < SLICES_PER_STEP) continue;
          sinceBreath = 0;
          await this.clock.breathe();
        }
        excess -= gain(file);
      }
      await this.cleaner.clean(UTILISATION[effort], goalBytes, signal);
    }, signal);
  }

  async idle(): Promise<void> {
    await this.#turns.idle();
  }

  async #victims(): Promise<CacheFile[]> {
    const order = evictionOrder(this.files.all()).filter((file) => file.live > 0 && this.#hasArchived(file));
    const history: CacheFile[] = [];
    for (const file of order.slice(0, HISTORY_SEARCH.files)) {
      const ids = this.slices.inFile(file.id);
      if (this.#isMostlyHistory(ids)) history.push(file);
      if (ids.length >= SLICES_PER_STEP) await this.clock.breathe();
    }
    return [...new Set([...history, ...order])];
  }

  #hasArchived(file: CacheFile): boolean {
    return file.unarchived === 0 || this.slices.hasArchivedIn(file.id);
  }

  #isMostlyHistory(ids: readonly number[]): boolean {
    const sample = ids.filter((_, index) => index % Math.ceil(ids.length / HISTORY_SEARCH.slices) === 0);
    return sample.filter((id) => this.advisor.isCurrent(id)).length * 2 < sample.length;
  }
}
