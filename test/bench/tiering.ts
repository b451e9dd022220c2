// What the archive costs: moving data, and reading beside it.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PRESETS } from '../../devices/robot/presets.js';
import { cleanUp, mountVarve } from './contenders.js';
import { cpuMs, dropCaches, fio, MiB, seconds, shell, writeNoise } from './machine.js';
import type { Bench } from './main.js';

const SIZE_MIB = 512;

async function rate(work: () => unknown) {
  dropCaches();
  return SIZE_MIB / (await seconds(work));
}

async function moving({ results }: Bench) {
  const v = mountVarve();
  for (const path of [join(v.home, 'plain'), join(v.mnt, 'archived'), join(v.mnt, 'resident')])
    writeNoise(path, SIZE_MIB);
  const copy = () => shell('cp --reflink=never plain copy; sync copy', v.home);
  results.add('archive', 'MiB/s', 'cp and sync', await rate(copy));
  results.add('archive', 'MiB/s', 'varve', await rate(() => v.move('archive', 'archived')));
  rmSync(join(v.home, 'copy'));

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
  results.add('recall', 'MiB/s', 'cp and sync', await rate(copy));
  results.add('recall', 'MiB/s', 'varve', await rate(() => v.move('recall', 'archived')));
}

export async function directoryPool({ results, rounds, home }: Bench) {
  const pool = join(home, 'pool');
  for (let round = 0; round < rounds; round++) {
    const v = mountVarve(['--library', `file://${pool}`]);
    for (const path of [join(v.home, 'plain'), join(v.mnt, 'f')]) writeNoise(path, SIZE_MIB);
    const copy = () => shell('cp --reflink=never plain copy; sync copy', v.home);
    for (const [action, row] of [
      ['archive', 'archive to a directory'],
      ['recall', 'recall from a directory'],
    ] as const) {
      results.add(row, 'MiB/s', 'cp and sync', await rate(copy));
      results.add(row, 'MiB/s', 'varve', await rate(() => v.move(action, 'f')));
      rmSync(join(v.home, 'copy'));
      await v.move('release', 'f');
    }
    await cleanUp();
    rmSync(pool, { recursive: true });
  }
  for (const row of ['archive to a directory', 'recall from a directory'])
    results.require(row, 'varve', 0.5, 'cp and sync');
}

/** The reads bypass the page cache, so that each reaches the daemon. */
async function readingBesideMigration({ results }: Bench) {
  const v = mountVarve();
  writeNoise(join(v.mnt, 'hot'), 64);
  writeNoise(join(v.mnt, 'bulk'), 6 * SIZE_MIB);
  shell('sync hot bulk; sync', v.mnt);
  const p99 = () =>
    fio(join(v.mnt, 'hot'), { rw: 'randread', bs: '4k', direct: 1, time_based: 1, runtime: '1500ms' }).p99Us;
  p99();
  results.add('p99 of cached reads', 'µs', 'idle', p99());
  await v.client.call('move', { action: 'migrate', paths: ['bulk'], wait: false });
  results.add('p99 of cached reads', 'µs', 'while migrating', p99());
  if ((await v.client.call('queue', {})).jobs.length === 0)
    throw new Error('The migration ended before the reads did.');
}

/** Loading takes 39 s of real time, so this runs once. */
async function streaming({ results }: Bench) {
  const v = mountVarve(['--preset', 'dms', '--time-scale', '1']);
  writeNoise(join(v.mnt, 'f'), SIZE_MIB);
  const marks: { ms: number; bytes: number }[] = [];
  await v.client.call(
    'move',
    { action: 'archive', paths: ['f'] },
    { onEvent: ({ done_bytes }) => done_bytes && marks.push({ ms: performance.now(), bytes: done_bytes }) },
  );
  const [first, last] = [marks[0], marks.at(-1)!];
  results.add(
    'archive on dms in real time',
    'MiB/s',
    'varve',
    (last.bytes - first.bytes) / MiB / ((last.ms - first.ms) / 1000),
  );
  results.add('archive on dms in real time', 'MiB/s', 'the drive', PRESETS.dms.writeBytesPerSecond / MiB);

  const pid = await v.pid();
  await sleep(12_000);
  const before = cpuMs(pid);
  await sleep(5000);
  results.add('CPU used in 5 idle seconds', 'ms', 'varve', cpuMs(pid) - before);
}

export async function tiering(bench: Bench) {
  const { results, rounds } = bench;
  for (const part of [...Array.from({ length: rounds }, () => [moving, readingBesideMigration]).flat(), streaming]) {
    await part(bench);
    await cleanUp();
  }
  for (const row of ['archive', 'recall']) results.require(row, 'varve', 0.5, 'cp and sync');
  results.require('cold read of cached data', 'archived', 0.95, 'never archived');
  results.require('cold read of cached data', 'through .at', 0.9, 'never archived');
  results.require('p99 of cached reads', 'while migrating', 1 / 3, 'idle');
  results.require('archive on dms in real time', 'varve', 0.95, 'the drive');
}
