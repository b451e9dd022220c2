// Which job a drive takes for a user whose turn has come.
import { must } from '../../../base/assert.js';
import type { Job } from './requests.js';
import type { Party } from './shares.js';
import type { SweepQueue } from './sweep-queue.js';

type Queues = ReadonlyMap<string, SweepQueue<Job>>;

function canStart(queues: Queues, job: Job): boolean {
  return job.kind === 'read' ? job.state === 'waiting' : queues.get(job.label)?.nextSerial() === job;
}

/** The oldest job of the first who has one that can start. */
export function turnAnywhere(due: readonly Party<Job>[], queues: Queues): Job | undefined {
  for (const { stops } of due) {
    const job = stops.find((some) => canStart(queues, some));
    if (job) return job;
  }
  return undefined;
}

/**
 * Moves a sweep to where the user's oldest requests begin, on the loaded cartridge if they want it. From there it goes
 * on along the tape for everybody, so a turn costs one load or one seek.
 */
export function turnOnTape(
  due: readonly Party<Job>[],
  queues: Queues,
  loaded: string | undefined,
  attended: ReadonlySet<string>,
): Job | undefined {
  for (const { stops } of due) {
    const oldest =
      stops.find((job) => job.label === loaded && canStart(queues, job)) ??
      stops.find((job) => !attended.has(job.label) && canStart(queues, job));
    if (!oldest) continue;
    if (oldest.kind !== 'read') return oldest;
    let start = oldest.position;
    for (const job of stops.all()) {
      if (job.kind === 'read' && job.label === oldest.label && job.batch === oldest.batch)
        start = Math.min(start, job.position);
    }
    const queue = must(queues.get(oldest.label), 'a job that is not done is in a queue');
    queue.startSweepAt(start);
    return queue.next(false);
  }
  return undefined;
}
