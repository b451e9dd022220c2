// Pools that are added, removed and taken off site while the store is mounted, and shares that go away or fill.
import assert from 'node:assert/strict';
import { sleep } from '../../../../base/clock.js';
import { messageOf } from '../../../../base/errors.js';
import { Stopped } from '../../power.js';
import { isHeld } from '../oracles/holders.js';
import { descends, nameOf } from '../oracles/lineage.js';
import { rehearse, type Rebuilt } from '../oracles/rehearsal.js';
import { ROOMY_BYTES } from '../site/media.js';
import { ShareMedium } from '../site/share.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';
import { COMMAND_WEIGHTS, start } from './commands.js';
import type { Events } from './event.js';
import { bringUp } from './recovery.js';
import { work } from './work.js';

const POOL = 'mirror';

/** The site has one varve.toml for all its stores, so a command may change it only while one runs. */
export function isAlone({ mounts }: World, { readOnly, fs }: Mount): boolean {
  return mounts.length === 1 && !readOnly && !fs.hsm.journal.readOnly;
}

/** Work and commands, and at times a restart. `after` runs after each. */
export async function carryOn(world: World, rounds: number, after: () => unknown, restarts = true): Promise<void> {
  const { random, site } = world;
  for (let left = rounds; left > 0; left--) {
    const mount = world.mounts[0]!;
    await work(world, mount);
    const command = start(world, mount, random.weighted(COMMAND_WEIGHTS));
    await world.run(random.chance(0.7) ? command : sleep(site.clock, random.below(300)));
    if (restarts && random.chance(0.2)) {
      await world.checkHoldings();
      world.kill(mount);
      await bringUp(world, mount.store);
    }
    await after();
  }
}

/** Runs a command that changes varve.toml, perhaps up to a crash. Resolves with whether it succeeded. */
async function reconfigure(world: World, mount: Mount, command: () => Promise<unknown>, refusal: RegExp) {
  const { random, site } = world;
  if (random.chance(0.25)) mount.power.fault = { kind: 'stop', steps: random.below(random.pick([10, 60])) };
  const done = await world.run(command(), mount).then(
    () => true,
    (error: unknown) => {
      world.note(`refused: ${messageOf(error).slice(0, 200)}`);
      if (!(error instanceof Stopped) && !refusal.test(messageOf(error))) world.excuse(mount, error);
      return false;
    },
  );
  mount.power.fault = undefined;
  const crashed = mount.power.off;
  const { archive, pools } = mount.storedSettings();
  site.choices = { ...site.choices, mirror: archive?.mirrors?.includes(POOL) ?? false };
  site.mirrorAway = pools[POOL]?.away ?? false;
  world.archive.forgetVouched();
  if (!crashed && site.mirrorListed !== POOL in pools) {
    await world.checkHoldings();
    if (site.mirrorListed) assertMoved(world, mount);
    await world.tamper(() => (site.mirrorListed = !site.mirrorListed), 'in the inventory');
  }
  if (crashed) {
    world.kill(mount);
    await bringUp(world, mount.store);
  }
  return done && !crashed;
}

function assertMoved({ site, blocks }: World, { holders }: Mount): void {
  if (![...blocks.values()].some(({ medium }) => medium === site.mirror)) return;
  for (const [chunk, { cached, blocks: places, misreported }] of holders) {
    const only = places.length > 0 && places.every(({ medium }) => medium === site.mirror);
    assert(!only || cached || misreported, `The mirror was removed with the last copy of chunk ${chunk}.`);
  }
}

function rebuildFromSet(world: World): Promise<Rebuilt> {
  const { mirror } = world.site;
  return rehearse(world, new Map([[mirror, mirror.contents()]]), 'The set');
}

