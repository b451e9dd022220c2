// The same work on a store of 100,000 files and of 10,000,000, and the memory that large work takes.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { cleanUp, mountStore, mountVarve, varve } from './contenders.js';
import { DATA, fill, pathOf } from './fill.js';
import { dropCaches, fio, lockInMemory, peakResidentMiB, run, seconds, seeded, writeNoise } from './machine.js';
import type { Bench } from './main.js';
import { metadataAfterChanges, shipMetadata } from './metadata.js';

const SIZES = { full: { small: 100_000, large: 10_000_000 }, quick: { small: 10_000, large: 200_000 } };
const SEARCHED_FILES = 1_000_000;
const SAMPLE = 3000;
const CATALOG = { row: 'catalog for each file', limitBytes: 450 };
const MEMORY = { row: 'peak memory', limitMiB: 512 };

type Mounted = ReturnType<typeof mountStore>;

/** It is made only if the directory of stores lacks it. */
async function filledStore({ stores }: Bench, files: number) {
  const store = join(stores, `${files} files`);
  if (!existsSync(store)) {
    const partial = `${store}, partly`;
    rmSync(partial, { recursive: true, force: true });
    varve('init', partial, '--cache-size', '32GiB');
    await fill(partial, files);
    renameSync(partial, store);
  }
  return mountStore(store);
}

const catalogBytes = ({ store }: Mounted) => statSync(join(store, 'catalog.db')).size;

function noteMemory({ results }: Bench, who: string, pid: number) {
  results.add(MEMORY.row, 'MiB', who, peakResidentMiB(pid));
  results.add(MEMORY.row, 'MiB', 'the limit', MEMORY.limitMiB);
  results.require(MEMORY.row, who, 1, 'the limit');
}

async function measure({ results }: Bench, who: string, v: Mounted, files: number, round: number) {
  const random = seeded(1 + round);
  const paths = Array.from({ length: SAMPLE }, () => join(v.mnt, pathOf(Math.floor(random() * files))));
  const each = async (name: string, work: (path: string, index: number) => unknown) =>
    results.add(name, 'µs', who, (1e6 / SAMPLE) * (await seconds(() => paths.forEach(work))));
  const remount = async (name: string) => results.add(name, 's', who, await seconds(v.mount));
  const mark = `new ${Date.now()}`;
  mkdirSync(join(v.mnt, mark));
  // Every fifth file goes to the huge directory, among the names that it has.
  const placeOf = (index: number) =>
    index % 5 > 0 ? `${mark}/f${index}` : `${pathOf(5 * Math.floor((random() * files) / 5))} ${mark} ${index}`;
  await each('create', (_, index) => writeFileSync(join(v.mnt, placeOf(index)), DATA));
  process.kill(await v.pid(), 'SIGKILL');
  await remount('mount after kill -9');
  v.unmount();
  await remount('mount');
  // A new mount has nothing cached in the kernel or the daemon. The disk's pages are cached.
  await each('lookup', (path) => statSync(path));
  await each('read', (path) => readFileSync(path));
  // Among many directories most samples are the first in theirs, which is a second lookup.
  const others = paths.map(() => join(v.mnt, pathOf(Math.floor(random() * files))));
  for (const path of others) statSync(dirname(path));
  await each('lookup in a known directory', (_, index) => statSync(others[index]));
}

export async function scale(bench: Bench) {
  const { results, rounds, quick } = bench;
  const sizes = Object.entries(quick ? SIZES.quick : SIZES.full);
  const stores: Record<string, Mounted> = {};
  for (const [who, files] of sizes) {
    const v = (stores[who] = await filledStore(bench, files));
    await shipMetadata(v.client);
    // The catalog then gives back the pages of the records that it held for the archive, a few at a time.
    for (let before = Infinity; catalogBytes(v) < before; await sleep(3000)) before = catalogBytes(v);
    if (who === 'large') noteMemory(bench, 'archiving metadata', await v.pid());
  }
  const unlock = lockInMemory(
    Object.values(stores).flatMap(({ store }) => [join(store, 'catalog.db'), join(store, 'cache')]),
    bench.home,
  );
  for (let round = 0; round < rounds; round++) {
    for (const [who, files] of sizes) await measure(bench, who, stores[who], files, round);
  }
  unlock();
  for (const row of ['create', 'lookup', 'read']) results.require(row, 'large', 1 / 1.5, 'small');
  for (const row of ['mount', 'mount after kill -9']) results.require(row, 'large', 0.5, 'small');
  for (const [who, files] of sizes) {
    const { mnt, client } = stores[who];
    const random = seeded(99);
    await metadataAfterChanges(results, who, client, () => join(mnt, pathOf(Math.floor(random() * files))));
  }
  const { mnt, pid, unmount } = stores.large;
  noteMemory(bench, 'using the large store', await pid());
  const { files, ffree } = statfsSync(mnt);
  unmount();
  results.add(CATALOG.row, 'bytes', 'varve', catalogBytes(stores.large) / (files - ffree));
  results.add(CATALOG.row, 'bytes', 'the limit', CATALOG.limitBytes);
  results.require(CATALOG.row, 'varve', 1, 'the limit');
  await cleanUp();
}

export async function search(bench: Bench) {
  const { results, rounds } = bench;
  const { mnt, client, pid } = await filledStore(bench, SEARCHED_FILES);
  writeNoise(join(mnt, 'needle'), 2);
  await client.call('sync', {});
  varve('migrator', mnt, '--once');
  const row = 'search a million files';
  results.add(row, 's', 'walking the mount', await seconds(() => run('find', [mnt, '-size', '+1M'])));
  for (let round = 0; round < rounds; round++) {
    results.add(row, 's', 'varve find', await seconds(() => varve('find', mnt, '--where', 'size > 1MiB')));
    results.add(row, 's', 'idle migrator pass', await seconds(() => varve('migrator', mnt, '--once')));
  }
  for (const who of ['varve find', 'idle migrator pass']) results.require(row, who, 20, 'walking the mount');
  noteMemory(bench, 'searching', await pid());
  await cleanUp();
}

export async function overwrites({ results, rounds }: Bench) {
  const { mnt } = mountVarve();
  const files = { '10,000': 10_000, '100,000': 100_000 };
  const job = (who: string, options: object) =>
    1e6 / fio(join(mnt, who), { bs: '4k', size: '256M', norandommap: 1, ...options }).perSecond;
  for (const [who, count] of Object.entries(files)) {
    writeNoise(join(mnt, who), 256);
    job(who, { rw: 'randwrite', io_size: count * 4096, end_fsync: 1 });
  }
  for (let round = 0; round < 3 * rounds; round++) {
    for (const who of Object.keys(files))
      results.add(
        'read after random overwrites',
        'µs',
        who,
        job(who, { rw: 'randread', direct: 1, number_ios: 10_000 }),
      );
  }
  results.require('read after random overwrites', '100,000', 1 / 1.5, '10,000');
  await cleanUp();
}

export async function streaming(bench: Bench) {
  const { mnt, pid } = mountVarve();
  dropCaches();
  writeNoise(join(mnt, 'f'), 20 * 1024);
  fio(join(mnt, 'f'), { rw: 'read', bs: '1M' });
  noteMemory(bench, 'streaming 20 GiB', await pid());
  await cleanUp();
}
