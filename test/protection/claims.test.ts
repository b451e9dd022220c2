// Protection, mending and the drill on the simulated machine, where cartridges can be lost by the hundred.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { assessorOf } from '../../daemon/protection/assessor.js';
import { protectionOf, protectionProblems } from '../../daemon/protection/report.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { drill } from '../../fs/drill/drill.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import { mendAll } from '../../hsm/protection/mend.js';
import { demandOf, inStep, targetFor, unmet } from '../../hsm/protection/targets.js';
import { KIB, Store } from '../sim/store.js';

async function statusOf(store: Store) {
  const assessment = await store.run(assessorOf(store.fs).assess());
  return { ...protectionOf(store.fs, assessment), attention: protectionProblems(store.fs, assessment, 'MNT') };
}

async function drillOf(store: Store, sampleBytes = Infinity) {
  const catalog = Catalog.create(join(mkdtempSync(join(store.home, 'drill-')), 'catalog.db'), SCHEMA, {
    durable: false,
  });
  try {
    return await store.run(drill(store.fs, { catalog, directory: new MemoryDirectory('drill') }, { sampleBytes }));
  } finally {
    catalog.close();
  }
}

async function lose(store: Store, label: string) {
  store.robot.inject({ kind: 'lost-cartridge', label });
  await store.run(store.hsm.cartridges.refresh());
}

test.each([1, 2, 3, 4])('seed %i: the loss of a cartridge is survived exactly when status says so', async (seed) => {
  const store = await Store.make({ copies: 2, tapes: 16, tapeBytes: 512 * KIB, encrypted: seed === 4 }, seed);
  const files = new Map<string, Buffer>();
  for (let round = 0; round < 4; round++) {
    for (const entry of await store.fill(`d${round % 3}`, 4, store.random.pick([1, 20, 70]) * KIB)) files.set(...entry);
    await store.migrate();
    expect(await statusOf(store)).toMatchObject({ survives_cartridge_loss: true, attention: [] });

    const label = store.random.pick(store.hsm.map.labels().filter((some) => !store.hsm.cartridges.isMissing(some)));
    await lose(store, label);
    const lost = await statusOf(store);
    expect(lost).toMatchObject({ survives_cartridge_loss: false, survives_disk_loss: true, lost_files: 0 });
    expect(lost.attention).toEqual([expect.stringMatching(new RegExp(`^Copies are lacking .*${label}`))]);
    expect((await drillOf(store)).problems).toEqual([]);
    expect([...(await store.run(mendAll(store.hsm))).problems]).toEqual([]);
    expect(await statusOf(store)).toMatchObject({ survives_cartridge_loss: true, under_copied_bytes: 0 });
  }
  expect(await store.unreadable(files)).toEqual([]);
  expect(await store.problems()).toEqual([]);
});

test('metadata that went with a cartridge is written again, though no data was lost', async () => {
  const store = await Store.make();
  await store.write('d/empty', '');
  await store.migrate();
  await lose(store, store.hsm.map.labels()[0]!);
  expect(await statusOf(store)).toMatchObject({ survives_disk_loss: false, attention: { length: 1 } });
  expect((await drillOf(store)).problems).toHaveLength(1);
  await store.run(mendAll(store.hsm));
  expect(await statusOf(store)).toMatchObject({ survives_disk_loss: true, attention: [] });
  expect(await drillOf(store)).toMatchObject({ problems: [], files: 1 });
});

test('copies that have nowhere to go are not counted as made, and are made once there is room', async () => {
  const store = await Store.make({ copies: 2, tapes: 2 });
  await store.fill('d', 3, 50 * KIB);
  await store.migrate();
  await lose(store, store.hsm.map.labels()[0]!);
  const { bytesWritten } = store.robot.counters;
  const mended = await store.run(mendAll(store.hsm));
  expect([mended.segments, ...mended.problems]).toEqual([0, expect.stringContaining('varve library add')]);
  expect(store.robot.counters.bytesWritten).toBe(bytesWritten);
  await store.run(store.robot.add({ count: 2, pool: 'main' }));
  expect((await store.run(mendAll(store.hsm))).segments).toBeGreaterThan(0);
  expect(await statusOf(store)).toMatchObject({ survives_cartridge_loss: true, attention: [] });
});

