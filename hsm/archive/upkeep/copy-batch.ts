// Further copies of segments that exist. Where a flush is slow, many share one, and the writer's turn is kept until then.
import { deferred } from '../../../base/waiting.js';
import type { Archiving } from '../../archiving.js';
import { readBack, uncheckedFromOps } from '../../gate/read-back.js';
import type { HsmOp } from '../../ops.js';
import type { Segment } from '../format/segment.js';
import type { Target } from '../target.js';
import type { Written } from '../writing/segment-writer.js';
import type { Stream } from '../writing/stream.js';
import type { Turn } from '../writing/turn.js';

interface NewCopy extends Written {
  readonly segment: number;
  readonly target: Target;
}

interface Held {
  readonly turn: Turn;
  readonly stream: Stream;
  readonly leave: () => void;
}

/** Call `end` when there is no more to copy, however that comes about. */
export class CopyBatch {
  #held: Held | undefined;
  #unflushed: NewCopy[] = [];

  constructor(
    private readonly hsm: Archiving,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Runs `work` in the writer's turn, which ends with it unless some copies wait for a flush. */
  async take(work: (turn: Turn) => Promise<void>): Promise<void> {
    const { turn, stream } = (this.#held ??= await this.#begin());
    try {
      await work(turn);
    } finally {
      if (stream.isDue) await this.end();
    }
  }

  /** Writes a copy to one of the pools. `target` is what the segment should have in all. */
  async write(turn: Turn, segment: number, intact: Segment, pools: readonly string[], target: Target): Promise<void> {
    const { cartridges, writer } = this.hsm;
    const copies = [...cartridges.goodCopies(segment), ...this.#unflushed.filter((copy) => copy.segment === segment)];
    const members = cartridges.all().filter(({ pool }) => pools.includes(pool));
    const stream = members.every(({ device }) => device.library.traits.slowFlush) ? this.#held?.stream : undefined;
    const beside = copies.map(({ label }) => label);
    const written = await writer.write(turn, intact, [[...pools]], {
      purpose: 'upkeep',
      beside,
      ...(stream && { stream }),
    });
    for (const copy of written.map((some) => ({ ...some, segment, target }))) {
      if (stream) this.#unflushed.push(copy);
      else this.#record(copy);
    }
  }

  /** Makes the copies count, and lets others write. */
  async end(): Promise<void> {
    const [held, copies] = [this.#held, this.#unflushed];
    [this.#held, this.#unflushed] = [undefined, []];
    if (!held) return;
    try {
      await held.stream.flush();
      for (const copy of copies) this.#record(copy);
      const obstacle = copies.length > 0 && (await readBack(this.hsm, held.turn)).obstacle;
      if (obstacle) throw obstacle;
    } finally {
      held.leave();
    }
  }

  #begin(): Promise<Held> {
    const done = deferred();
    return new Promise((resolve, reject) => {
      const hold = (turn: Turn): Promise<void> => {
        resolve({ turn, stream: this.hsm.writer.newStream(), leave: done.resolve });
        return done.promise;
      };
      this.hsm.turns.take(hold, this.signal).catch(reject);
    });
  }

  #record({ segment, label, position, target }: NewCopy): void {
    const { map, journal, protection } = this.hsm;
    // A prune may have taken its last slice meanwhile.
    if (!map.segment(segment)) return;
    const unchecked = uncheckedFromOps(this.hsm, label, position);
    if (unchecked.length > 0) journal.commitLocal(unchecked);
    const spoilt = map.copies(segment).filter(({ good }) => !good);
    const timeUs = journal.commit([
      ...spoilt.map((copy): HsmOp => ['uncopy', segment, copy.label]),
      ['copy', segment, label, position, 1],
      ['target', segment, target],
    ] satisfies HsmOp[]);
    protection.note('mended', timeUs);
  }
}
