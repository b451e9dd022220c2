// `varve repair`, but for the exchange of files at its end.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { readWhole } from '../../../../devices/disk/directory.js';
import { Failure } from '../../../../base/errors.js';
import { MemoryDirectory } from '../../../../devices/disk/memory-directory.js';
import { repair, type Repair } from '../../../../fs/recovery/repair.js';
import { logFileId } from '../../../../hsm/log/frame.js';
import { adoptRepair } from '../oracles/adoption.js';
import type { Mount, Store } from '../site/store.js';
import type { World } from '../world.js';

/** Neither the archive nor the cache holds a whole tree, and the admin was told so. */
export class Irreparable extends Error {}

async function tryRepair(world: World, store: Store, allowMissing: boolean): Promise<Repair | Failure> {
  const run = world.start(store);
  const workspace = mkdtempSync(join(world.site.home, 'repair-'));
  const cache = store.cache.attach(run.power);
  let staged = new MemoryDirectory();
  const stage = async () => ({ directory: (staged = new MemoryDirectory()), devices: (await run.options()).devices });
  try {
    const options = await world.run(run.options());
    const site = { path: store.catalogPath, cache, options, workspace, stage, allowMissing, durable: false };
    const done = await world.run(repair(site));
    assert(done, 'A repair found nothing wrong with a catalog that the mount refused.');
    for (const name of staged.list().filter((some) => logFileId(some) !== undefined)) {
      const file = cache.create(name);
      file.writeNow([readWhole(staged, name)!], 0);
      file.syncNow();
    }
    cache.syncNow();
    rmSync(store.path, { recursive: true });
    store.path = workspace;
    return done;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    world.note(`repair refused: ${error.message}`);
    return error;
  } finally {
    run.end();
  }
}

/** Resolves with what the model must learn from the next mount. */
export async function repairCatalog(world: World, store: Store): Promise<((mount: Mount) => void) | undefined> {
  await world.checkArchive();
  const sight = world.writes.sight();
  const first = await tryRepair(world, store, false);
  const allowMissing = first instanceof Failure;
  const done = allowMissing ? await tryRepair(world, store, true) : first;
  if (done instanceof Failure) {
    assert(!world.archive.rebuilt.latest || world.exported.size > 0, `A repair failed: ${done.message}`);
    throw new Irreparable();
  }
  const { fromArchive } = done;
  world.note(`repaired: ${JSON.stringify(fromArchive ?? 'from its own files')}`);
  if (fromArchive) store.learn(sight);
  return fromArchive && (({ fs }) => adoptRepair(world, store, fs, fromArchive, allowMissing));
}
