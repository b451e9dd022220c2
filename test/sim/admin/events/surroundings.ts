// The clock, the room on the disks, and the settings.
import { ROOMY_BYTES } from '../site/media.js';
import { CHOICES, type Choices } from '../site/site.js';
import type { World } from '../world.js';
import type { AdminEvent, Events } from './event.js';
import { restartAll } from './stops.js';

const HOUR_MS = 3_600_000;
const LEAPS_MS = [40_000, HOUR_MS, 48 * HOUR_MS, 10 * 8766 * HOUR_MS];
const MIB = 2 ** 20;
/** What another program leaves free: nothing, about the store's reserve, and about that and the cache's headroom. */
const LEFT_BYTES = [0, 8.5 * MIB, 12.5 * MIB];

async function jump(world: World, ms: number): Promise<string> {
  const leap = () => {
    world.site.clock.jump(ms);
    world.clockErrorMs += ms;
  };
  await (world.random.chance(0.5) ? leap() : restartAll(world, leap));
  return `by ${ms / 1000} s`;
}

export function freeDisks({ volumes }: World): boolean {
  const tight = volumes.filter((volume) => volume.isTight);
  for (const volume of tight) volume.capacityBytes = ROOMY_BYTES;
  return tight.length > 0;
}

function settingChanged(name: keyof Choices): AdminEvent {
  return {
    weight: 1,
    async happen(world) {
      const { site, random } = world;
      const value = random.pick<unknown>(CHOICES[name].filter((some) => some !== site.choices[name]));
      const change = () => {
        site.choices = { ...site.choices, [name]: value };
        if (name === 'mirror') site.mirrorListed = site.choices.mirror || random.chance(0.5);
        world.archive.forgetVouched();
      };
      await restartAll(world, name === 'mirror' ? () => world.tamper(change, 'in the inventory') : change);
      return `to ${String(value)}${name === 'mirror' && !site.mirrorListed ? ', and not listed' : ''}`;
    },
  };
}

export const SURROUNDINGS: Events = {
  'clock leaps ahead': { weight: 2, happen: (world) => jump(world, world.random.pick(LEAPS_MS)) },
  'clock leaps back': {
    weight: ({ clockErrorMs }) => (clockErrorMs > -LEAPS_MS.at(-1)! ? 2 : 0),
    happen: (world) => jump(world, -world.random.pick(LEAPS_MS)),
  },
  'clock set right': {
    mends: true,
    weight: ({ clockErrorMs }) => (clockErrorMs === 0 ? 0 : 3),
    happen: (world) => jump(world, -world.clockErrorMs),
  },
  'disk filled': {
    weight: 2,
    happen(world) {
      const { random, volumes, mounts } = world;
      const volume = random.pick(volumes);
      const leftBytes = random.pick(LEFT_BYTES) + random.below(random.pick([1, 4000, 60_000]));
      volume.capacityBytes = volume.usedBytes + leftBytes;
      for (const mount of mounts) world.diskWasFull(mount);
      return `disk ${volume.id}, but for ${leftBytes} bytes`;
    },
  },
  'disks freed': {
    mends: true,
    weight: ({ volumes }) => (volumes.some(({ isTight }) => isTight) ? 15 : 0),
    happen: freeDisks,
  },
  ...Object.fromEntries(Object.keys(CHOICES).map((name) => [`${name} changed`, settingChanged(name as keyof Choices)])),
};
