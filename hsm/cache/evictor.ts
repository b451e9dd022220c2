// Releases the disk copies of archived slices.
import { Turns, unlessAborted } from '../../base/waiting.js';
import type { Basis } from '../basis.js';
import { RECENT_MS, type Gate, type Proof } from '../gate/gate.js';
import type { HsmOp } from '../ops.js';
import type { Slice } from '../slice-map.js';
import type { Cleaner } from './cleaner.js';
import type { CacheFile } from './files.js';
import { isHead } from './head-map.js';
import type { Heads } from './heads.js';
import { evictionOrder, fairOrder } from './ranking.js';

/** The fullest log file that is worth cleaning, by how badly room is needed. */
const UTILISATION = { cheap: 0.5, thorough: 0.9, pressed: 0.9, urgent: 0.9 };
/** How many of the coldest log files are searched for history, and how many slices of each. */
const HISTORY_SEARCH = { files: 32, slices: 8 };
const SLICES_PER_STEP = 1024;

/** Frees cache space without writing to the archive: it drops disk copies that the archive backs up, and cleans. */
export class Evictor {
  /** Slices that a running recall has brought and does not want to lose, with the number of such recalls. */
  readonly held = new Map<number, number>();
  /** The same for recalls in order. Their reader may never come, so these go when other data would find no room. */
  readonly heldAhead = new Map<number, number>();
  readonly #turns = new Turns();

  constructor(
    private readonly basis: Basis,
    private readonly gate: Gate,
    private readonly cleaner: Cleaner,
    private readonly heads: Heads,
  ) {}

  isHeld(id: number): boolean {
    return this.held.has(id) || this.heldAhead.has(id);
  }

  /** Drops the disk copy of each slice that the proof covers and that is not pinned. Returns the bytes dropped. */
  release(ids: readonly number[], proof: Proof): number {
    const { journal, slices, advisor } = this.basis;
    const releasable = ids.flatMap((id): Slice[] => {
      const slice = isHead(id) ? undefined : slices.get(id);
      return slice?.disk && proof.covers(slice) && !advisor.isPinned(id) ? [slice] : [];
    });
    // The heads are logged first, so no crash leaves a slice released without its head.
    for (const slice of releasable) this.heads.keep(slice);
    if (releasable.length > 0) journal.commitLocal([['evict', releasable.map(({ id }) => id)] satisfies HsmOp]);
    journal.noteBulk(releasable.length);
    return releasable.reduce((sum, slice) => sum + slice.length, 0);
  }

