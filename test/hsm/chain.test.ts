// The metadata in the archive grows with the changes, and what a rebuild reads grows with the catalog.
// VARVE_CHAIN_SEEDS sets the number of seeds.
import { createHash } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { finishPurges } from '../../fs/purge/finish.js';
import { purge } from '../../fs/purge/purge.js';
import { SHARED_TABLES } from '../../fs/tables/schema.js';
import type { FileSystem } from '../../fs/file-system.js';
import { ArchiveScan, chainOf, type FoundBatch } from '../../hsm/archive/metadata/scan.js';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import { mendAll } from '../../hsm/protection/mend.js';
import { tokensOn } from '../purge/life.js';
import type { Layout } from '../sim/machine.js';
import { CALLER } from '../sim/observe.js';
import { Power } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';

const SECRET = '=999999=';
const SMALL_CARTRIDGES = { segmentBytes: 32 * KIB, tapes: 40, tapeBytes: 256 * KIB };

const sync = (store: Store) => store.run(store.hsm.archive.sync());

function annotate(store: Store, path: string, bytes: number): void {
  const value = store.random.bytes(bytes);
  store.vfs.setXattr(store.node(path), { name: 'user.a', value }, CALLER);
}

/** Attributes make a large catalog sooner than files do. */
async function storeOf(catalogKiB: number, layout: Partial<Layout> = {}, seed = 1): Promise<Store> {
  const store = await Store.make(layout, seed);
  for (const path of (await store.fill('base', catalogKiB / 16, 10)).keys()) annotate(store, path, 16 * KIB);
  await sync(store);
  return store;
}

async function chainIn(store: Store): Promise<FoundBatch[]> {
  const scan = new ArchiveScan(store.fs.options.devices);
  await store.run(scan.update());
  return chainOf(scan.batches(store.hsm.identity.store));
}

const checkpointOf = async (store: Store) => (await chainIn(store))[0]!.id;
const bytesOf = (chain: readonly FoundBatch[]) =>
  chain.flatMap(({ parts }) => parts).reduce((sum, [block]) => sum + block!.segment.bodyBytes, 0);

/** Counters and settings are left out, as a rebuild adds some of its own. */
async function tablesOf({ hsm, tables: { catalog } }: FileSystem): Promise<Record<string, string>> {
  await hsm.journal.commitCatalog();
  const compared = Object.entries(SHARED_TABLES).filter(([name]) => !['counters', 'settings', 'doubts'].includes(name));
  const digest = (name: string, condition: string) => {
    const hash = createHash('md5');
    for (const row of catalog.iterate(`SELECT * FROM ${name} WHERE ${condition}`))
      for (const value of row) hash.update(value instanceof Buffer ? value : `${value} `);
    return hash.digest('hex');
  };
  return Object.fromEntries(compared.map(([name, condition]) => [name, digest(name, condition)]));
}

/** Only the cartridges that the store counts on are left to the rebuild. */
async function expectRebuildsWhole(store: Store): Promise<void> {
  const wanted = await store.run(tablesOf(store.fs));
  const library = store.library.copy();
  for (const { label } of store.hsm.cartridges.all()) {
    if (store.hsm.map.cartridge(label).state === 'retired') library.attach(new Power()).remove(`${label}.tape`);
  }
  await store.rebuild(library, async ({ fs }) => expect(await tablesOf(fs)).toEqual(wanted), true);
}

function spoil(store: Store, { label, position }: { label: string; position: number }): void {
  const file = store.library.attach(new Power()).open(`${label}.tape`, 'write');
  file.writeNow([Buffer.alloc(20, 0xa5)], position + 2000);
  file.syncNow();
}

test('hundreds of small batches are joined, and cost a large catalog no checkpoint', async () => {
  const store = await storeOf(2048, { segmentBytes: 256 * KIB, encrypted: true });
  const checkpoint = await checkpointOf(store);
  const { counters } = store.robot;
  const before = { ...counters };
  for (let count = 0; count < 210; count++) {
    annotate(store, 'base/0', 10);
    await sync(store);
    if (count === 100) await store.follow(async () => {});
  }
  const chain = await chainIn(store);
  expect(chain[0]!.id).toBe(checkpoint);
  expect(chain).toHaveLength(11);
  expect(counters.bytesWritten - before.bytesWritten).toBeLessThan(200 * KIB);
  await expectRebuildsWhole(store);
  const wanted = await store.run(tablesOf(store.fs));
  await store.follow(async (follower) => {
    expect(await follower.hsm.lineage.follow()).toEqual([]);
    expect(await tablesOf(follower)).toEqual(wanted);
    expect(follower.hsm.protection.followedChain).toHaveLength(store.hsm.map.metadataSegments().length);
  });
});

test('a large change pays for the checkpoint, and a rebuild reads no more than a few times the catalog', async () => {
  const store = await storeOf(1024, { segmentBytes: 256 * KIB, tapeBytes: 16_384 * KIB });
  const first = await checkpointOf(store);
  for (let count = 0; count < 80; count++) annotate(store, 'base/0', 32 * KIB);
  await sync(store);
  const second = await checkpointOf(store);
  expect(second).not.toBe(first);
  annotate(store, 'base/0', 10);
  await sync(store);
  expect(await checkpointOf(store)).toBe(second);

  await store.remove('base');
  await store.prune();
  await sync(store);
  expect(bytesOf(await chainIn(store))).toBeLessThan(100 * KIB);

  await store.write('churned', 1);
  for (let count = 0; count < 50; count++) {
    annotate(store, 'churned', 50 * KIB);
    await store.prune();
    await sync(store);
  }
  expect(bytesOf(await chainIn(store))).toBeLessThan(1200 * KIB);
  await expectRebuildsWhole(store);
});

