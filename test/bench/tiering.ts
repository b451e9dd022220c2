// What the archive costs: moving data, and reading beside it.
import { randomBytes } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PRESETS } from '../../devices/robot/presets.js';
import { cleanUp, mountVarve } from './contenders.js';
import { makeHotFile, readBeside } from './latency.js';
import { cpuMs, dropCaches, fio, MiB, peakResidentMiB, seconds, shell, writeNoise } from './machine.js';
import type { Bench } from './main.js';

type Mounted = ReturnType<typeof mountVarve>;

const SMALL_BYTES = 64 * 1024;

/** In MiB. */
const sizeOf = (quick: boolean) => (quick ? 256 : 512);

async function rate(sizeMiB: number, work: () => unknown) {
  dropCaches();
  return sizeMiB / (await seconds(work));
}

async function copyRate(home: string, sizeMiB: number) {
  const mibPerSecond = await rate(sizeMiB, () => shell('cp --reflink=never plain copy; sync copy', home));
  rmSync(join(home, 'copy'));
  return mibPerSecond;
}

async function moving({ results, quick }: Bench) {
  const [v, sizeMiB] = [mountVarve(), sizeOf(quick)];
  for (const path of [join(v.home, 'plain'), join(v.mnt, 'archived'), join(v.mnt, 'resident')])
    writeNoise(path, sizeMiB);
  results.add('archive', 'MiB/s', 'cp and sync', await copyRate(v.home, sizeMiB));
  results.add('archive', 'MiB/s', 'varve', await rate(sizeMiB, () => v.move('archive', 'archived')));

  const past = `.at/${new Date().toISOString()}/archived`;
  for (let repeat = 0; repeat < 3; repeat++) {
    for (const [who, path] of Object.entries({
      'never archived': 'resident',
      archived: 'archived',
      'through .at': past,
    })) {
      dropCaches();
      results.add(
        'cold read of cached data',
        'MiB/s',
        who,
        fio(join(v.mnt, path), { rw: 'read', bs: '1M' }).mibPerSecond,
      );
    }
  }

  await v.move('release', 'archived');
  results.add('recall', 'MiB/s', 'cp and sync', await copyRate(v.home, sizeMiB));
  results.add('recall', 'MiB/s', 'varve', await rate(sizeMiB, () => v.move('recall', 'archived')));
}

export async function directoryPool({ results, rounds, home, quick }: Bench) {
  const [pool, sizeMiB] = [join(home, 'pool'), sizeOf(quick)];
  for (let round = 0; round < rounds; round++) {
    const v = mountVarve(['--library', `file://${pool}`]);
    for (const path of [join(v.home, 'plain'), join(v.mnt, 'f')]) writeNoise(path, sizeMiB);
    for (const [action, row] of [
      ['archive', 'archive to a directory'],
      ['recall', 'recall from a directory'],
    ] as const) {
      results.add(row, 'MiB/s', 'cp and sync', await copyRate(v.home, sizeMiB));
      results.add(row, 'MiB/s', 'varve', await rate(sizeMiB, () => v.move(action, 'f')));
      await v.move('release', 'f');
    }
    await cleanUp();
    rmSync(pool, { recursive: true });
  }
  for (const row of ['archive to a directory', 'recall from a directory'])
    results.require(row, 'varve', 0.9, 'cp and sync');
}

async function readingBesideUpkeep({ results, quick }: Bench) {
  const v = mountVarve();
  makeHotFile(v.mnt);
  writeNoise(join(v.mnt, 'bulk'), 2 * sizeOf(quick));
  await readBeside(results, v.mnt, 'a migration', () => v.move('migrate', 'bulk'));
  const { cartridges } = await v.client.call('libraryStatus', {});
  const labels = cartridges.flatMap(({ label, used_bytes }) => (used_bytes > 0 ? [label] : []));
  await readBeside(results, v.mnt, 'a repack', () => v.client.call('repack', { labels }));
}

