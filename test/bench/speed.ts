// Plain file system work, on Varve and beside it.
import { randomBytes } from 'node:crypto';
import { mkdirSync, statSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cleanUp, directoryOn, makeHome, PEERS } from './contenders.js';
import { dropCaches, fio, run, seconds, shell } from './machine.js';
import type { Bench } from './main.js';

const SIZE = '512M';
const FILES = 5000;

type Note = (name: string, unit: string, value: number) => void;

function largeFile(directory: string, note: Note) {
  const job = (options: Record<string, string | number>) => fio(join(directory, 'large'), { size: SIZE, ...options });
  dropCaches();
  note('sequential write', 'MiB/s', job({ rw: 'write', bs: '1M', end_fsync: 1 }).mibPerSecond);
  dropCaches();
  note('cold sequential read', 'MiB/s', job({ rw: 'read', bs: '1M' }).mibPerSecond);
  job({ rw: 'read', bs: '1M' });
  note('warm read', 'MiB/s', job({ rw: 'read', bs: '1M', loops: 4 }).mibPerSecond);
  dropCaches();
  note('cold 4 KiB random read', 'reads/s', job({ rw: 'randread', bs: '4k', number_ios: 8000 }).perSecond);
  note('4 KiB random write', 'writes/s', job({ rw: 'randwrite', bs: '4k', io_size: '80M', end_fsync: 1 }).perSecond);
  dropCaches();
  note(
    '4 KiB write and fsync',
    'writes/s',
    fio(join(directory, 'journal'), { rw: 'write', bs: '4k', size: '8M', fsync: 1 }).perSecond,
  );
}

async function smallFiles(directory: string, note: Note) {
  const data = randomBytes(4096);
  const paths = Array.from({ length: FILES }, (_, index) => join(directory, 'small', `f${index}`));
  const rate = async (action: (path: string) => unknown, times = 1) =>
    (times * FILES) / (await seconds(() => Array.from({ length: times }, () => paths.forEach((path) => action(path)))));
  mkdirSync(join(directory, 'small'));
  // A first pass is not counted: a daemon that has just started is still compiling its code.
  for (const action of [(path: string) => writeFileSync(path, data), unlinkSync]) await rate(action);
  dropCaches();
  note('create 4 KiB files', 'files/s', await rate((path) => writeFileSync(path, data)));
  await rate(statSync);
  note('warm stat', 'calls/s', await rate(statSync, 10));
  note('delete 4 KiB files', 'files/s', await rate(unlinkSync));
}

async function sourceTree(directory: string, archive: string, note: Note) {
  const tree = join(directory, 'tree');
  mkdirSync(tree);
  dropCaches();
  run('cksum', [archive]);
  note('untar', 's', await seconds(() => run('tar', ['-xf', archive, '--no-same-owner'], tree)));
  shell('git status --short', tree);
  dropCaches();
  note('cold ls -lR', 's', await seconds(() => run('ls', ['-lR'], tree)));
  dropCaches();
  note('cold git status', 's', await seconds(() => run('git', ['status', '--short'], tree)));
}

/** The system's C headers in a packed repository, without the symbolic links that rclone cannot hold. */
function packSourceTree() {
  const { home, data } = makeHome();
  shell(
    `cp -a /usr/include/. .; find . -type l -delete; git init -q; git config core.fileMode false; git add -A
     git -c user.name=bench -c user.email=bench@example.org -c gc.auto=0 commit -qm tree; git gc -q; tar -cf ../tree.tar .`,
    data,
  );
  return join(home, 'tree.tar');
}

export async function speed({ results, rounds, contenders, home }: Bench) {
  const archive = join(home, 'tree.tar');
  run('mv', [packSourceTree(), archive]);
  for (let round = 0; round < rounds; round++) {
    for (const who of contenders) {
      const note: Note = (name, unit, value) => results.add(name, unit, who, value);
      const directory = await directoryOn(who);
      largeFile(directory, note);
      await smallFiles(directory, note);
      await sourceTree(directory, archive, note);
      await cleanUp();
    }
  }
  const want = (row: string, least: number, ...against: string[]) => results.require(row, 'varve', least, ...against);
  want('sequential write', 0.6, 'backing');
  want('sequential write', 1.25, ...PEERS);
  want('cold sequential read', 1, ...PEERS);
  want('cold sequential read', 3, 'rclone');
  for (const row of ['cold 4 KiB random read', '4 KiB random write']) want(row, 1, ...PEERS);
  want('4 KiB write and fsync', 0.5, 'backing');
  for (const row of ['create 4 KiB files', 'delete 4 KiB files']) {
    want(row, 1, 'bindfs');
    want(row, 8, 'rclone');
  }
  for (const row of ['untar', 'cold ls -lR', 'cold git status']) want(row, 1, 'bindfs');
  for (const row of ['warm read', 'warm stat']) want(row, 0.8, 'backing');
}
