// What a purge refuses, spares and waits for.
import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { finishPurges } from '../../fs/purge/finish.js';
import { purge, type PurgeRequest } from '../../fs/purge/purge.js';
import { countRemnants } from '../../fs/purge/remnants.js';
import { Power } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';
import { makeFileSystem, ROOT } from '../support/file-system.js';
import { bucketOn, virtualClock } from '../support/cold-store.js';
import { tokensOn } from './life.js';

const SECRET = '=999999=';
const finish = (store: Store) => store.run(finishPurges(store.fs, () => []));
const holders = (store: Store) => store.hsm.gate.purges.holders().map(({ reason }) => reason);
const isAnywhere = (store: Store) => tokensOn(store.fs, store.library.attach(new Power())).has(SECRET);

async function purged(store: Store, path: string, more: Partial<PurgeRequest> = {}) {
  const plan = await store.run(purge(store.fs, { path, ...more }));
  await finish(store);
  return plan;
}

async function patch(store: Store, path: string, offset: number, text: string) {
  const handle = store.vfs.open(store.node(path), constants.O_WRONLY, ROOT);
  await store.run(Promise.resolve(handle.write(offset, Buffer.from(text), { uid: 0, dropSetId: false })));
  handle.close();
}

test('it refuses while a program or a transaction uses what would go, and changes nothing', async () => {
  const store = await Store.make();
  const { vfs, fs } = store;
  await store.write('d/other', 'one');
  await store.write('d/other', 'two');
  await store.write('d/f', SECRET);
  const old = `${store.now()}/d/f`;
  const { id } = fs.transactions.begin(0, undefined);
  const [deleted, past] = ['d/f', old].map((path) => vfs.open(store.node(path), constants.O_RDONLY, ROOT));
  await store.remove('d/f');
  await expect(purged(store, 'd')).rejects.toThrow(/d\/f cannot be purged yet: it is deleted, but/);
  deleted!.close();
  await expect(purged(store, 'd')).rejects.toThrow(/has an earlier version of it open/);
  past!.close();
  await expect(purged(store, 'd')).rejects.toThrow(id);
  await expect(purged(store, 'd/typo')).rejects.toThrow(/knows nothing of it/);
  expect(await store.list('.versions/d/other')).toHaveLength(2);
  fs.transactions.abort(id);
  expect(await purged(store, 'd')).toMatchObject({ versions: 2, bytes: 11 });
  expect(isAnywhere(store)).toBe(false);
});

test('bytes in a slice that a transaction has in its draft go once that ends', async () => {
  const store = await Store.make();
  await store.write('f', `head${SECRET}tail`);
  await patch(store, 'f', 4, '--------');
  const { id } = store.fs.transactions.begin(0, undefined);
  await patch(store, `.txn/${id}/f`, 0, 'H');
  await purged(store, 'f');
  expect(countRemnants(store.fs)).toBe(1);
  await store.run(store.fs.transactions.commit(id));
  await finish(store);
  expect([countRemnants(store.fs), isAnywhere(store), String(await store.read('f'))]).toEqual([
    0,
    false,
    'Head--------tail',
  ]);
  expect(await store.problems()).toEqual([]);
});

test('it names the files that share the data, and the other names that lose their past', async () => {
  const store = await Store.make();
  const { vfs } = store;
  await store.write('old', 'earlier');
  await store.remove('old');
  await store.write('old', SECRET);
  vfs.rename(vfs.root, 'old', vfs.root, 'f', 'replace', ROOT);
  store.fs.timeline.createSnapshot('s');
  await store.write('linked', 'linked');
  vfs.link(store.node('linked'), vfs.root, 'g', ROOT);
  const [from, to] = [
    vfs.open(store.node('f'), 0, ROOT),
    vfs.create(vfs.root, 'copy', 0o644, constants.O_WRONLY, ROOT),
  ];
  to.copyFrom(from, 0, 0, 8, { uid: 0, dropSetId: false });
  for (const handle of [from, to]) handle.close();
  vfs.rename(vfs.root, 'g', vfs.root, 'f', 'replace', ROOT);
  await store.remove('f');
  const lists = { shared: ['copy'], left: ['linked'], otherNames: [], namesakes: ['old'], snapshots: ['s'] };
  expect(await purged(store, 'f')).toMatchObject({ ...lists, versions: 1, bytes: 0 });
  expect(String(await store.read('copy'))).toBe(SECRET);
  expect(await store.list('.versions')).toEqual(['copy', 'g', 'linked', 'old']);
});

