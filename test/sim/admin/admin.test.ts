import './site/determinism.js';
import { expect, test } from 'vitest';
import { idleKinds, play } from './play.js';
import { Tally } from './world.js';

const LEAST_EVENTS = 400;
const MOST_SEEDS = 40;

test('hundreds of events of every kind lose nothing', async () => {
  const tally = new Tally();
  for (let seed = 1; seed <= MOST_SEEDS && (tally.total < LEAST_EVENTS || idleKinds(tally).length > 0); seed++) {
    await play(seed, tally, { favoured: new Set(idleKinds(tally)) });
  }
  expect(idleKinds(tally)).toEqual([]);
  expect(tally.total).toBeGreaterThanOrEqual(LEAST_EVENTS);
});

test('a seed tells the same story twice', async () => {
  const storyOf = async () => (await play(1, new Tally(), { steps: 15 })).join('\n').replace(/varve-admin-\w+/g, '');
  expect(await storyOf()).toEqual(await storyOf());
});
