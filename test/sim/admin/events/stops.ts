// The ways in which a daemon ends, and starts again.
import { Stopped } from '../../power.js';
import type { Mount, Store } from '../site/store.js';
import type { World } from '../world.js';
import { COMMAND_WEIGHTS, start } from './commands.js';
import type { Events } from './event.js';
import { bringUp } from './recovery.js';
import { work } from './work.js';

/** Ends a daemon, cleanly or not. */
export async function stop(world: World, mount: Mount): Promise<Store> {
  if (world.random.chance(0.6)) await world.unmount(mount);
  else world.kill(mount);
  return mount.store;
}

/** `meanwhile` runs while no store is mounted. */
export async function restartAll(world: World, meanwhile: () => unknown): Promise<void> {
  const stores: Store[] = [];
  await world.checkHoldings();
  for (const mount of [...world.mounts]) stores.push(await stop(world, mount));
  await meanwhile();
  for (const store of stores) await bringUp(world, store);
}

async function cutPower(world: World): Promise<void> {
  const stores = world.mounts.map(({ store }) => store);
  world.cutPower();
  for (const store of stores) await bringUp(world, store);
}

async function kill(world: World, mount: Mount): Promise<void> {
  world.kill(mount);
  await bringUp(world, mount.store);
}

/** Stops the process at one of the writes, syncs and commits of a command. False if that ended first. */
async function stopInCommand(world: World, mount: Mount): Promise<boolean> {
  const { random } = world;
  mount.power.fault = { kind: 'stop', steps: random.below(random.pick([10, 30, 100])) };
  try {
    for (let tries = 0; tries < 2; tries++) {
      await world.run(start(world, mount, random.weighted(COMMAND_WEIGHTS)), mount);
      await work(world, mount);
    }
  } catch (error) {
    if (!(error instanceof Stopped) && !mount.power.off) throw error;
  }
  mount.power.fault = undefined;
  return mount.power.off;
}

export const STOPS: Events = {
  remount: {
    mends: true,
    weight: (_world, { readOnly, fs }) => (readOnly || fs.hsm.journal.failed ? 30 : 2),
    async happen(world, mount) {
      await world.unmount(mount);
      await bringUp(world, mount.store);
      return true;
    },
  },
  'read-only mount': {
    weight: 2,
    async happen(world, mount) {
      await bringUp(world, await stop(world, mount), true);
      return true;
    },
  },
  kill: { weight: 1, happen: (world, mount) => kill(world, mount).then(() => true) },
  'power cut': { weight: 2, happen: (world) => cutPower(world).then(() => true) },
  'kill in a command': {
    weight: 2,
    happen: async (world, mount) => (await stopInCommand(world, mount)) && kill(world, mount).then(() => true),
  },
  'power cut in a command': {
    weight: 4,
    happen: async (world, mount) => (await stopInCommand(world, mount)) && cutPower(world).then(() => true),
  },
};