/** In MiB/s, from the first report of progress to the last, which leaves out the load of a cartridge. */
async function streamingRate({ client }: Mounted, path: string) {
  const marks: { ms: number; bytes: number }[] = [];
  const mark = (bytes = 0) => bytes > (marks.at(-1)?.bytes ?? 0) && marks.push({ ms: performance.now(), bytes });
  await client.call('move', { action: 'archive', paths: [path] }, { onEvent: ({ done_bytes }) => mark(done_bytes) });
  const [first, last] = [marks[0], marks.at(-1)!];
  return (last.bytes - first.bytes) / MiB / ((last.ms - first.ms) / 1000);
}

/** Loading takes 39 s of real time, so this runs once. */
async function streaming({ results }: Bench) {
  const v = mountVarve(['--preset', 'dms', '--time-scale', '1']);
  writeNoise(join(v.mnt, 'f'), 256);
  results.add('archive on dms in real time', 'MiB/s', 'varve', await streamingRate(v, 'f'));
  results.add('archive on dms in real time', 'MiB/s', 'the drive', PRESETS.dms.writeBytesPerSecond / MiB);

  const pid = await v.pid();
  await sleep(12_000);
  const before = cpuMs(pid);
  await sleep(5000);
  results.add('CPU used in 5 idle seconds', 'ms', 'varve', cpuMs(pid) - before);
}

function writeSmallFiles(directory: string, sizeMiB: number) {
  const noise = randomBytes(16 * MiB);
  mkdirSync(directory);
  for (let at = 0; at < sizeMiB * MiB; at += SMALL_BYTES)
    writeFileSync(join(directory, `f${at}`), noise.subarray(at % noise.length).subarray(0, SMALL_BYTES));
}

/** Loading takes 20 s of real time, so this runs once. */
export async function lto9({ results, home, quick }: Bench) {
  const [key, sizeMiB] = [join(home, 'key'), 4 * sizeOf(quick)];
  writeFileSync(key, randomBytes(32), { mode: 0o600 });
  const v = mountVarve(['--preset', 'lto9', '--time-scale', '1', '--key-file', key]);
  writeNoise(join(v.mnt, 'first'), 1);
  await v.client.call('move', { action: 'archive', paths: ['first'], wait: false });
  writeNoise(join(v.home, 'plain'), sizeMiB);
  for (const [load, fill] of Object.entries({ 'a large file': writeNoise, 'files of 64 KiB': writeSmallFiles })) {
    const row = `encrypted archive of ${load} on lto9 in real time`;
    fill(join(v.mnt, load), sizeMiB);
    const disk = await copyRate(v.home, sizeMiB);
    results.add(row, 'MiB/s', 'cp and sync', disk);
    results.add(row, 'MiB/s', 'the drive or the disk', Math.min(disk, PRESETS.lto9.writeBytesPerSecond / MiB));
    await v.move('archive', 'first');
    dropCaches();
    results.add(row, 'MiB/s', 'varve', await streamingRate(v, load));
    results.require(row, 'varve', 0.95, 'the drive or the disk');
  }
  results.add('peak memory while archiving', 'MiB', 'varve', peakResidentMiB(await v.pid()));
  await cleanUp();
}

export async function tiering(bench: Bench) {
  const { results, rounds, quick } = bench;
  const repeated = Array.from({ length: rounds }, () => [moving, readingBesideUpkeep]).flat();
  for (const part of quick ? repeated : [...repeated, streaming]) {
    await part(bench);
    await cleanUp();
  }
  for (const row of ['archive', 'recall']) results.require(row, 'varve', 0.9, 'cp and sync');
  results.require('cold read of cached data', 'archived', 0.95, 'never archived');
  results.require('cold read of cached data', 'through .at', 0.9, 'never archived');
  results.require('archive on dms in real time', 'varve', 0.95, 'the drive');
}
