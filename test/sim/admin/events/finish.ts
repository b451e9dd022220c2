// The end of a seed: once all that can be mended is mended, the store must work again, and prove it by real reads.
import assert from 'node:assert/strict';
import { unfinishedOf } from '../../../../fs/adopt/unfinished.js';
import { chunksOf, isHeld, retained } from '../oracles/holders.js';
import { dataOf, nameOf } from '../oracles/lineage.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';
import { addCartridges, bringBack, moveCartridges, robotsOf } from './libraries.js';
import { catchUp, takeArchiveOver } from './recovery.js';
import { restartAll, stop } from './stops.js';
import { freeDisks } from './surroundings.js';
import { read } from './work.js';

const SPARE_CARTRIDGES = 12;

async function mend(world: World): Promise<Mount> {
  freeDisks(world);
  while (world.away.length > 0) await bringBack(world);
  for (const clone of world.mounts.slice(1)) (await stop(world, clone)).discard();
  await restartAll(world, () => {});
  if (world.exported.size > 0) await moveCartridges(world, world.mounts[0]!, [...world.exported], false);
  const first = world.mounts[0]!;
  await world.run(first.fs.hsm.gate.confirm());
  await world.check();
  if (first.fs.hsm.gate.behind && !(await catchUp(world, first))) await takeArchiveOver(world, world.mounts[0]!, false);
  const mount = world.mounts[0]!;
  for (const medium of robotsOf(world)) await addCartridges(world, mount, medium, SPARE_CARTRIDGES);
  return mount;
}

export async function finish(world: World): Promise<void> {
  world.note('the admin mends all');
  const mount = await mend(world);
  const { client, store, fs } = mount;
  await world.check();
  await world.run(client.call('verify', { labels: [] }));
  await world.run(client.call('sync', {}));
  await world.check();
  assert.equal(unfinishedOf(fs), undefined, 'An adoption that was cut short has not been dropped.');
  const { whole, lost } = world.archive.rebuilt;
  assert(whole === store.head, `After a sync the archive rebuilds ${nameOf(whole)}, and not ${nameOf(store.head)}.`);
  const unsaved = lost.filter((chunk) => isHeld(mount.holders.get(chunk)));
  assert.deepEqual(unsaved, [], 'After a sync the archive lacks chunks that the store has.');

  await world.run(client.call('move', { action: 'release', paths: [''] }));
  await world.check();
  const unread = chunksOf(retained(store.head, fs.timeline.horizonUs, 'The store'));
  for (let instant = store.head; unread.size > 0; instant = instant.parent!) {
    for (const [path, chunks] of instant.files) {
      if (dataOf(chunks).filter((chunk) => unread.delete(chunk)).length > 0) await read(world, mount, instant, path);
    }
  }
  world.count('site that works again');
}
