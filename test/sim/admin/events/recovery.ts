// What the admin does when a store will not mount, is behind, or is gone.
import assert from 'node:assert/strict';
import { CatalogDamage } from '../../../../devices/catalog/catalog.js';
import { LibraryError } from '../../../../devices/library.js';
import { codeOf, Failure } from '../../../../base/errors.js';
import { keepChanges } from '../../../../fs/recovery/catch-up.js';
import { FileSystem, inside } from '../../../support/inside.js';
import { rebuild } from '../../../../fs/recovery/rebuild.js';
import { takeOver } from '../../../../fs/recovery/take-over.js';
import { MissingCartridges } from '../../../../hsm/archive/metadata/shortfall.js';
import { adoptArchive, adoptKept, acceptTakeOver } from '../oracles/adoption.js';
import { Store, type Mount, type Run } from '../site/store.js';
import type { World } from '../world.js';
import type { Events } from './event.js';
import { repairCatalog } from './repair.js';
import { stop } from './stops.js';

/** Opens a store that is not mounted, and closes it after `work`. */
export async function within<T>(run: Run, work: (fs: FileSystem) => Promise<T>): Promise<T> {
  const fs = new FileSystem(await run.open());
  fs.start();
  return work(fs).finally(() => fs.close());
}

async function tryRebuild(world: World, request: { allowMissing: boolean; lazy: boolean }): Promise<Store | Failure> {
  const store = new Store(world.site);
  store.learn(world.writes.sight());
  // The claim of a bucket counts as a take-over, after which the model expects no more of the archive.
  const before = world.archive.rebuilt;
  const run = world.start(store);
  try {
    const options = await world.run(run.open());
    const { fs } = await world.run(rebuild(options, { ...request, storeId: world.storeId }));
    await world.survey();
    adoptArchive(world, store, inside(fs), before, request.allowMissing);
    await world.run(fs.close());
    run.end();
    return store;
  } catch (error) {
    run.end();
    store.discard();
    if (!(error instanceof Failure)) throw error;
    world.note(`rebuild refused: ${error.message}`);
    return error;
  }
}

/** Undefined if there is a good reason why no store can be made. */
export async function rebuilt(world: World, lazy: boolean): Promise<Store | undefined> {
  await world.checkArchive();
  let store = await tryRebuild(world, { allowMissing: false, lazy });
  if (store instanceof MissingCartridges) {
    world.count('rebuild refused for want of a cartridge');
    store = await tryRebuild(world, { allowMissing: true, lazy });
  }
  if (store instanceof Store) return store;
  // A store that runs beside it may erase a cartridge while that is being read.
  const disturbed = store instanceof LibraryError && store.fault === 'offline' && world.mounts.length > 0;
  const excused = disturbed || !world.archive.rebuilt.latest || world.exported.size > 0 || codeOf(store) === 'ENOSPC';
  assert(excused, `A rebuild failed: ${store.message}`);
  return undefined;
}

/** Mounts a store, and does what the message says if its catalog is damaged. */
export async function bringUp(world: World, store: Store, readOnly = false): Promise<Mount> {
  try {
    return await world.mount(store, readOnly);
  } catch (error) {
    if (!(error instanceof CatalogDamage && store.tampered)) throw error;
    world.note(`mount refused: ${error.fault}`);
    world.count('damaged catalog refused');
    return world.mount(store, readOnly, await repairCatalog(world, store));
  }
}

/** As `varve catch-up`, but for the exchange of directories at its end. */
export async function catchUp(world: World, mount: Mount): Promise<boolean> {
  await world.checkHoldings();
  const old = await remounted(world, mount);
  const next = await rebuilt(world, true);
  if (!next) return (await bringUp(world, old), false);
  const [reading, writing] = [world.start(old, true), world.start(next)];
  try {
    const carry = (from: FileSystem) =>
      within(writing, async (fs) => adoptKept(world, { old, next }, { from, fs }, await keepChanges(from, fs)));
    await world.run(within(reading, (from) => from.hsm.gate.confirm().then(() => carry(from))));
  } catch (error) {
    const wasOvertaken = codeOf(error) === 'EROFS' && world.mounts.length > 0;
    if (codeOf(error) !== 'ENOSPC' && !wasOvertaken) throw error;
    for (const run of [reading, writing]) run.end();
    next.discard();
    return (await bringUp(world, old), false);
  }
  for (const run of [reading, writing]) run.end();
  old.discard();
  await bringUp(world, next);
  return true;
}

/** Ends a daemon so that the model knows exactly what its store holds. */
async function remounted(world: World, mount: Mount): Promise<Store> {
  await world.unmount(mount);
  if (mount.store.promised === mount.store.head) return mount.store;
  const again = await bringUp(world, mount.store, true);
  await world.checkHoldings();
  await world.unmount(again);
  return again.store;
}

/** Some are killed on the way. */
export async function takeArchiveOver(world: World, mount: Mount, mayStop: boolean): Promise<boolean> {
  await world.checkHoldings();
  const store = await remounted(world, mount);
  await world.checkArchive();
  store.mayDrop = world.archive.rebuilt.latest;
  const sight = world.writes.sight();
  const run = world.start(store);
  if (mayStop && world.random.chance(0.3)) run.power.fault = { kind: 'stop', steps: world.random.below(40) };
  let done = false;
  try {
    const { lost } = await world.run(within(run, takeOver), run);
    await world.survey();
    acceptTakeOver(world, store, lost);
    store.learn(sight);
    done = true;
  } catch (error) {
    if (run.power.off) world.count('take-over killed');
    else if (!(error instanceof Failure) || (codeOf(error) !== 'ENOSPC' && world.mounts.length === 0)) throw error;
    else world.note(`take-over refused: ${error.message}`);
  }
  run.kill();
  const { fs } = await bringUp(world, store);
  // One that was killed may have begun its epoch all the same, and so have given up the other lines.
  if (!done && fs.hsm.identity.epoch > mount.fs.hsm.identity.epoch) store.givenUp = sight.givenUp;
  return done;
}

const ifBehind =
  (weight: number) =>
  (_world: World, { fs }: Mount) =>
    fs.hsm.gate.behind ? weight : 0;

export const RECOVERIES: Events = {
  'catch-up': { weight: ifBehind(18), happen: catchUp },
  'take-over': { weight: ifBehind(10), happen: (world, mount) => takeArchiveOver(world, mount, true) },
  'store lost and rebuilt': {
    weight: 2,
    async happen(world, mount) {
      const old = await stop(world, mount);
      const next = await rebuilt(world, false);
      if (next) old.discard();
      await bringUp(world, next ?? old);
      return next !== undefined && `as store ${next.id}`;
    },
  },
  'rebuild beside the store': {
    weight: ({ mounts }) => (mounts.length === 1 ? 1 : 0),
    async happen(world) {
      const next = await rebuilt(world, false);
      return next !== undefined && `as store ${(await bringUp(world, next)).store.id}`;
    },
  },
};