test('a read-only mount reports the bad copies that it finds, though it can neither record nor replace them', async () => {
  const store = await Store.make({ copies: 2 });
  await store.write('f', 'text');
  await store.migrate();
  store.hsm.gate.keepReadOnly();
  expect(await statusOf(store)).toMatchObject({ survives_cartridge_loss: true, attention: [] });
  const [label] = store.hsm.map.labels();
  store.robot.inject({ kind: 'bad-block', label: label! });
  expect(await store.run(verify(store.hsm, []))).toMatchObject({ badCopies: 2, repairedSegments: 0 });
  expect(await statusOf(store)).toMatchObject({
    survives_cartridge_loss: false,
    attention: [expect.stringContaining(label!)],
  });
  store.robot.inject({ kind: 'clear' });
  await store.run(verify(store.hsm, []));
  expect(await statusOf(store)).toMatchObject({ survives_cartridge_loss: true, attention: [] });
});

test('a cartridge in doubt needs attention until the admin gives it up', async () => {
  const store = await Store.make();
  await store.write('f', 'text');
  await store.migrate();
  const [label] = store.hsm.map.labels();
  store.hsm.journal.commit([['doubt', label!, 1]]);
  expect((await statusOf(store)).attention).toEqual([expect.stringContaining(`${label} --discard-unknown`)]);
  store.hsm.gate.eraser.discardUnknown(label!);
  expect((await statusOf(store)).attention).toEqual([]);
});

test.each([
  ["DELETE FROM entries WHERE name = '1'", 'd/1 is in the archive, but not in the store.'],
  [
    "INSERT INTO entries SELECT dir, 'x', ino, type, born FROM entries WHERE name = '1'",
    'd/x is missing from the archive.',
  ],
  ['UPDATE inodes SET uid = 7 WHERE size = 1001', 'f has other attributes in the archive.'],
  ['UPDATE slices SET crc = crc + 1 WHERE length = 1001', 'f has other contents in the archive.'],
])('a drill notices a catalog that differs from the archive: %s', async (sql, problem) => {
  const store = await Store.make();
  await store.fill('d', 2, KIB);
  await store.write('f', 1001);
  await store.migrate();
  await store.run(store.hsm.journal.commitCatalog());
  store.fs.tables.catalog.exec(sql);
  await store.remount();
  expect((await drillOf(store)).problems).toEqual([problem]);
});

test('a drill passes when the store has changed and pruned past its recovery point', async () => {
  const store = await Store.make();
  await store.fill('d', 3, KIB);
  await store.fill('gone', 3, KIB);
  await store.migrate();
  await store.write('d/0', 'changed');
  await store.write('d/new', 'added');
  await store.remove('gone');
  await store.prune();
  expect(await drillOf(store)).toMatchObject({ problems: [], files: 6, sampledBytes: 6 * KIB });
});

test('a bad block in the sample fails the drill, and the store learns of it', async () => {
  const store = await Store.make();
  await store.write('ledger', 10 * KIB);
  await store.migrate();
  const [copy] = store.hsm.map.copies(store.hsm.slices.get(store.slicesOf('ledger')[0]!)!.segment!);
  store.robot.inject({ kind: 'bad-block', label: copy!.label, position: copy!.position });
  expect((await drillOf(store, 0)).problems).toEqual([]);
  expect((await drillOf(store)).problems).toEqual([expect.stringMatching(/^Some data of ledger cannot be read/)]);
  expect(await statusOf(store)).toMatchObject({ lost_files: 1, survives_disk_loss: false });
  expect((await drillOf(store, 0)).problems).toEqual([expect.stringMatching(/^Some data of ledger has no good copy/)]);
});

test('whatever the settings become, a segment lacks nothing once it has the copies that it is found to lack', () => {
  const pools = ['a', 'b', 'c', 'd'];
  const target = fc
    .tuple(fc.shuffledSubarray(pools, { minLength: 1 }), fc.integer({ min: 1, max: 2 }), fc.integer({ min: 1, max: 3 }))
    .map(([names, own, copies]) => [
      ...Array.from({ length: copies }, () => names.slice(0, own)),
      ...names.slice(own).map((mirror) => [mirror]),
    ]);
  const law = fc.property(target, target, fc.boolean(), (stored, wanted, raised) => {
    const settings = demandOf(wanted);
    const now = { settings, pools: new Set(pools), pastMirrors: demandOf(stored).mirrors };
    const demand = inStep(stored, now, raised);
    expect(demand.mirrors).toEqual(settings.mirrors);
    expect(demand.copies.length).toBeGreaterThanOrEqual(raised ? settings.copies.length : 1);
    const held = stored.map(([pool]) => pool);
    held.push(...unmet(demand, held).map(([pool]) => pool));
    expect(unmet(demand, held)).toEqual([]);
    expect(unmet(inStep(targetFor(demand), now, raised), held)).toEqual([]);
  });
  fc.assert(law, { seed: 1, numRuns: 2000 });
});
