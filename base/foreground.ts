// Lets upkeep on the serving thread give way to programs, so that few of their requests ever wait behind it.
import { sleep, type Clock } from './clock.js';

/** The driver counts here each request that it answers. */
export const foreground = { requests: 0 };

/** One request waits for each step, so with this many between two steps the 99th percentile is not among them. */
const REQUESTS_PER_STEP = 300;
/** However busy the mount is, upkeep goes on. */
const LONGEST_REST_US = 15_000;
const LOOK_MS = 1;

/** As `clock.breathe`, but it rests for longer while requests keep coming. An idle mount costs it nothing. */
export async function giveWay(clock: Clock): Promise<void> {
  const [first, startUs] = [foreground.requests, clock.monotonicUs()];
  await clock.breathe();
  for (let seen = first; foreground.requests > seen; await sleep(clock, LOOK_MS)) {
    seen = foreground.requests;
    if (seen - first >= REQUESTS_PER_STEP || clock.monotonicUs() - startUs >= LONGEST_REST_US) return;
  }
}

/** For work all of whose steps give way. */
export function givingWay(clock: Clock): Clock {
  return {
    nowUs: () => clock.nowUs(),
    monotonicUs: () => clock.monotonicUs(),
    after: (delayMs, action) => clock.after(delayMs, action),
    breathe: () => giveWay(clock),
  };
}