test('a repack moves the parts of the chain that are on its cartridge, and a purge leaves none of them', async () => {
  const store = await Store.make(SMALL_CARTRIDGES);
  await store.write(`d/${SECRET}`, 10);
  for (const path of (await store.fill('base', 64, 10)).keys()) annotate(store, path, 16 * KIB);
  await sync(store);
  await store.write(`d/${SECRET}2`, 10);
  await sync(store);
  const checkpoint = await checkpointOf(store);
  const [labels, before] = [store.hsm.map.labels(), store.robot.counters.bytesWritten];
  for (const some of labels) expect(await store.repack([some])).toMatchObject([{ result: 'emptied' }]);
  expect(labels.length).toBeGreaterThan(3);
  expect(await checkpointOf(store)).toBe(checkpoint);
  expect(store.robot.counters.bytesWritten - before).toBeLessThan(1500 * KIB);
  await expectRebuildsWhole(store);

  await store.write(`d/${SECRET}3`, 10);
  await sync(store);
  await store.remove('d');
  await store.run(purge(store.fs, { path: 'd' }));
  await store.run(finishPurges(store.fs, () => []));
  await store.repack();
  expect(tokensOn(store.fs, store.library.attach(new Power())).has(SECRET)).toBe(false);
  await expectRebuildsWhole(store);
});

test.each([
  [2, 'is copied from the other'],
  [1, 'is replaced by a checkpoint'],
])('with %i copies, a part that is damaged %s', async (copies) => {
  const store = await storeOf(768, { ...SMALL_CARTRIDGES, copies });
  const [checkpoint] = await chainIn(store);
  const [block] = checkpoint!.parts[3]!;
  spoil(store, block!);
  if (copies === 2) await store.run(verify(store.hsm, [block!.label]));
  else await store.repack([block!.label]);
  expect((await checkpointOf(store)) === checkpoint!.id).toBe(copies === 2);
  expect(await store.problems()).toEqual([]);
  await expectRebuildsWhole(store);
});

test.each(['a moved part', 'a joined run'])('%s that cannot be read back replaces nothing', async (what) => {
  const store = await storeOf(768, SMALL_CARTRIDGES);
  annotate(store, 'base/0', 20 * KIB);
  await sync(store);
  const { map, shipper, turns } = store.hsm;
  const chain = () => map.metadataSegments().flatMap((id) => map.copies(id));
  const before = chain();
  const readBack = shipper.readBack.bind(shipper);
  vi.spyOn(shipper, 'readBack').mockImplementationOnce((written, signal) => {
    spoil(store, written[0]!);
    return readBack(written, signal);
  });
  annotate(store, 'base/0', what === 'a joined run' ? 20 * KIB : 10);
  const request = what === 'a moved part' ? { emptying: before[0]!.label } : {};
  await expect(store.run(turns.take((turn) => shipper.ship(turn, request)))).rejects.toThrow('cannot be read back');
  expect(chain()).toEqual(before);
  const { archivedThroughUs } = store.hsm.shipped;
  await store.rebuild(store.library.copy(), async ({ fs }) => {
    expect(fs.hsm.archive.throughUs).toBeGreaterThanOrEqual(archivedThroughUs);
  });
  await sync(store);
  await expectRebuildsWhole(store);
});

const SEEDS = Array.from({ length: Number(process.env.VARVE_CHAIN_SEEDS ?? 2) }, (_, index) => index + 1);

test.each(SEEDS)('whatever is done to the chain, a rebuild equals the store: seed %i', async (seed) => {
  const copies = 1 + (seed % 2);
  const store = await storeOf(512, { ...SMALL_CARTRIDGES, tapes: 60, copies, encrypted: seed % 3 === 2 }, seed);
  const { random } = store;
  const somePath = () => `base/${random.below(32)}`;
  const someLabel = () => random.pick(store.hsm.map.labels());
  const steps = {
    write: () => store.write(somePath(), random.below(3000)),
    annotate: async () => annotate(store, somePath(), random.below(20 * KIB)),
    sync: () => sync(store),
    prune: () => store.prune(),
    repack: async () => expect(await store.repack([someLabel()])).toMatchObject([{ result: 'emptied' }]),
    remount: () => store.remount(),
    async lose() {
      const name = `${someLabel()}.tape`;
      await sync(store);
      await store.remount(() => {
        store.library.attach(new Power()).remove(name);
        store.library.attach(new Power()).syncNow();
      });
      expect((await store.run(mendAll(store.hsm))).problems).toEqual(new Set());
    },
    async crash() {
      await store.run(store.hsm.journal.sync());
      store.power.fault = { kind: 'stop', steps: random.below(60) };
      await store.repack([someLabel()]).catch((error: unknown) => expect(store.power.off, String(error)).toBe(true));
      store.cutPower();
      await store.boot();
      store.fs.start();
    },
  };
  const weights = { write: 6, annotate: 6, sync: 8, prune: 1, repack: 2, remount: 1, crash: 1, lose: copies - 1 };
  const checkpoints = new Set<string>();
  for (let round = 0; round < 3; round++) {
    for (let step = 0; step < 15; step++) await steps[random.weighted(weights)]();
    await sync(store);
    await expectRebuildsWhole(store);
    checkpoints.add(await checkpointOf(store));
  }
  expect(checkpoints.size).toBeLessThan(3);
  expect(await store.problems()).toEqual([]);
});
