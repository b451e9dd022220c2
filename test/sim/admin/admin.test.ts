import './site/determinism.js';
import { expect, test } from 'vitest';
import { idleKinds, play, type Plan } from './play.js';
import { Tally } from './world.js';

const LEAST_EVENTS = 400;
const MOST_SEEDS = 40;
/** For outcomes that take several things to meet, for which chance alone can need dozens of seeds. */
const SHORT_CUTS: Record<string, Plan> = {
  'trial of disk loss': { layout: "robot on the store's disk", choices: { mirror: true }, mishaps: /remount/ },
  'rebuild refused for want of a cartridge': {
    layout: 'robot',
    choices: { copies: 1, mirror: false },
    mishaps: /cartridge (exported|taken away)|store lost/,
  },
  'repair from the archive': { mishaps: /old catalog|store backed up|catalog bits/ },
  'damage found by verify': { mishaps: /cartridge damaged|verify/ },
  'write refused by a full disk': { mishaps: /disk filled/ },
  'prune by retention': { choices: { retentionSeconds: 20 }, mishaps: /prune by retention/ },
  'purged bytes reported': { mishaps: /purged/ },
};

test('hundreds of events of every kind lose nothing', { timeout: 600_000 }, async () => {
  const tally = new Tally();
  for (let seed = 1; seed <= MOST_SEEDS && (tally.total < LEAST_EVENTS || idleKinds(tally).length > 0); seed++) {
    const idle = idleKinds(tally);
    const shortCuts = tally.total < LEAST_EVENTS ? [] : idle.flatMap((kind) => SHORT_CUTS[kind] ?? []);
    await play(seed, tally, { favoured: new Set(idle), ...shortCuts[seed % shortCuts.length] });
  }
  expect(idleKinds(tally)).toEqual([]);
  expect(tally.total).toBeGreaterThanOrEqual(LEAST_EVENTS);
});

test('a site with tape loses nothing', async () => {
  const tally = new Tally();
  await play(2, tally, { tape: true, steps: 25 });
  expect([...tally.outcomes.keys()]).toEqual(expect.arrayContaining(['site with tape', 'site that works again']));
});

test('a seed tells the same story twice', async () => {
  const storyOf = async () => (await play(1, new Tally(), { steps: 15 })).join('\n').replace(/varve-admin-\w+/g, '');
  expect(await storyOf()).toEqual(await storyOf());
});
