// Plays one seed: work on the mounts, then an event, then every check, again and again.
import './site/determinism.js';
import assert from 'node:assert/strict';
import { sleep } from '../../../base/clock.js';
import { ADOPTION_EVENTS, makeSource } from './events/adopt.js';
import { COMMAND_EVENTS } from './events/commands.js';
import { DRILL } from './events/drill.js';
import type { Events } from './events/event.js';
import { finish } from './events/finish.js';
import { LIBRARY_EVENTS } from './events/libraries.js';
import { POOL_EVENTS } from './events/pools.js';
import { PURGE } from './events/purge.js';
import { RECOVERIES } from './events/recovery.js';
import { Irreparable } from './events/repair.js';
import { STOPS } from './events/stops.js';
import { STORE_EVENTS } from './events/stores.js';
import { SURROUNDINGS } from './events/surroundings.js';
import { work } from './events/work.js';
import { PastTheLimits } from './oracles/write-watch.js';
import { LAYOUTS, TAPE_LAYOUTS, type Choices, type LayoutName } from './site/site.js';
import type { Source } from './site/source.js';
import { Tally, World } from './world.js';

const MISHAPS: Events = {
  ...STOPS,
  ...STORE_EVENTS,
  ...LIBRARY_EVENTS,
  ...POOL_EVENTS,
  ...SURROUNDINGS,
  'secret saved and purged': PURGE,
  ...ADOPTION_EVENTS,
};
export const EVENTS: Events = { ...COMMAND_EVENTS, drill: DRILL, ...RECOVERIES, ...MISHAPS };
/** A drive opens for one process at a time, and no inventory shows that a cartridge is an older one. */
const NOT_ON_TAPE = new Set(['clone started', 'rebuild beside the store', 'old cartridge put back']);
const STEPS = 60;
const BOOST = 4;
/** Long enough, in turn, for nothing, a write, a checkpoint, a look at the archive, and a retention or a mending. */
const PAUSES_MS = { 0: 24, 5: 3, 50: 3, 2500: 4, 11_000: 2, 32_000: 1 };

async function step(world: World, events: Events, boost: (name: string) => number): Promise<void> {
  const { random, mounts, site } = world;
  for (let changes = random.below(4); changes > 0; changes--) await work(world, random.pick(mounts));
  const mount = random.pick(mounts);
  const weights = Object.entries(events).map(([name, { weight }]) => {
    return [name, boost(name) * (typeof weight === 'number' ? weight : weight(world, mount))] as const;
  });
  const name = random.weighted(Object.fromEntries(weights));
  world.note(`store ${mount.store.id}: ${name}`);
  const effect = await events[name]!.happen(world, mount);
  if (effect) world.happened(name, effect === true ? '' : effect);
  const pauseMs = Number(random.weighted<string>(PAUSES_MS));
  if (pauseMs > 0) await world.run(sleep(site.clock, pauseMs));
  await world.check();
}

export interface Plan {
  /** Only these mishaps happen, and more often. */
  readonly mishaps?: RegExp;
  /** These events come more often until they have taken effect, so that a short run has every kind. */
  readonly favoured?: ReadonlySet<string>;
  readonly steps?: number;
  /** In place of what the seed would choose. */
  readonly layout?: LayoutName;
  readonly choices?: Partial<Choices>;
  /** One pool is on real tape's library. */
  readonly tape?: boolean;
}

/** What must be seen besides the events, or they proved little. */
const OUTCOMES = [
  ...Object.keys(LAYOUTS).map((layout) => `site with ${layout}`),
  'site with compression',
  'site with encryption',
  'site that works again',
  'read',
  'loss reported',
  'damaged catalog refused',
  'repair from the archive',
  'damage found by verify',
  'write refused by a full disk',
  'command refused by a read-only mount',
  'old store that the archive has left behind',
  'file kept by a catch-up',
  'rebuild refused for want of a cartridge',
  'cartridge erased late',
  'cartridge erased at once',
  'object deleted',
  'purged bytes reported',
  'trial of disk loss',
  'trial of cartridge loss',
  'trial of library loss',
];

/** The kinds of event that never took effect, and the outcomes that were never seen. */
export function idleKinds({ events, outcomes }: Tally): string[] {
  return [
    ...Object.keys(EVENTS).filter((name) => !events.has(name)),
    ...OUTCOMES.filter((name) => !outcomes.has(name)),
  ];
}

let source: Source | undefined;

/** Adds to `tally` what took effect, and resolves with the story. */
export async function play(
  seed: number,
  tally: Tally,
  { mishaps, favoured, steps = STEPS, layout, choices, tape = false }: Plan = {},
): Promise<string[]> {
  const layouts = Object.keys(tape ? TAPE_LAYOUTS : LAYOUTS) as LayoutName[];
  source ??= await makeSource();
  const world = new World(seed, layout ?? layouts[seed % layouts.length]!, tally);
  const { random, site } = world;
  site.source = source;
  site.choices = { ...site.choices, ...choices };
  site.mirrorListed = site.choices.mirror;
  // With some kinds of mishap left out, the others come often enough to meet each other.
  const share = random.pick([0.3, 0.6, 1]);
  const isWanted = (name: string) => (mishaps ? mishaps.test(name) : random.chance(share) || favoured?.has(name));
  const events = Object.fromEntries(
    Object.entries(EVENTS)
      .filter(([name]) => !(tape && NOT_ON_TAPE.has(name)))
      .filter(([name, { mends }]) => !(name in MISHAPS) || mends || isWanted(name)),
  );
  const boost = (name: string) => (mishaps?.test(name) || (favoured?.has(name) && !tally.events.has(name)) ? BOOST : 1);
  try {
    world.note(`${site.layout}, ${JSON.stringify({ ...site.choices, encrypted: site.encrypted })}`);
    world.count(`site with ${site.layout}`);
    if (site.encrypted) world.count('site with encryption');
    if (site.choices.compression) world.count('site with compression');
    await world.create();
    for (let left = steps; left > 0; left--) await step(world, events, boost);
    await finish(world);
    return world.story;
  } catch (error) {
    if (error instanceof Irreparable && !world.failure) return world.story;
    const cause = world.failure ?? error;
    if (cause instanceof PastTheLimits) {
      world.count('story past the limits');
      return world.story;
    }
    assert(cause instanceof Error);
    cause.message = `Seed ${seed}: ${cause.message}\n${world.story.join('\n')}`;
    throw cause;
  } finally {
    world.dispose();
  }
}
