import './site/determinism.js';
import { expect, onTestFinished, test } from 'vitest';
import { play } from './play.js';
import { RULES } from './rules.js';
import { Tally } from './world.js';

const MOST_SEEDS = 30;

test.each(RULES)('the simulator fails without rule $number: $name', async ({ mishaps, harm, switchOff }) => {
  for (const undo of switchOff()) onTestFinished(undo);
  const verdicts: string[] = [];
  for (let seed = 0; seed < MOST_SEEDS && !harm.test(verdicts.join('\n')); seed++) {
    await play(seed, new Tally(), { mishaps }).catch(({ message }: Error) => verdicts.push(message.split('\n')[0]!));
  }
  expect(verdicts.join('\n')).toMatch(harm);
});