test('cartridges that were full before the file was made are spared, unless a prune may hide an earlier one', async () => {
  const store = await Store.make({ tapeBytes: 256 * KIB, tapes: 12 });
  await store.fill('early', 10, 50 * KIB);
  await store.run(store.hsm.archive.sync());
  for (const text of [SECRET, 'clean']) {
    await store.write('f', text);
    await store.run(store.hsm.archive.sync());
  }
  const used = store.robot.cartridges().filter(({ usedBytes }) => usedBytes > 0).length;
  await purged(store, 'f');
  expect(holders(store).length).toBeLessThan(used);
  await store.repack();
  expect([holders(store), isAnywhere(store)]).toEqual([[], false]);

  await store.write('g', SECRET);
  await store.run(store.hsm.archive.sync());
  await store.remove('g');
  await store.prune();
  await store.repack(store.robot.cartridges().flatMap(({ label, usedBytes }) => (usedBytes > 0 ? [label] : [])));
  expect(isAnywhere(store)).toBe(true);
  await purged(store, 'g', { force: true });
  // Those that were emptied have been erased at once.
  expect(holders(store)).not.toContain('awaiting-erase');
  await store.repack();
  expect([holders(store), isAnywhere(store)]).toEqual([[], false]);
});

test('a slice on an exported cartridge waits for it, across a restart', async () => {
  const store = await Store.make();
  await store.write('f', `head${SECRET}tail`);
  await patch(store, 'f', 4, '--------');
  await store.migrate();
  const { label } = store.robot.cartridges().find(({ usedBytes }) => usedBytes > 0)!;
  store.robot.changer.export(label);
  await purged(store, 'f');
  await store.repack();
  await store.remount();
  await finish(store);
  expect([holders(store), countRemnants(store.fs), store.hsm.gate.purges.returned()]).toEqual([['exported'], 1, []]);
  store.robot.changer.import(label);
  await store.run(store.hsm.libraries.refresh());
  await finish(store);
  expect(store.hsm.gate.purges.returned()).toEqual([label]);
  await store.repack();
  expect([holders(store), isAnywhere(store), String(await store.read('f'))]).toEqual([[], false, 'head--------tail']);
});

test('in a bucket it waits for no follower', async () => {
  const clock = virtualClock();
  const bucket = bucketOn(clock, 'main');
  const options = { clock, compress: false, devices: [await bucket.open()], followerGraceMs: 3_600_000 };
  const { fs, write } = await makeFileSystem(options);
  const isThere = () => [...bucket.medium.contents().values()].some((bytes) => bytes.includes(SECRET));
  for (const text of [SECRET, 'clean']) await clock.run(write('f', text).then(() => fs.hsm.archive.sync()));
  await clock.run(purge(fs, { path: 'f' }).then(() => finishPurges(fs, () => [])));
  expect(isThere()).toBe(true);
  await clock.run(fs.hsm.libraries.repack([], {}));
  expect([isThere(), fs.hsm.gate.purges.holders()]).toEqual([false, []]);
});

test('a copy that is made before the repack does not carry the bytes along', async () => {
  const store = await Store.make();
  await store.write('f', SECRET);
  await store.write('g', 'kept');
  await store.run(store.hsm.archive.sync());
  await store.remove('f');
  await purged(store, 'f');
  await store.run(store.hsm.archive.spread([['main'], ['main']]));
  await store.repack();
  expect([holders(store), isAnywhere(store)]).toEqual([[], false]);
});
