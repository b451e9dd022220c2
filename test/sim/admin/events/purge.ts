// A secret is saved, spreads through the archive, and is then deleted and purged, perhaps across a crash.
import { constants } from 'node:fs';
import { Failure, messageOf } from '../../../../base/errors.js';
import { resolvePath } from '../../../../fs/view.js';
import { CALLER, nodeAt } from '../../observe.js';
import { Stopped } from '../../power.js';
import { VAULT, type Chunk } from '../oracles/lineage.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';
import { start } from './commands.js';
import type { AdminEvent } from './event.js';
import { carryOn, isAlone } from './pools.js';
import { bringUp } from './recovery.js';
import { append, change } from './work.js';

const MOST_TRIES = 3;

const has = ({ fs }: Mount, path: string) => resolvePath(fs.present.view, path) !== undefined;

async function saveSecret(world: World, mount: Mount, name: string, chunk: Chunk): Promise<void> {
  const { vfs, store } = mount;
  const makeVault = () => vfs.make(vfs.root, VAULT, { mode: constants.S_IFDIR | 0o700 }, CALLER);
  if (!has(mount, VAULT)) await change(world, mount, () => {}, makeVault);
  const handle = vfs.create(nodeAt(vfs, vfs.root, VAULT), name, 0o600, constants.O_WRONLY, CALLER);
  try {
    const written = handle.write(0, world.lineage.bytesOf([chunk]), { uid: 0, dropSetId: false });
    await world.run(Promise.resolve(written), mount);
  } finally {
    handle.close();
  }
  await world.run(Promise.resolve(vfs.fsync(undefined, false)), mount);
  store.promised = store.head;
}

/** Undefined if the daemon stopped in it, and has been started again. */
async function tryPurge(world: World, name: string, mayStop: boolean) {
  const { random, purges } = world;
  const mount = world.mounts[0]!;
  const { vfs, power, client } = mount;
  const path = `${VAULT}/${name}`;
  if (has(mount, path)) vfs.remove(nodeAt(vfs, vfs.root, VAULT), name, false, CALLER);
  purges.stainAll();
  if (mayStop) power.fault = { kind: 'stop', steps: random.below(random.pick([10, 60])) };
  try {
    // A prune may have taken the path meanwhile.
    return await world.run(client.call('purge', { path, force: true }), mount);
  } catch (error) {
    if (!(error instanceof Stopped) && !power.off) throw error;
    return undefined;
  } finally {
    power.fault = undefined;
    await world.survey();
    purges.stainAll();
    if (power.off) {
      world.note('the daemon stops in the purge');
      if (random.chance(0.5)) world.kill(mount);
      else world.cutPower();
      await bringUp(world, mount.store);
    }
  }
}

async function saveAndPurge(world: World): Promise<boolean> {
  const { random, lineage, purges } = world;
  const chunk = lineage.newChunk(random);
  const name = `secret-${chunk}`;
  purges.secrets.add(chunk);
  await saveSecret(world, world.mounts[0]!, name, chunk);
  if (random.chance(0.8)) await world.run(start(world, world.mounts[0]!, random.pick(['sync', 'migrate'] as const)));
  await carryOn(world, random.below(3), () => world.check());

  let outcome;
  for (let tries = 1; !outcome; tries++)
    outcome = await tryPurge(world, name, tries < MOST_TRIES && random.chance(0.3));
  const mount = world.mounts[0]!;
  world.note(`purged, but for ${JSON.stringify(outcome.stillOn)} ${outcome.problem ?? ''}`);
  if (outcome.problem !== null) {
    world.excuse(mount, new Failure(outcome.problem));
    return false;
  }
  if (!outcome.stillOn.some(({ label }) => label === 'cache')) purges.assertCleared(mount, chunk, name);
  await append(world, mount, 'ledger');
  await world.survey();
  purges.follow(chunk, mount.store.head);
  await world.check();
  if (random.chance(0.5)) await world.run(start(world, mount, 'repack'));
  return true;
}

export const PURGE: AdminEvent = {
  weight: (world, mount) => (isAlone(world, mount) && !world.isOvertaken(mount.store) && !world.isTight ? 1 : 0),
  happen: (world) =>
    saveAndPurge(world).catch((error: unknown) => {
      world.note(`purge refused: ${messageOf(error).slice(0, 200)}`);
      world.excuse(world.mounts[0]!, error);
      return false;
    }),
};
