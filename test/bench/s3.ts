// Archive and recall on Ceph's gateway, beside rclone copy of the same bytes.
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startCeph } from '../support/ceph.js';
import { cleanUp, mountVarve } from './contenders.js';
import { run, seconds, writeNoise } from './machine.js';
import type { Bench } from './main.js';

const LARGE_MIB = 128;
const SMALL_FILES = 10_000;

const LOADS = {
  'a large file': {
    unit: 'MiB/s',
    amount: LARGE_MIB,
    least: 0.7,
    fill: (directory: string) => writeNoise(join(directory, 'f'), LARGE_MIB),
  },
  'small files': {
    unit: 'files/s',
    amount: SMALL_FILES,
    least: 10,
    fill: (directory: string) =>
      Array.from({ length: SMALL_FILES }, (_, index) => writeFileSync(join(directory, `f${index}`), randomBytes(4096))),
  },
};

export async function s3({ results, rounds, quick }: Bench) {
  for (let round = 0; round < rounds; round++) {
    const ceph = await startCeph();
    const flags = [
      '--config',
      '',
      '--s3-provider',
      'Ceph',
      '--s3-env-auth',
      '--s3-endpoint',
      ceph.endpoint,
      '--s3-no-check-bucket',
    ];
    try {
      for (const [load, { unit, amount, fill }] of Object.entries(LOADS).slice(0, quick ? 1 : undefined)) {
        const bucket = await ceph.makeBucket();
        const v = mountVarve(['--library', `s3://${bucket}/varve`, '--s3-endpoint', ceph.endpoint]);
        const [source, remote] = [join(v.home, 'source'), `:s3:${bucket}/rclone`];
        for (const directory of [source, join(v.mnt, 'd')]) {
          mkdirSync(directory);
          fill(directory);
        }
        const note = async (verb: string, who: string, work: () => unknown) => {
          run('sync', []);
          results.add(`S3 ${verb} of ${load}`, unit, who, amount / (await seconds(work)));
        };
        await note('archive', 'varve', () => v.move('archive', 'd'));
        await note('archive', 'rclone copy', () => run('rclone', ['copy', source, remote, ...flags]));
        await v.move('release', 'd');
        await note('recall', 'varve', () => v.move('recall', 'd'));
        await note('recall', 'rclone copy', () => run('rclone', ['copy', remote, join(v.home, 'back'), ...flags]));
        await cleanUp();
      }
    } finally {
      await cleanUp();
      await ceph.stop();
    }
  }
  for (const [load, { least }] of Object.entries(LOADS)) {
    for (const verb of ['archive', 'recall']) results.require(`S3 ${verb} of ${load}`, 'varve', least, 'rclone copy');
  }
}
