// Archives data and metadata, one request at a time.
import { lastOf } from '../../base/assert.js';
import { asError, Errno } from '../../base/errors.js';
import type { Archiving } from '../archiving.js';
import { readBack } from '../gate/read-back.js';
import type { HsmOptions } from '../options.js';
import { isAdopted } from '../pools/sources.js';
import { takeIn } from '../pools/take-in.js';
import type { Watching } from '../watching.js';
import { estimateReading, estimateWriting, type Estimate } from './estimate.js';
import type { Target } from './target.js';
import { replenish, restoreAhead, rewrite } from './upkeep/replenish.js';
import type { Staged } from './writing/archiver.js';
import { Backlog, TURN, type Run } from './writing/backlog.js';
import type { Turn } from './writing/turn.js';
import { unarchivedOf } from './writing/unarchived.js';

export interface ArchiveRequest extends Watching {
  /** Where the copies go. Slices that have fewer copies than this asks for get more. */
  readonly target?: Target | undefined;
}

/** How many of the oldest unarchived slices are searched for history. */
const COLD_SEARCH_SLICES = 8192;
const SLICES_PER_BREATH = 512;

function isResting({ away, target }: HsmOptions, pool: string): boolean {
  return away !== undefined && away.includes(pool) && !target.flat().includes(pool);
}

function* apart(groups: Iterable<readonly number[]>): Generator<Run> {
  for (const slices of groups) yield { slices, joined: false };
}

/** Copies slices to the archive, and with them the metadata that describes them. */
export class Archive {
  constructor(private readonly hsm: Archiving) {}

  /** The archive alone can rebuild every instant up to this one. 0 before anything has reached it. */
  get throughUs(): number {
    return this.hsm.shipped.archivedThroughUs;
  }

  /** The time of the last record that the archive has, with or without its data. */
  get recordsThroughUs(): number {
    return this.hsm.shipped.throughUs;
  }

  /** Gives all data, history included, as many copies as `target` asks for. */
  spread(target: Target, signal?: AbortSignal): Promise<void> {
    return this.addCopies(this.hsm.map.dataWithFewerCopies(target.length), target, signal);
  }

  estimateWriting(bytes: number, target: Target): Estimate {
    return estimateWriting(this.hsm, bytes, target);
  }

  estimateSync(): Estimate {
    const { files, shipped, options } = this.hsm;
    return this.estimateWriting(files.unarchivedBytes + shipped.waitingBytes, options.target);
  }

  estimateReading(segments: Iterable<number>): Estimate {
    return estimateReading(this.hsm, segments);
  }

  /** Each group is written in order and kept together. What is archived already is skipped. */
  groups(groups: Iterable<readonly number[]>, request?: ArchiveRequest): Promise<void> {
    return this.runs(apart(groups), request);
  }

  /** As `groups`, for any number of slices. The runs are drawn during the writer's turn, so they must not wait for it. */
  async runs(runs: Iterable<Run> | AsyncIterable<Run>, request: ArchiveRequest = {}): Promise<void> {
    const { turns, archiver, writer, options } = this.hsm;
    const target = request.target ?? options.target;
    // A mirror may go off site while a long job runs.
    const inUse = (): Target =>
      target.filter((pools, at) => at === 0 || !pools.every((pool) => isResting(options, pool)));
    const backlog = new Backlog(this.hsm, runs);
    const write = (turn: Turn): Promise<void> => {
      const staging = { ...request, target: inUse(), purpose: 'data' } as const;
      const flushBytes = writer.flushBytesFor(staging.target);
      const staged = (): AsyncIterable<Staged> => unarchivedOf(this.hsm, backlog.ofTurn(flushBytes));
      return this.#described(turn, () => archiver.stage(turn, staged, staging));
    };
    try {
      while (!backlog.ended) {
        if (await backlog.begin()) await turns.take(write, request.signal);
        if (!backlog.ended && backlog.segments.size < TURN.slices) continue;
        await this.addCopies(backlog.segments, inUse(), request.signal);
        backlog.segments.clear();
      }
    } finally {
      await backlog.close();
    }
  }

