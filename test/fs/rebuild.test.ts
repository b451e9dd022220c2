import { expect, test } from 'vitest';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import { CALLER } from '../sim/observe.js';
import { Power } from '../sim/power.js';
import { KIB, Store } from '../sim/store.js';
import { contentsOf, replaceFile } from '../support/robot.js';

async function loseAndRebuild(store: Store): Promise<void> {
  await store.replaceStore();
  await store.boot();
  store.fs.start();
}

test('a rebuild reads under 5% of the archive', async () => {
  const store = await Store.make({ segmentBytes: 1024 * KIB, limitBytes: 8192 * KIB });
  await store.fill('d', 20, 1024 * KIB);
  await store.migrate();
  await store.rebuild(store.library.copy(), async ({ fs, files, lost, problems }) => {
    expect({ files, lost, problems }).toEqual({ files: 20, lost: [], problems: [] });
    expect(fs.options.devices[0]!.library.counters.bytesRead).toBeLessThan(1024 * KIB);
  });
});

test('a file whose data never reached the archive comes back lost, and the store goes on', async () => {
  const store = await Store.make();
  const files = await store.fill('d', 3, 9000);
  await store.migrate();
  files.set('late', await store.write('late', 9000));
  await store.run(store.hsm.archive.describe());
  await store.rebuild(store.library.copy(), async ({ lost }) => expect(lost).toEqual(['late']));

  for (const round of [1, 2]) {
    await loseAndRebuild(store);
    expect(await store.unreadable(files)).toEqual(['late']);
    files.set(`new${round}`, await store.write(`new${round}`, 9000));
    await store.migrate();
    const labels = store.hsm.map.labels();
    expect(labels).not.toEqual([]);
    expect(await store.repack(labels)).toMatchObject(labels.map(() => ({ result: 'emptied' })));
  }
  await store.remove('late');
  await store.prune();
  expect(await store.problems()).toEqual([]);
});

test('tiny files with long names, over many small cartridges and more batches than one index holds', async () => {
  const store = await Store.make({ tapes: 12, tapeBytes: 256 * KIB });
  const files = new Map<string, Buffer>();
  for (let count = 0; count < 900; count++) {
    const path = String(count).padStart(200, 'n');
    files.set(path, await store.write(path, 10));
    if (count < 80 || count % 100 === 0) await store.run(store.hsm.archive.sync());
    if (count === 79) await store.rebuild(store.library.copy(), async (made) => expect(made.files).toBe(80));
  }
  await store.migrate();
  expect(store.hsm.map.labels().length).toBeGreaterThan(2);
  await loseAndRebuild(store);
  expect(await store.unreadable(files)).toEqual([]);
});

test('with two copies, any one cartridge may be gone as well', async () => {
  const store = await Store.make({ copies: 2, tapes: 10, tapeBytes: 512 * KIB });
  const files = await store.fill('d', 30, 20_000);
  await store.migrate();
  expect(store.hsm.map.labels().length).toBeGreaterThanOrEqual(4);
  for (const label of store.hsm.map.labels()) {
    const library = store.library.copy();
    library.attach(new Power()).remove(`${label}.tape`);
    await store.rebuild(library, async (made) => expect(made).toMatchObject({ files: 30, lost: [] }));
  }
  store.library.attach(new Power()).remove(`${store.hsm.map.labels().at(-1)}.tape`);
  store.library.attach(new Power()).syncNow();
  await loseAndRebuild(store);
  expect(await store.run(verify(store.hsm, []))).toMatchObject({ lostSlices: [], problems: [] });
  expect(await store.problems()).toEqual([]);
  expect(await store.unreadable(files)).toEqual([]);
});

test('a cartridge that held only data counts as emptied no sooner than a rebuild can do without it', async () => {
  const store = await Store.make({ tapes: 10, tapeBytes: 512 * KIB, limitBytes: 8192 * KIB });
  await store.fill('d', 30, 60 * KIB);
  await store.migrate();
  const { map } = store.hsm;
  const label = map.labels().find((some) => map.copiesOn(some).every(({ segment }) => !map.segment(segment)!.metadata));
  expect(label).toBeDefined();
  expect(await store.repack([label!])).toMatchObject([{ result: 'emptied' }]);

  const library = store.library.copy();
  library.attach(new Power()).remove(`${label}.tape`);
  await store.rebuild(library, async (made) => expect(made).toMatchObject({ files: 30, lost: [] }));
});

test('a torn last block costs only the changes in it', async () => {
  const store = await Store.make();
  const files = await store.fill('d', 3, 9000);
  await store.migrate();
  store.vfs.rename(store.vfs.root, 'd', store.vfs.root, 'e', 'replace', CALLER);
  await store.migrate();
  const [shelf, name] = [store.library.attach(new Power()), `${store.hsm.map.labels()[0]}.tape`];
  replaceFile(shelf, name, contentsOf(shelf, name).subarray(0, -30));
  shelf.open(name, 'write').syncNow();
  shelf.syncNow();
  for (const round of [1, 2]) {
    await loseAndRebuild(store);
    expect(await store.unreadable(files)).toEqual([]);
    files.set(`new${round}`, await store.write(`new${round}`, 9000));
    await store.migrate();
  }
});

test('damaged metadata is written again by verify, so that a rebuild is whole', async () => {
  const store = await Store.make();
  const files = await store.fill('d', 3, 9000);
  await store.migrate();
  files.set('later', await store.write('later', 9000));
  await store.migrate();
  const { label, position } = store.hsm.map.copies(store.hsm.map.metadataSegments()[0]!)[0]!;
  const file = store.library.attach(new Power()).open(`${label}.tape`, 'write');
  file.writeNow([Buffer.alloc(50)], position + 600);
  file.syncNow();
  await expect(store.rebuild(store.library.copy(), async () => {})).rejects.toThrow(/no complete metadata.*damaged/);
  expect(await store.run(verify(store.hsm, []))).toMatchObject({ badCopies: 1, repairedSegments: 1 });
  await loseAndRebuild(store);
  expect(await store.unreadable(files)).toEqual([]);
});
