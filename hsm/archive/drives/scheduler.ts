// Runs a library's drives.
import { itemAt } from '../../../base/assert.js';
import { systemClock, type Cancel, type Clock } from '../../../base/clock.js';
import { asError } from '../../../base/errors.js';
import { closedError, isFault, offlineError } from '../../../devices/library-errors.js';
import { LibraryError, type Library, type NewBlock } from '../../../devices/library.js';
import { AbortWatch } from './abort-watch.js';
import type { Demand } from './demand.js';
import { Requests, type Job, type ReadJob, type SerialJob } from './requests.js';
import { chooseByArrival, chooseBySweep, chooseSerial, type Visit } from './sweep.js';
import { turnAnywhere, turnOnTape } from './turns.js';

export interface SchedulerOptions {
  readonly longestWaitSeconds: number;
  /** `arrival` is first come, first served, for comparisons. */
  readonly order?: 'sweep' | 'arrival';
  readonly clock?: Clock;
}

export interface WaitingRequest {
  readonly label: string;
  readonly kind: 'read' | 'write' | 'other';
  readonly position?: number;
  readonly waitedSeconds: number;
  readonly running: boolean;
}

export interface ReadOptions {
  readonly signal?: AbortSignal | undefined;
  readonly maxBytes?: number | undefined;
  /** Who it is for. Without it, the read is the store's own work. */
  readonly demand?: Demand | undefined;
  /** False lets the read of a cold block fail. Otherwise it is asked for, which may cost money and take hours. */
  readonly restore?: boolean;
  /** Runs each wait for a restore. */
  readonly onCold?: (wait: () => Promise<void>) => Promise<void>;
}

/** A restored copy can expire before its turn at a drive, but not time after time. */
const MOST_RESTORES = 4;
/** The block being consumed, and one read ahead. */
const MOST_BLOCKS_HELD = 2;
/** Consumers that hold a drive up for this long may be waiting for a write, so the drive then takes writes. */
const STALL_MS = 250;

interface Worker {
  readonly drive: number;
  job: Job | undefined;
  visit: Visit;
  blocksHeld: number;
  stalled: boolean;
  cancelStall: Cancel | undefined;
  /** For one turn after a job the cartridge stays, as its caller often wants more of it. */
  lingering: boolean;
  lastJobSequence: number;
}

/** Decides which drive does what, and when, for all of one library's reads and writes. */
export class Scheduler {
  readonly #library: Library;
  readonly #options: SchedulerOptions;
  readonly #clock: Clock;
  readonly #requests: Requests;
  readonly #aborts = new AbortWatch();
  readonly #workers: Worker[] = [];
  /** By cartridge and position, from when a read is asked for until it ends, the wait for a restore included. */
  readonly #demands = new Map<string, Set<Demand>>();
  #blockBytes = 0;
  #dispatchQueued = false;
  #inventoryStale = false;
  #closed = false;

  constructor(library: Library, options: SchedulerOptions) {
    this.#library = library;
    this.#options = options;
    this.#clock = options.clock ?? systemClock;
    this.#requests = new Requests(library);
  }