/** From its export until it has caught up, the set rebuilds no less than it did. */
async function tripOffSite(world: World, mount: Mount): Promise<boolean> {
  const { site, random, harm, writes } = world;
  const { head } = mount.store;
  const wasHarmed = harm.ruined.size + harm.forfeited.size > 0;
  const command = () => mount.client.call('poolExport', { pool: POOL });
  if (!(await reconfigure(world, mount, command, /^$/)) && !site.mirrorAway) return false;
  await world.check();
  const left = await rebuildFromSet(world);
  if (!wasHarmed) {
    assert(descends(left.whole, head), `The set rebuilds ${nameOf(left.whole)}, and not ${nameOf(head)}.`);
    assert.deepEqual(left.lost, [], 'The set lacks some chunks.');
  }
  const check = async () => {
    await world.check();
    if (wasHarmed || world.isTight) return;
    const now = await rebuildFromSet(world);
    assert(descends(now.whole, left.whole), `The set rebuilt ${nameOf(left.whole)}, and now ${nameOf(now.whole)}.`);
    const lost = now.lost.filter((chunk) => isHeld(world.archive.rebuilt.holders.get(chunk)));
    assert.deepEqual(lost, [], 'The set has lost chunks that the archive has.');
  };
  await carryOn(world, 1 + random.below(5), check);

  for (let tries = 0; site.mirrorAway && tries < 3; tries++) {
    const back = world.mounts[0]!;
    writes.handling = true;
    await reconfigure(world, back, () => back.client.call('poolImport', { pool: POOL }), /^$/);
    writes.handling = false;
  }
  site.mirrorAway = false;
  await carryOn(world, 1 + random.below(4), check);
  return true;
}

function sharesOf({ site }: World): ShareMedium[] {
  return site.media.filter((medium) => medium instanceof ShareMedium);
}

/** Commands may fail while it lasts, and for as long as they were under way. */
async function troubleShare(world: World, begin: (share: ShareMedium) => void): Promise<string> {
  const { random, site } = world;
  const share = random.pick(sharesOf(world));
  void start(world, world.mounts[0]!, random.weighted(COMMAND_WEIGHTS));
  await world.run(sleep(site.clock, random.below(200)));
  begin(share);
  world.shareTroubled = true;
  await carryOn(world, 1 + random.below(3), () => world.checkHoldings(), false);
  Object.assign(share, { mounted: true, capacityBytes: ROOMY_BYTES });
  await world.run(Promise.all(world.mounts.flatMap(({ commands }) => [...commands])));
  for (const { fs } of world.mounts) await world.run(fs.hsm.libraries.refresh());
  world.shareTroubled = false;
  return share.pool;
}

export const POOL_EVENTS: Events = {
  'mirror added while mounted': {
    weight: (world, mount) => (isAlone(world, mount) && !world.site.choices.mirror ? 2 : 0),
    async happen(world, mount) {
      const { site, writes } = world;
      if (!site.mirrorListed) await world.tamper(() => (site.mirrorListed = true), 'in the inventory');
      // What other copies of the store left there may make it a stranger's.
      const strange = site.stores > 1 || world.harm.struck.size > 0 || writes.states.has(site.mirror) === false;
      const wanted = { name: POOL, library: site.mirror.location, mirror: true };
      return reconfigure(world, mount, () => mount.client.call('poolAdd', wanted), strange ? /was left alone/ : /^$/);
    },
  },
  'mirror removed while mounted': {
    weight: (world, mount) => (isAlone(world, mount) && world.site.mirrorListed ? 1 : 0),
    happen: (world, mount) => reconfigure(world, mount, () => mount.client.call('poolRemove', { pool: POOL }), /^$/),
  },
  'mirror taken off site and back': {
    weight: (world, mount) => {
      const { choices, mirror } = world.site;
      const fit = choices.mirror && !mirror.location.startsWith('s3:') && world.exported.size + world.away.length === 0;
      return fit && isAlone(world, mount) ? 3 : 0;
    },
    happen: tripOffSite,
  },
  'share unmounted for a while': {
    weight: (world) => (sharesOf(world).length > 0 ? 2 : 0),
    happen: (world) => troubleShare(world, (share) => (share.mounted = false)),
  },
  'share full for a while': {
    weight: (world) => (sharesOf(world).length > 0 ? 1 : 0),
    happen: (world) =>
      troubleShare(world, (share) => {
        share.capacityBytes = share.usedBytes + world.random.pick([0, 8.5 * 2 ** 20]) + world.random.below(60_000);
      }),
  },
};
