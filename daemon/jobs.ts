// Keeps the list of long-running jobs, with their progress and the means to cancel them.
import type { Logger } from 'pino';
import type { Clock } from '../base/clock.js';
import { Failure, messageOf } from '../base/errors.js';
import { formatTime } from '../base/text/times.js';
import { deferred } from '../base/waiting.js';
import type { Call } from './control/protocol.js';

export interface Progress {
  readonly done_bytes: number;
  readonly total_bytes: number;
  /** Set once the job waits for restores, and so goes on even if its caller goes. */
  readonly restoring?: { readonly job: number; readonly seconds: number };
}

export interface JobView extends Progress {
  readonly id: number;
  readonly action: string;
  readonly subject: string;
  readonly started: string;
}

/** What a job's work gets. */
export interface Running {
  readonly signal: AbortSignal;
  readonly onProgress: (bytes: number) => void;
  readonly setTotal: (bytes: number) => void;
  /** Lets the caller go, and leaves the job running. */
  readonly detach: () => void;
  /** Says that the job waits for restores. They are paid for, so from now on only `cancel` ends it. */
  readonly onRestoring?: (seconds: number) => void;
  /** Whether a caller is waiting for the result. */
  readonly isAttended?: () => boolean;
}

export interface JobRequest {
  readonly action: string;
  readonly subject: string;
  readonly wait: boolean;
}

/** `result` is missing if the job is still running. */
export interface Outcome<Result> {
  readonly job: number;
  readonly result?: Result;
}

const MOST_JOBS = 1024;
const PROGRESS_US = 100_000;

/** Work that can be listed and cancelled. */
export class Jobs {
  readonly #running = new Map<number, { view(): JobView; cancel: AbortController; ended: Promise<unknown> }>();
  #lastId = 0;
  #closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {}

  /** Whether jobs are being ended because the store is being unmounted. */
  get closed(): boolean {
    return this.#closed;
  }

  list(): JobView[] {
    return [...this.#running.values()].map((job) => job.view());
  }

  /** While the caller waits, it is told of progress, and its going cancels the job. */
  run<Result>(
    { action, subject, wait }: JobRequest,
    call: Call<Progress>,
    work: (running: Running) => Promise<Result>,
  ): Promise<Outcome<Result>> {
    if (this.#closed) throw new Failure('The store is being unmounted.');
    if (this.#running.size >= MOST_JOBS) throw new Failure(`${MOST_JOBS} jobs are running. See \`varve queue\`.`);
    const id = ++this.#lastId;
    const started = formatTime(this.clock.nowUs());
    const progress = { done_bytes: 0, total_bytes: 0 };
    const cancel = new AbortController();
    const answer = deferred<Outcome<Result>>();
    let attached = true;
    let toldUs = 0;
    let lasting = false;
    const onHangUp = (): void => (lasting ? detach() : cancel.abort(call.signal.reason));
    const detach = (): void => {
      attached = false;
      call.signal.removeEventListener('abort', onHangUp);
      answer.resolve({ job: id });
    };
    const update = (change: Partial<Progress>): void => {
      Object.assign(progress, change);
      const isLast = progress.done_bytes === progress.total_bytes;
      if (!attached || (!isLast && Math.abs(this.clock.nowUs() - toldUs) < PROGRESS_US)) return;
      toldUs = this.clock.nowUs();
      void call.send({ ...progress });
    };
    const onRestoring = (seconds: number): void => {
      if (attached && !lasting) void call.send({ ...progress, restoring: { job: id, seconds } });
      lasting = true;
    };
    call.signal.addEventListener('abort', onHangUp);
    if (!wait) detach();
    const ended = work({
      signal: cancel.signal,
      onProgress: (bytes) => update({ done_bytes: progress.done_bytes + bytes }),
      setTotal: (bytes) => update({ total_bytes: bytes }),
      detach,
      onRestoring,
      isAttended: () => attached,
    })
      .finally(() => this.#running.delete(id))
      .then(
        (result) => {
          this.log[attached ? 'debug' : 'info']({ job: id, action, subject, result }, 'a job ended');
          answer.resolve({ job: id, result });
        },
        (error: unknown) => {
          if (!cancel.signal.aborted) this.log.warn({ action, subject, cause: messageOf(error) }, 'a job failed');
          answer.reject(error);
        },
      )
      .finally(detach);
    this.#running.set(id, { view: () => ({ id, action, subject, started, ...progress }), cancel, ended });
    return answer.promise;
  }

  cancel(id: number): void {
    const job = this.#running.get(id);
    if (!job) throw new Failure(`There is no job ${id}; it may have ended. See \`varve queue\`.`);
    job.cancel.abort(new Failure(`Job ${id} was cancelled.`));
  }

  /** Cancels all jobs, takes no more, and resolves when they have ended. */
  async close(): Promise<void> {
    this.#closed = true;
    const jobs = [...this.#running.values()];
    for (const { cancel } of jobs) cancel.abort(new Failure('The store was unmounted.'));
    await Promise.all(jobs.map(({ ended }) => ended));
  }
}