  /** Unless it is `alone`, `consume` shares the block with others. It may wait for a write, but not for a read. */
  read<T>(
    label: string,
    position: number,
    consume: (block: Buffer, alone: boolean) => Promise<T> | T,
    { signal, demand, maxBytes = Infinity, restore = true, onCold = (wait) => wait() }: ReadOptions = {},
  ): Promise<T> {
    const enqueue = (): Promise<T> =>
      new Promise((resolve, fail) => {
        this.#admit(signal);
        const deliver = (block: Buffer, alone: boolean): Promise<void> =>
          Promise.resolve(block.subarray(0, maxBytes))
            .then((own) => consume(own, alone))
            .then(resolve, fail);
        this.#requests.addRead(label, position, { maxBytes, demand, deliver, fail }, signal);
      });
    const attempt = (restores: number): Promise<T> =>
      enqueue().catch(async (error: unknown) => {
        if (!isFault(error, 'cold') || restores === MOST_RESTORES) throw error;
        await onCold(() => this.restore(label, position, signal));
        return attempt(restores + 1);
      });
    const reading = restore && this.#library.request ? attempt(0) : enqueue();
    if (!demand) return reading;
    const key = `${label}@${position}`;
    const demands = this.#demands.get(key) ?? new Set<Demand>();
    this.#demands.set(key, demands.add(demand));
    return reading.finally(() => demands.delete(demand) && demands.size === 0 && this.#demands.delete(key));
  }

  /** Who waits for a block. */
  demandsFor(label: string, position: number): Demand[] {
    return [...(this.#demands.get(`${label}@${position}`) ?? [])];
  }

  /** Resolves once the block is not cold. It holds no drive meanwhile. */
  async restore(label: string, position: number, signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    // One signal can serve a million requests, and adding a listener takes as long as there are others.
    const own = new AbortController();
    const unwatch = signal && this.#aborts.watch(signal, () => own.abort(signal.reason));
    try {
      await this.#library.request?.(label, position, own.signal);
    } finally {
      unwatch?.();
    }
  }

  /** The block is built again if a drive dies under it. */
  append(label: string, block: NewBlock, signal?: AbortSignal): Promise<number> {
    return this.#serial('write', label, signal, (drive) => this.#library.append(drive, label, block));
  }

  erase(label: string, signal?: AbortSignal): Promise<void> {
    return this.#serial('other', label, signal, (drive) => this.#library.erase(drive, label));
  }

  positions(label: string, signal?: AbortSignal): Promise<number[]> {
    return this.#serial('other', label, signal, (drive) => this.#library.positions(drive, label));
  }

  /** Oldest first. Requests that share a read count once. */
  waiting(): WaitingRequest[] {
    const nowSeconds = this.#library.counters.simulatedSeconds;
    return this.#requests
      .jobs()
      .sort((a, b) => a.sequence - b.sequence)
      .map(({ label, kind, position, sinceSeconds, state }) => ({
        label,
        kind,
        ...(position === undefined ? {} : { position }),
        waitedSeconds: nowSeconds - sinceSeconds,
        running: state === 'running',
      }));
  }

  /** Call after a cartridge has left the library, so that those who wait for it fail now and not at their turn. */
  recheck(): void {
    this.#inventoryStale = true;
    this.#dispatchSoon();
  }

  /** Fails all that waits, and reads in flight. Other work in flight ends by itself, or when the library closes. */
  close(): void {
    this.#closed = true;
    for (const worker of this.#workers) worker.cancelStall?.();
    const error = closedError(this.#library.location);
    for (const job of this.#requests.jobs()) {
      if (job.state === 'waiting' || job.kind === 'read') this.#requests.fail(job, error);
    }
  }

  #serial<T>(
    kind: SerialJob['kind'],
    label: string,
    signal: AbortSignal | undefined,
    work: (drive: number) => Promise<T>,
  ): Promise<T> {
    return new Promise((resolve, fail) => {
      this.#admit(signal);
      const run = (drive: number): Promise<() => void> => work(drive).then((result) => () => resolve(result));
      this.#requests.addSerial({ kind, label, run }, { fail }, signal);
    });
  }

  #admit(signal: AbortSignal | undefined): void {
    signal?.throwIfAborted();
    if (this.#closed) throw closedError(this.#library.location);
    this.recheck();
  }

  #dispatchSoon(): void {
    if (this.#dispatchQueued) return;
    this.#dispatchQueued = true;
    queueMicrotask(() => {
      this.#dispatchQueued = false;
      this.#requests.endBatch();
      if (this.#closed) return;
      this.#hire();
      if (this.#inventoryStale) this.#failHopeless();
      if (this.#library.traits.seekCost === 'none') this.#dispatchAnywhere();
      else this.#dispatchTapes();
    });
  }

  /** A library that was absent at first shows its drives only once it has come. */
  #hire(): void {
    if (this.#workers.length > 0) return;
    for (const drive of this.#library.drives().keys()) {
      this.#workers.push({
        drive,
        job: undefined,
        visit: { sinceSeconds: 0 },
        blocksHeld: 0,
        stalled: false,
        cancelStall: undefined,
        lingering: false,
        lastJobSequence: -1,
      });
    }
  }

  #failHopeless(): void {
    this.#inventoryStale = false;
    // A remote medium's inventory can lag, so only a read can show that a cartridge is gone.
    if (this.#library.traits.remote) return;
    const places = new Map(this.#library.cartridges().map(({ label, place }) => [label, place]));
    const driveless = !this.#library.drives().some((drive) => drive.working);
    for (const queue of this.#requests.queues.values()) {
      const place = places.get(queue.label) ?? 'missing';
      const offline = place === 'exported' || place === 'missing';
      if (!offline && !driveless) continue;
      const error = offline
        ? offlineError(queue.label, place)
        : new LibraryError('dead-drive', `No drive of ${this.#library.location} works.`);
      for (const job of queue.stops()) if (job.state === 'waiting') this.#requests.fail(job, error);
    }
  }

  // Users and cartridges take turns, so that a big recall does not hold up everything else.
  #dispatchAnywhere(): void {
    const { queues, shares } = this.#requests;
    for (const worker of this.#workers.filter(({ job }) => !job).sort((a, b) => a.blocksHeld - b.blocksHeld)) {
      const due = worker.blocksHeld < MOST_BLOCKS_HELD ? turnAnywhere(shares.dueAnywhere(), queues) : undefined;
      if (due) void this.#run(worker, due, true);
      for (const queue of due ? [] : queues.values()) {
        const job = worker.blocksHeld < MOST_BLOCKS_HELD ? queue.nextAnywhere() : queue.nextSerial();
        if (!job) continue;
        queues.delete(queue.label);
        queues.set(queue.label, queue);
        void this.#run(worker, job);
        break;
      }
    }
  }

  #dispatchTapes(): void {
    const { queues, shares } = this.#requests;
    const drives = this.#library.drives();
    const labelOf = (worker: Worker): string => worker.job?.label ?? itemAt(drives, worker.drive).loaded ?? '';
    // Empty drives choose first, then idle ones, so that no drive leaves work that it has while another has none.
    const busyness = (worker: Worker): number => Number(labelOf(worker) !== '') + Number(queues.has(labelOf(worker)));
    const free = this.#workers
      .filter((worker) => !worker.job && itemAt(drives, worker.drive).working)
      .sort((a, b) => busyness(a) - busyness(b) || a.lastJobSequence - b.lastJobSequence);
    const chooseAny = this.#options.order === 'arrival' ? chooseByArrival : chooseBySweep;
    for (const worker of free) {
      const takenOver = this.#workers.some(({ job }) => job?.label === labelOf(worker));
      const here = takenOver ? undefined : queues.get(labelOf(worker));
      const mayRead = worker.blocksHeld < MOST_BLOCKS_HELD;
      if ((!here && worker.lingering) || (!mayRead && !worker.stalled)) continue;
      const attended = new Set(this.#workers.map(labelOf));
      const nowSeconds = this.#library.counters.simulatedSeconds;
      const { longestWaitSeconds, order } = this.#options;
      const reachSeconds = ({ label, position = 0 }: Job): number =>
        this.#library.estimateSeconds([{ label, position, lengthBytes: this.#blockBytes }]);
      const due =
        mayRead && order !== 'arrival' ? shares.dueOnTape({ nowSeconds, longestWaitSeconds, reachSeconds }) : [];
      const turn = turnOnTape(due, queues, here?.label, attended);
      if (turn) {
        if (turn.label !== here?.label) worker.visit = { sinceSeconds: nowSeconds };
        void this.#run(worker, turn, true);
        continue;
      }
      const choice = (mayRead ? chooseAny : chooseSerial)<Job>({
        nowSeconds,
        longestWaitSeconds,
        visit: worker.visit,
        here,
        rivals: [...queues.values()].filter((queue) => !attended.has(queue.label)),
        reachSeconds: ({ oldest }) => reachSeconds(oldest),
      });
      if (!choice) continue;
      worker.visit = choice.visit;
      void this.#run(worker, choice.stop);
    }
  }

  async #run(worker: Worker, job: Job, outOfOrder = false): Promise<void> {
    job.state = 'running';
    this.#requests.shares.start(job, outOfOrder);
    worker.job = job;
    worker.lastJobSequence = job.sequence;
    try {
      if (job.kind === 'read') {
        const maxBytes = job.maxBytes === Infinity ? undefined : job.maxBytes;
        const block = await this.#library.read(worker.drive, job.label, job.position, maxBytes);
        this.#requests.finish(job);
        void this.#deliver(worker, job, block);
      } else {
        const answer = await job.run(worker.drive);
        this.#requests.finish(job);
        answer();
      }
    } catch (error) {
      const died = error instanceof LibraryError && error.fault === 'dead-drive';
      const movable =
        died && !itemAt(this.#library.drives(), worker.drive).working && job.callers.size > 0 && !this.#closed;
      if (movable) this.#requests.putBack(job);
      else this.#requests.fail(job, asError(error));
      this.#inventoryStale = true;
    }
    worker.job = undefined;
    worker.lingering = true;
    this.#dispatchSoon();
    await this.#clock.breathe();
    worker.lingering = false;
    this.#dispatchSoon();
  }

  async #deliver(worker: Worker, job: ReadJob, block: Buffer): Promise<void> {
    this.#blockBytes = Math.max(this.#blockBytes, block.length);
    if (++worker.blocksHeld === MOST_BLOCKS_HELD && !this.#closed) {
      worker.cancelStall = this.#clock.after(STALL_MS, () => {
        worker.stalled = true;
        this.#dispatchSoon();
      });
    }
    await Promise.all([...job.callers].map((reader) => reader.deliver(block, job.callers.size === 1)));
    worker.blocksHeld--;
    worker.stalled = false;
    worker.cancelStall?.();
    this.#dispatchSoon();
  }
}
