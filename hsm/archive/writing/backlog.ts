// The slices of one request to archive, which are drawn while earlier ones are being written, a turn's worth at a time.
import type { Basis } from '../../basis.js';
import { needsArchiving, type Ordered } from './unarchived.js';

/** Slices that are written in this order and kept together, and with those before them if they are `joined`. */
export interface Run {
  readonly slices: readonly number[];
  readonly joined: boolean;
}

/** One turn at the drives, after which others who need to write get theirs. */
export const TURN = { bytes: 2 ** 30, slices: 50_000 };
/** The end of a turn stops the drives, so it lasts this many times as long if nobody waits. */
const LONGEST_STRETCH = 8;
const SLICES_PER_BREATH = 512;

async function* inOrder(runs: Iterable<Run> | AsyncIterable<Run>): AsyncGenerator<Ordered, undefined> {
  for await (const { slices, joined } of runs) for (const [at, id] of slices.entries()) yield [id, joined || at > 0];
}

export class Backlog {
  /** The segments of those that were archived before. */
  readonly segments = new Set<number>();
  ended = false;
  readonly #rest: AsyncGenerator<Ordered, undefined>;
  /** What this turn has drawn, in case it must be written again. The id of a joined slice is negative. */
  #drawn: number[] = [];
  #drawnBytes = 0;
  #seen = 0;

  constructor(
    private readonly basis: Basis,
    runs: Iterable<Run> | AsyncIterable<Run>,
  ) {
    this.#rest = inOrder(runs);
  }

  /** Looks a turn's worth ahead for a slice that the archive lacks. False if there is no need for this turn. */
  async begin(): Promise<boolean> {
    [this.#drawn, this.#drawnBytes, this.#seen] = [[], 0, 0];
    while (!this.ended && this.#drawn.length === 0 && this.#seen < TURN.slices) await this.#draw();
    return this.#drawn.length > 0;
  }

  /** The turn's slices, from its first. It lasts for at least one flush of `flushBytes`. */
  async *ofTurn(flushBytes: number): AsyncGenerator<Ordered> {
    const least = Math.max(1, flushBytes / TURN.bytes);
    const isOver = (): boolean =>
      this.#drawnBytes >= TURN.bytes * least * (this.basis.turns.wanted ? 1 : LONGEST_STRETCH) ||
      this.#seen >= TURN.slices * Math.min(LONGEST_STRETCH, this.basis.turns.wanted ? least : Infinity);
    for (let at = 0; ; at++) {
      while (at === this.#drawn.length && !this.ended && !isOver()) await this.#draw();
      const id = this.#drawn[at];
      if (id === undefined) return;
      yield [Math.abs(id), id < 0];
      if (at % SLICES_PER_BREATH === SLICES_PER_BREATH - 1) await this.basis.options.clock.breathe();
    }
  }

  /** Lets the source of the runs clean up, if it has not ended. */
  async close(): Promise<void> {
    await this.#rest.return(undefined);
  }

  async #draw(): Promise<void> {
    if (++this.#seen % SLICES_PER_BREATH === 0) await this.basis.options.clock.breathe();
    const { value } = await this.#rest.next();
    if (!value) return void (this.ended = true);
    const [id, joined] = value;
    const slice = this.basis.slices.get(id);
    if (slice?.segment !== undefined) this.segments.add(slice.segment);
    if (!needsArchiving(this.basis, slice)) return;
    this.#drawn.push(joined ? -id : id);
    this.#drawnBytes += slice.length;
  }
}