  /** As `release`, for any number of present files: it cleans on the way, so that their heads fit in the cache. */
  async releaseFiles(ids: readonly number[], proof: Proof, signal?: AbortSignal): Promise<void> {
    if (this.heads.keepBytes === 0) return void this.release(ids, proof);
    await this.#turns.take(async () => {
      this.heads.dropStale();
      for (const step of this.#steps(ids)) {
        // Waiting for the turn, or cleaning, can outlast the caller's proof.
        this.release(step, await unlessAborted(this.gate.prove(RECENT_MS), signal));
        await (this.heads.crowding ? this.#payForHeads(signal) : this.basis.options.clock.breathe());
      }
    }, signal);
  }

  /** Gives the space of released and forgotten slices back to the disk, until the cache is down to `goalBytes`. */
  compact(signal?: AbortSignal, goalBytes = 0): Promise<void> {
    return this.#turns.take(async () => {
      if (this.heads.excessBytes > 0) await this.heads.shed(this.heads.excessBytes);
      await this.#clean(UTILISATION.thorough, goalBytes, signal);
    }, signal);
  }

  /**
   * A `pressed` effort also drops what is held ahead of a reader, and an `urgent` one all that recalls hold: it can be
   * fetched again, but a writer would fail.
   */
  shrinkTo(goalBytes: number, signal: AbortSignal, effort: keyof typeof UTILISATION = 'cheap'): Promise<void> {
    const { journal, files, slices, options } = this.basis;
    const { heads } = this;
    const mayGo = (id: number): boolean =>
      effort === 'urgent' || !(effort === 'pressed' ? this.held.has(id) : this.isHeld(id));
    return this.#turns.take(async () => {
      if (files.usedBytes + journal.writer.pendingBytes <= goalBytes) return;
      if (heads.excessBytes > 0) await heads.shed(heads.excessBytes);
      heads.dropStale();
      const proof = await unlessAborted(this.gate.prove(RECENT_MS), signal);
      // The open frame takes room too, but is in no log file's size until it is written.
      journal.flush();
      const gain = (file: CacheFile): number =>
        file.live <= file.size * UTILISATION[effort] ? file.size - file.live : 0;
      const excessNow = (): number =>
        files.all().reduce((sum, file) => sum - gain(file), files.usedBytes + journal.writer.pendingBytes - goalBytes);
      let excess = excessNow();
      let sinceBreath = 0;
      for (const file of await this.#victims()) {
        if (excess <= 0) break;
        excess += gain(file) - heads.bytes;
        for (const step of this.#steps(slices.inFile(file.id).filter((id) => !isHead(id)))) {
          this.release(step.filter(mayGo), proof);
          if ((sinceBreath += step.length) < SLICES_PER_STEP) continue;
          sinceBreath = 0;
          await options.clock.breathe();
        }
        excess -= gain(file) - heads.bytes;
        if (!heads.crowding) continue;
        await this.#payForHeads(signal);
        excess = excessNow();
      }
      await this.#clean(UTILISATION[effort], goalBytes, signal);
    }, signal);
  }

  /** The last resort. False if there are no heads to drop. */
  shedHeads(bytes: number, signal: AbortSignal): Promise<boolean> {
    return this.#turns.take(async () => {
      if (!(await this.heads.shed(bytes))) return false;
      await this.#clean(UTILISATION.urgent, 0, signal);
      return true;
    }, signal);
  }

  async idle(): Promise<void> {
    await this.#turns.idle();
  }

  async #clean(maxUtilisation: number, goalBytes: number, signal: AbortSignal | undefined): Promise<void> {
    await this.cleaner.clean(maxUtilisation, goalBytes, signal);
    this.heads.unpaidBytes = 0;
  }

  #payForHeads(signal: AbortSignal | undefined): Promise<void> {
    return this.#clean(UTILISATION.thorough, this.heads.comfortableBytes, signal);
  }

  /** The heads of one step take about half a log file at most. */
  *#steps(ids: readonly number[]): Generator<number[]> {
    const { slices, options } = this.basis;
    const { keepBytes } = this.heads;
    let [step, bytes] = [[] as number[], 0];
    for (const id of ids) {
      if (keepBytes > 0) bytes += Math.min(keepBytes, slices.get(id)?.length ?? 0);
      if (step.push(id) < SLICES_PER_STEP && bytes < options.segmentBytes / 4) continue;
      yield step;
      [step, bytes] = [[], 0];
    }
    if (step.length > 0) yield step;
  }

  async #victims(): Promise<CacheFile[]> {
    const { files, slices, claims, options } = this.basis;
    const coldestFirst = evictionOrder(files.all()).filter((file) => file.live > 0 && this.#hasArchived(file));
    const order = fairOrder(coldestFirst, (file) => claims.holderOf(file));
    const history: CacheFile[] = [];
    for (const file of coldestFirst.slice(0, HISTORY_SEARCH.files)) {
      const ids = slices.inFile(file.id).filter((id) => !isHead(id));
      if (this.#isMostlyHistory(ids)) history.push(file);
      if (ids.length >= SLICES_PER_STEP) await options.clock.breathe();
    }
    return [...new Set([...history, ...order])];
  }

  #hasArchived(file: CacheFile): boolean {
    return file.unarchived === 0 || this.basis.slices.hasArchivedIn(file.id);
  }

  #isMostlyHistory(ids: readonly number[]): boolean {
    const sample = ids.filter((_, index) => index % Math.ceil(ids.length / HISTORY_SEARCH.slices) === 0);
    return sample.filter((id) => this.basis.advisor.isCurrent(id)).length * 2 < sample.length;
  }
}
