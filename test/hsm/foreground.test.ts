// Upkeep rests while requests keep coming, and only then.
import { expect, test } from 'vitest';
import { foreground, giveWay } from '../../base/foreground.js';
import { SimulatedClock } from '../sim/clock.js';

/** How many simulated milliseconds a step is put off, with requests at this rate. */
async function restMs(requestsPerMs: number, forMs = 100): Promise<number> {
  const clock = new SimulatedClock();
  const serve = () => void (foreground.requests += requestsPerMs);
  for (let ms = 0.5; ms < forMs; ms++) clock.after(ms, serve);
  const startUs = clock.monotonicUs();
  const resting = giveWay(clock);
  serve();
  await clock.run(resting);
  return Math.round((clock.monotonicUs() - startUs) / 1000);
}

test('it rests until enough requests are answered, or they stop, or it has waited long enough', async () => {
  expect([await restMs(0), await restMs(50), await restMs(1, 3), await restMs(1)]).toEqual([0, 5, 4, 15]);
});
