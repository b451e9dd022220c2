import './site/determinism.js';
import { expect, onTestFinished, test } from 'vitest';
import { play } from './play.js';
import { RULES } from './rules.js';
import { Tally } from './world.js';

const MOST_SEEDS = 30;

test.each(RULES)('the simulator fails without the rule "$name"', async ({ mishaps, harm, switchOff }) => {
  for (const undo of switchOff()) onTestFinished(undo);
  const playAll = async () => {
    for (let seed = 0; seed < MOST_SEEDS; seed++) await play(seed, new Tally(), { mishaps });
  };
  await expect(playAll()).rejects.toThrow(harm);
});
