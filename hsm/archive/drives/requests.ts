// Keeps the jobs that wait for a drive.
import { must } from '../../../base/assert.js';
import { asError } from '../../../base/errors.js';
import type { Library } from '../../../devices/library.js';
import { AbortWatch } from './abort-watch.js';
import type { Demand } from './demand.js';
import { Shares, UPKEEP } from './shares.js';
import { SweepQueue, type Stop } from './sweep-queue.js';

interface Caller {
  readonly fail: (error: Error) => void;
  unwatch?: () => void;
}

interface Reader extends Caller {
  readonly maxBytes: number;
  readonly demand: Demand | undefined;
  /** Never rejects: the outcome goes to the caller. */
  readonly deliver: (block: Buffer, alone: boolean) => Promise<void>;
}

export interface ReadJob extends Stop {
  readonly kind: 'read';
  readonly label: string;
  readonly position: number;
  readonly callers: Set<Reader>;
  maxBytes: number;
}

export interface SerialJob extends Stop {
  readonly kind: 'write' | 'other';
  readonly label: string;
  readonly callers: Set<Caller>;
  /** Resolves with the function that answers the caller. */
  readonly run: (drive: number) => Promise<() => void>;
}

export type Job = ReadJob | SerialJob;

/** The scheduler's books: which jobs each cartridge has, and who waits for each. */
export class Requests {
  readonly queues = new Map<string, SweepQueue<Job>>();
  readonly shares = new Shares<Job>();
  readonly #library: Library;
  readonly #reads = new Map<string, ReadJob>();
  readonly #aborts = new AbortWatch();
  #sequence = 0;
  #batch = {};

  constructor(library: Library) {
    this.#library = library;
  }

  addRead(label: string, position: number, reader: Reader, signal: AbortSignal | undefined): void {
    const key = `${label}@${position}`;
    let job = this.#reads.get(key);
    if (!job || (job.state === 'running' && job.maxBytes < reader.maxBytes)) {
      job = { kind: 'read', label, position, callers: new Set(), maxBytes: 0, ...this.#stamp() };
      this.#reads.set(key, job);
      this.#enqueue(job);
    }
    job.maxBytes = Math.max(job.maxBytes, reader.maxBytes);
    job.callers.add(reader);
    this.#share(job, reader.demand);
    this.#watch(job, reader, signal);
  }

  addSerial(work: Pick<SerialJob, 'kind' | 'label' | 'run'>, caller: Caller, signal: AbortSignal | undefined): void {
    const job: SerialJob = { ...work, position: undefined, callers: new Set([caller]), ...this.#stamp() };
    this.#enqueue(job);
    this.#share(job, undefined);
    this.#watch(job, caller, signal);
  }

  /** Time cannot tell batches apart: it stands still during a load, and while the robot is paused. */
  endBatch(): void {
    this.#batch = {};
  }

  jobs(): Job[] {
    return [...this.queues.values()].flatMap((queue) => queue.stops());
  }

  /** Takes a job off the books; answering its callers is left to whoever calls this. */
  finish(job: Job): void {
    if (job.state === 'done') return;
    const queue = must(this.queues.get(job.label), 'a job that is not done is in a queue');
    queue.remove(job);
    this.shares.leave(job, this.#library.counters.simulatedSeconds);
    if (queue.size === 0) this.queues.delete(job.label);
    const key = `${job.label}@${job.position}`;
    if (this.#reads.get(key) === job) this.#reads.delete(key);
    for (const caller of job.callers) caller.unwatch?.();
  }

  fail(job: Job, error: Error): void {
    this.finish(job);
    for (const caller of job.callers) caller.fail(error);
    job.callers.clear();
  }

  /** For a job whose drive died under it. */
  putBack(job: Job): void {
    must(this.queues.get(job.label), 'a job that is not done is in a queue').putBack(job);
    this.shares.putBack(job);
  }

  #share(job: Job, demand: Demand | undefined): void {
    const join = ({ uid }: { readonly uid: number }): void =>
      this.shares.join(job, uid, this.#library.counters.simulatedSeconds);
    if (demand) demand.onJoin = join;
    for (const asker of demand?.askers.size ? demand.askers : [{ uid: UPKEEP }]) join(asker);
  }

  #stamp(): Omit<Stop, 'position'> {
    const sinceSeconds = this.#library.counters.simulatedSeconds;
    return { sequence: this.#sequence++, batch: this.#batch, sinceSeconds, state: 'waiting' };
  }

  #enqueue(job: Job): void {
    let queue = this.queues.get(job.label);
    if (!queue) this.queues.set(job.label, (queue = new SweepQueue(job.label)));
    queue.add(job);
  }

  #watch(job: Job, caller: Caller, signal: AbortSignal | undefined): void {
    if (!signal) return;
    caller.unwatch = this.#aborts.watch(signal, () => {
      if (job.state === 'running' && job.callers.size === 1) this.#library.changer?.withdraw?.(job.label);
      // A write that has started may well reach the medium, and its caller must learn whether it did.
      if (job.state === 'running' && job.kind !== 'read') return;
      caller.unwatch?.();
      (job.callers as Set<Caller>).delete(caller);
      caller.fail(asError(signal.reason));
      if (job.callers.size === 0 && job.state === 'waiting') this.finish(job);
    });
  }
}
