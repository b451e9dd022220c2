// What a free tape drive does next. No I/O and no clock: all times are the library's simulated seconds.
import { must } from '../../../base/assert.js';
import type { Stop, SweepQueue } from './sweep-queue.js';

/** A drive's stay with one cartridge. */
export interface Visit {
  readonly sinceSeconds: number;
  /** Set while the drive goes round the cartridges that were running out of time at this instant. */
  readonly roundSeconds?: number;
}

export interface Situation<S extends Stop> {
  readonly nowSeconds: number;
  readonly longestWaitSeconds: number;
  readonly visit: Visit;
  /** The work for the loaded cartridge. */
  readonly here: SweepQueue<S> | undefined;
  /** The work for cartridges that are in no drive. */
  readonly rivals: readonly SweepQueue<S>[];
  /** The time to load a cartridge and serve its oldest request. */
  readonly reachSeconds: (queue: SweepQueue<S>) => number;
}

export interface Choice<S extends Stop> {
  readonly queue: SweepQueue<S>;
  readonly stop: S;
  readonly visit: Visit;
}

type Order = <S extends Stop>(a: SweepQueue<S>, b: SweepQueue<S>) => number;
const byArrival: Order = (a, b) => a.oldest.sequence - b.oldest.sequence;
const byMostWaiting: Order = (a, b) => b.size - a.size || byArrival(a, b);
const byFewestWaiting: Order = (a, b) => a.size - b.size || byArrival(a, b);
const byAge: Order = (a, b) => a.oldest.sinceSeconds - b.oldest.sinceSeconds || byMostWaiting(a, b);

function first<S extends Stop>(queues: readonly SweepQueue<S>[], order: Order): SweepQueue<S> | undefined {
  let best: SweepQueue<S> | undefined;
  for (const queue of queues) if (!best || order(queue, best) < 0) best = queue;
  return best;
}

function sweepFromStart<S extends Stop>(queue: SweepQueue<S>, visit: Visit): Choice<S> {
  queue.startSweep();
  return { queue, stop: must(queue.next(false), 'a queue that is offered to a drive has work waiting'), visit };
}

// An interrupted sweep goes on where it stopped, or the far end of a busy cartridge would never be reached.
function moveTo<S extends Stop>(queue: SweepQueue<S>, visit: Visit): Choice<S> {
  const stop = queue.interrupted ? queue.next(true) : undefined;
  return stop ? { queue, stop, visit } : sweepFromStart(queue, visit);
}

/**
 * Loaded cartridge first, then the one with the most waiting. A cartridge is due when half of the longest wait has
 * passed, which leaves the other half for getting there; then the running sweep hurries to its end, or is cut short.
 * Three rules keep cuts from becoming thrashing: a batch never cuts its own sweep, work that was cut never cuts back,
 * and a visit is not cut until it has paid for its load.
 */
export function chooseBySweep<S extends Stop>(situation: Situation<S>): Choice<S> | undefined {
  const { nowSeconds, longestWaitSeconds, visit, here, rivals } = situation;
  const waitedSeconds = (queue: SweepQueue<S>): number => nowSeconds - queue.oldest.sinceSeconds;
  const eldest = first(rivals, byAge);
  const marginSeconds = eldest ? 2 * situation.reachSeconds(eldest) : 0;
  const dueSeconds = Math.min(longestWaitSeconds / 2, longestWaitSeconds - marginSeconds);
  const due = rivals.filter((queue) => waitedSeconds(queue) >= dueSeconds);
  const urgent = due.filter((queue) => !queue.interrupted && !here?.hasBatch(queue.oldest.batch));

  if (here) {
    const paidOff = nowSeconds - visit.sinceSeconds >= Math.max(longestWaitSeconds / 4, marginSeconds);
    const cutter = paidOff ? first(urgent, byFewestWaiting) : undefined;
    if (cutter) return moveTo(cutter, { sinceSeconds: nowSeconds, roundSeconds: nowSeconds });
    const stop = here.next(due.length > 0 || waitedSeconds(here) >= dueSeconds);
    if (stop) return { queue: here, stop, visit };
    if (!due.some((queue) => waitedSeconds(queue) > waitedSeconds(here))) return sweepFromStart(here, visit);
  }

  // Those who can still be on time go before those who are late anyway, but only for one round.
  const roundSeconds = visit.roundSeconds ?? nowSeconds;
  const inTime = urgent.filter(
    (queue) => queue.oldest.sinceSeconds <= roundSeconds && waitedSeconds(queue) < longestWaitSeconds,
  );
  const rescued = first(inTime, byFewestWaiting);
  if (rescued) return moveTo(rescued, { sinceSeconds: nowSeconds, roundSeconds });
  const queue = due.length > 0 ? eldest : first(rivals, byMostWaiting);
  return queue && moveTo(queue, { sinceSeconds: nowSeconds });
}

export function chooseByArrival<S extends Stop>({ here, rivals, visit }: Situation<S>): Choice<S> | undefined {
  const queue = first(here ? [here, ...rivals] : rivals, byArrival);
  return queue && { queue, stop: queue.oldest, visit };
}

/** For a drive that may not read: any other work, the loaded cartridge's first. */
export function chooseSerial<S extends Stop>(situation: Situation<S>): Choice<S> | undefined {
  const { here, rivals, visit, nowSeconds } = situation;
  const candidates = rivals.filter((queue) => queue.nextSerial());
  const queue = here?.nextSerial() ? here : first(candidates, byAge);
  const stop = queue?.nextSerial();
  if (!queue || !stop) return undefined;
  return { queue, stop, visit: queue === here ? visit : { sinceSeconds: nowSeconds } };
}
