// The same work on a store of 100,000 files and of 1,000,000.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cleanUp, mountVarve, varve } from './contenders.js';
import { dropCaches, fio, peakResidentMiB, run, seconds, seeded, writeNoise } from './machine.js';
import type { Bench } from './main.js';

const SIZES = { small: 100_000, large: 1_000_000 };
const SAMPLE = 3000;
const MEMORY = { row: 'peak memory', limitMiB: 512 };
const DATA = randomBytes(512);

type Mounted = ReturnType<typeof mountVarve>;

/** A fifth of the files are in one directory, and the rest in directories of 1,000. */
const pathOf = (mnt: string, index: number) =>
  join(mnt, index % 5 === 0 ? 'huge' : `d${Math.floor(index / 1250)}`, `f${index}`);

function create(mnt: string, from: number, to: number) {
  for (let index = from; index < to; index++) {
    if (index % 1250 === 0) mkdirSync(join(mnt, `d${index / 1250}`));
    writeFileSync(pathOf(mnt, index), DATA);
  }
}

async function measure({ results }: Bench, who: string, v: Mounted, files: number, round: number) {
  const random = seeded(1 + round);
  const paths = Array.from({ length: SAMPLE }, () => pathOf(v.mnt, Math.floor(random() * SIZES[who])));
  const each = async (name: string, work: () => unknown) =>
    results.add(name, 'µs', who, (1e6 / SAMPLE) * (await seconds(work)));
  const remount = async (name: string) => results.add(name, 's', who, await seconds(v.mount));
  await each('create', () => create(v.mnt, files, files + SAMPLE));
  results.add(MEMORY.row, 'MiB', who, peakResidentMiB(await v.pid()));
  process.kill(await v.pid(), 'SIGKILL');
  await remount('mount after kill -9');
  v.unmount();
  await remount('mount');
  // A new mount has nothing cached in the kernel or the daemon. The disk's pages stay cached.
  await each('lookup', () => paths.forEach((path) => statSync(path)));
  await each('read', () => paths.forEach((path) => readFileSync(path)));
}

async function manyFiles(bench: Bench) {
  const { results, rounds } = bench;
  const stores = { small: mountVarve(), large: mountVarve() };
  for (const [who, v] of Object.entries(stores)) {
    mkdirSync(join(v.mnt, 'huge'));
    create(v.mnt, 0, SIZES[who]);
    writeNoise(join(v.mnt, 'needle'), 2);
    await v.client.call('sync', {});
  }
  for (let round = 0; round < rounds; round++) {
    for (const [who, v] of Object.entries(stores)) await measure(bench, who, v, SIZES[who] + round * SAMPLE, round);
  }
  for (const row of ['create', 'lookup', 'read']) results.require(row, 'large', 1 / 1.5, 'small');
  for (const row of ['mount', 'mount after kill -9']) results.require(row, 'large', 0.5, 'small');

  const { mnt, store, client, pid, unmount } = stores.large;
  await client.call('sync', {});
  varve('migrator', mnt, '--once');
  const search = 'search a million files';
  for (let round = 0; round < rounds; round++) {
    if (round === 0)
      results.add(search, 's', 'walking the mount', await seconds(() => run('find', [mnt, '-size', '+1M'])));
    results.add(search, 's', 'varve find', await seconds(() => varve('find', mnt, '--where', 'size > 1MiB')));
    results.add(search, 's', 'idle migrator pass', await seconds(() => varve('migrator', mnt, '--once')));
  }
  for (const who of ['varve find', 'idle migrator pass']) results.require(search, who, 20, 'walking the mount');
  results.add(MEMORY.row, 'MiB', 'searching', peakResidentMiB(await pid()));
  unmount();
  results.add(
    'catalog for each file',
    'bytes',
    'varve',
    statSync(join(store, 'catalog.db')).size / (SIZES.large + rounds * SAMPLE),
  );
}

async function overwrites({ results, rounds }: Bench) {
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
}

async function streaming({ results }: Bench) {
  const { mnt, pid } = mountVarve();
  dropCaches();
  writeNoise(join(mnt, 'f'), 20 * 1024);
  fio(join(mnt, 'f'), { rw: 'read', bs: '1M' });
  results.add(MEMORY.row, 'MiB', 'streaming 20 GiB', peakResidentMiB(await pid()));
}

export async function scale(bench: Bench) {
  const { results } = bench;
  for (const part of [manyFiles, overwrites, streaming]) {
    await part(bench);
    await cleanUp();
  }
  const { samples } = results.rows.find(({ name }) => name === MEMORY.row)!;
  results.add(MEMORY.row, 'MiB', 'the most', Math.max(...Object.values(samples).flat()));
  results.add(MEMORY.row, 'MiB', 'the limit', MEMORY.limitMiB);
  results.require(MEMORY.row, 'the most', 1, 'the limit');
}
