// Threads of low priority that start when there is work, and end when there has been none for a while.
import { availableParallelism, getPriority, setPriority } from 'node:os';
import { parentPort, Worker } from 'node:worker_threads';
import { must } from './assert.js';
import { Failure, messageOf } from './errors.js';
import { deferred, type Deferred } from './waiting.js';

export interface WorkersOptions {
  /** A module that calls `serveTasks`. */
  readonly entry: URL;
  /** What they do, as in "the thread that packs segments". */
  readonly job: string;
  readonly most: number;
  readonly idleMs?: number | undefined;
}

/** A message, and the buffers in it that change hands. The sender can no longer read those. */
export type Parcel<T> = readonly [message: T, transfer: ArrayBuffer[]];

type Answer = { readonly result: unknown } | { readonly error: string };

interface Task {
  readonly parcel: Parcel<unknown>;
  readonly done: Deferred<unknown>;
}

interface Thread {
  readonly worker: Worker;
  task?: Task | undefined;
  idle?: NodeJS.Timeout | undefined;
}

const IDLE_MS = 5000;
/** A thread's buffers are freed only when it collects garbage, which a small nursery makes it do often. */
const NURSERY_MIB = 2;
/** About a tenth of a contested core. With less, a busy machine would all but stop the work. */
const NICENESS = 10;

/** A compiled program in the folder of a module. Tests run the source, and take the program from dist/. */
export function programBeside(moduleUrl: string, name: string): URL {
  const root = new URL('..', import.meta.url).href;
  return new URL(`${name}.js`, moduleUrl.endsWith('.ts') ? moduleUrl.replace(root, `${root}dist/`) : moduleUrl);
}

export class Workers {
  readonly #threads = new Set<Thread>();
  readonly #waiting: Task[] = [];
  readonly #unfinished = new Set<Promise<unknown>>();

  constructor(private readonly options: WorkersOptions) {}

  get threads(): number {
    return this.#threads.size;
  }

  /** Tasks begin in their order. The queue has no bound, so callers must have one. */
  run<Result>(parcel: Parcel<unknown>): Promise<Result> {
    const done = deferred<unknown>();
    this.#waiting.push({ parcel, done });
    this.#unfinished.add(done.promise);
    this.#dispatch();
    return done.promise.finally(() => this.#unfinished.delete(done.promise)) as Promise<Result>;
  }

  /** Lets the tasks finish first, as an addon may not survive the end of a thread that is inside it. */
  async close(): Promise<void> {
    while (this.#unfinished.size > 0) await Promise.allSettled(this.#unfinished);
    await Promise.all([...this.#threads].map((thread) => this.#end(thread)));
  }

  #dispatch(): void {
    const most = Math.min(this.options.most, availableParallelism());
    for (let task = this.#waiting[0]; task; task = this.#waiting[0]) {
      const free = [...this.#threads].find((thread) => !thread.task);
      if (!free && this.#threads.size >= most) return;
      this.#waiting.shift();
      try {
        this.#give(free ?? this.#start(), task);
      } catch (error) {
        task.done.reject(this.#failure(messageOf(error)));
      }
    }
  }

  #give(thread: Thread, task: Task): void {
    thread.worker.postMessage(...task.parcel);
    clearTimeout(thread.idle);
    thread.task = task;
    thread.worker.ref();
  }

  #start(): Thread {
    const resourceLimits = { maxYoungGenerationSizeMb: NURSERY_MIB };
    const thread: Thread = { worker: new Worker(this.options.entry, { execArgv: [], resourceLimits }) };
    const lose = (cause: string): void => {
      if (!this.#threads.delete(thread)) return;
      clearTimeout(thread.idle);
      thread.task?.done.reject(this.#failure(cause));
      this.#dispatch();
    };
    thread.worker.on('error', (error) => lose(messageOf(error)));
    thread.worker.on('exit', (code) => lose(`it ended with code ${code}`));
    thread.worker.on('message', (answer: Answer) => {
      if ('error' in answer) thread.task?.done.reject(this.#failure(answer.error));
      else thread.task?.done.resolve(answer.result);
      this.#rest(thread);
      this.#dispatch();
    });
    this.#threads.add(thread);
    this.#rest(thread);
    return thread;
  }

  #rest(thread: Thread): void {
    thread.task = undefined;
    thread.worker.unref();
    thread.idle = setTimeout(() => void this.#end(thread), this.options.idleMs ?? IDLE_MS).unref();
  }

  async #end(thread: Thread): Promise<void> {
    clearTimeout(thread.idle);
    this.#threads.delete(thread);
    await thread.worker.terminate();
  }

  #failure(cause: string): Failure {
    return new Failure(`The thread that ${this.options.job} failed: ${cause}. Nothing is lost; try again.`);
  }
}

/** The whole life of a worker: it is given one task at a time. */
export function serveTasks<T>(perform: (task: T) => Promise<Parcel<unknown>> | Parcel<unknown>): void {
  const port = must(parentPort, 'tasks are served by a worker');
  try {
    // On Linux a priority belongs to one thread.
    setPriority(Math.max(getPriority(), NICENESS));
  } catch {
    // A sandbox may forbid it, which costs only latency.
  }
  port.on('message', (task: T) => {
    Promise.resolve(task)
      .then(perform)
      .then(([result, transfer]) => port.postMessage({ result } satisfies Answer, transfer))
      .catch((error: unknown) => port.postMessage({ error: messageOf(error) } satisfies Answer));
  });
}