  /** Gives more copies to those of the segments that have some, but fewer than `target` asks for. */
  async addCopies(segments: Iterable<number>, target: Target, signal?: AbortSignal): Promise<void> {
    const adopted: number[] = [];
    const short: number[] = [];
    for (const id of segments) {
      const labels = this.hsm.cartridges.goodCopies(id).map(({ label }) => label);
      if (isAdopted(labels)) adopted.push(id);
      else if (labels.length > 0 && labels.length < target.length) short.push(id);
    }
    await restoreAhead(this.hsm, short, signal);
    await replenish(this.hsm, short, target, signal);
    await takeIn(this.hsm, adopted, { signal, target });
    await this.describe(signal);
  }

  /** Archives about `bytes` of the coldest data, history first. False if no more can be made ready for release. */
  async coldest(bytes: number, signal?: AbortSignal): Promise<boolean> {
    const { journal, slices, advisor, ledger, gate } = this.hsm;
    // Callers repeat this until it is false, and a failed log cannot record that a slice is unreadable.
    journal.assertWritable();
    const oldest = slices.unarchived(0, COLD_SEARCH_SLICES);
    const { clock } = this.hsm.options;
    const history = new Set<number>();
    for (const [at, id] of oldest.entries()) {
      if (at % SLICES_PER_BREATH === SLICES_PER_BREATH - 1) await clock.breathe();
      if (!advisor.isCurrent(id)) history.add(id);
    }
    let left = bytes;
    const chosen = [...history, ...oldest.filter((id) => !history.has(id))].filter((id) => {
      const wanted = left > 0;
      if (wanted) left -= slices.get(id)?.length ?? 0;
      return wanted;
    });
    if (chosen.length > 0) {
      await this.groups(await advisor.groupInSteps(chosen, clock), { signal });
      return true;
    }
    // What another writer has appended can be released only at the end of its turn.
    const { changes } = ledger;
    if (gate.descent.awaitsSeal()) await this.describe(signal);
    await gate.renew(signal);
    return ledger.changes !== changes;
  }

  /** Archives everything written before the call, so that `archived_through` passes that moment. */
  async sync(watching: ArchiveRequest = {}): Promise<void> {
    const { journal, slices, advisor, options } = this.hsm;
    journal.commit([]);
    const end = slices.nextId;
    const pageAfter = (after: number): number[] => slices.unarchived(after, TURN.slices).filter((id) => id < end);
    async function* runs(): AsyncGenerator<Run> {
      for (let ids = pageAfter(0); ids.length > 0; ids = pageAfter(lastOf(ids)))
        yield* apart(await advisor.groupInSteps(ids, options.clock));
    }
    await this.runs(runs(), watching);
  }

  /** Writes the metadata that the archive lacks. */
  describe(signal?: AbortSignal): Promise<void> {
    return this.hsm.turns.take((turn) => this.hsm.shipper.ship(turn), signal);
  }

  /** Data that reached the archive is described there even when the rest of its turn did not fit. */
  async #described(turn: Turn, stage: () => Promise<unknown>): Promise<void> {
    const before = this.hsm.files.unarchivedBytes;
    let failure: Error | undefined;
    await stage().catch((error: unknown) => (failure = asError(error)));
    const full = failure instanceof Errno && failure.code === 'ENOSPC';
    if (!failure || (full && this.hsm.files.unarchivedBytes !== before)) await this.hsm.shipper.ship(turn);
    if (failure) throw failure;
    const { damaged } = await readBack(this.hsm, turn);
    if (damaged.size === 0) return;
    await rewrite(this.hsm, turn, [...damaged], {});
    await this.hsm.shipper.ship(turn);
  }
}
