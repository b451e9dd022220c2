// Plain file system work by one client and by four, on Varve and beside it.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Order } from './client.js';
import { C_PEERS, cleanUp, directoryOn, makeHome } from './contenders.js';
import { dropCaches, fio, run, seconds, shell } from './machine.js';
import type { Bench } from './main.js';

/** The work of all clients together. */
const SIZES = {
  full: { largeMiB: 512, randomIos: 20_000, smallWrites: 60_000, files: 10_000, headers: 6000 },
  quick: { largeMiB: 256, randomIos: 8000, smallWrites: 20_000, files: 4000, headers: 2000 },
};
const CLIENTS = [1, 4];

interface Trial {
  /** One for each client. */
  directories: string[];
  sizes: typeof SIZES.full;
  note(name: string, unit: string, value: number): void;
}

const rowName = (name: string, clients: number) => (clients > 1 ? `${name}, ${clients} clients` : name);

function largeFiles({ directories, sizes, note }: Trial) {
  const share = (total: number) => total / directories.length;
  const job = (name: string, options: Record<string, string | number>) =>
    fio(
      directories.map((directory) => join(directory, name)),
      { size: `${share(sizes.largeMiB)}M`, ...options },
    );
  dropCaches();
  note('sequential write', 'MiB/s', job('large', { rw: 'write', bs: '1M', end_fsync: 1 }).mibPerSecond);
  dropCaches();
  note('cold sequential read', 'MiB/s', job('large', { rw: 'read', bs: '1M' }).mibPerSecond);
  if (directories.length === 1) {
    job('large', { rw: 'read', bs: '1M' });
    note('warm read', 'MiB/s', job('large', { rw: 'read', bs: '1M', loops: 4 }).mibPerSecond);
  }
  dropCaches();
  const random = { bs: '4k', io_size: 4096 * share(sizes.randomIos) };
  note('cold 4 KiB random read', 'reads/s', job('large', { ...random, rw: 'randread' }).perSecond);
  note('4 KiB random write', 'writes/s', job('large', { ...random, rw: 'randwrite', end_fsync: 1 }).perSecond);
  const small = { rw: 'write', bs: 512, size: 512 * share(sizes.smallWrites), end_fsync: 1 };
  note('512-byte writes', 'writes/s', job('small writes', small).perSecond);
  if (directories.length > 1) return;
  dropCaches();
  note('4 KiB write and fsync', 'writes/s', job('journal', { rw: 'write', bs: '4k', size: '4M', fsync: 1 }).perSecond);
}

async function smallFiles({ directories, sizes, note }: Trial) {
  const clients = directories.map((parent) => {
    const directory = join(parent, 'small');
    mkdirSync(directory);
    return { directory, child: fork(new URL('client.js', import.meta.url)) };
  });
  const rate = async (action: Order['action'], passes = 1) => {
    const work = ({ directory, child }: (typeof clients)[0]) => {
      child.send({ action, directory, files: sizes.files / clients.length, passes } satisfies Order);
      return once(child, 'message');
    };
    return (passes * sizes.files) / (await seconds(() => Promise.all(clients.map(work))));
  };
  // A first pass is not counted: a daemon that has just started is still compiling its code.
  await rate('create');
  await rate('delete');
  dropCaches();
  note('create 4 KiB files', 'files/s', await rate('create'));
  await rate('stat');
  if (clients.length === 1) note('warm stat', 'calls/s', await rate('stat', 5));
  note('delete 4 KiB files', 'files/s', await rate('delete'));
  for (const { child } of clients) child.disconnect();
}

async function sourceTrees({ directories, note }: Trial, archive: string) {
  const inEach = (command: string) =>
    seconds(() => {
      const jobs = directories.map((directory) => `(cd '${directory}/tree'; ${command}) >/dev/null & jobs+=($!)`);
      shell(`${jobs.join('\n')}\nfor job in "\${jobs[@]}"; do wait $job; done`, '/');
    });
  for (const directory of directories) mkdirSync(join(directory, 'tree'));
  dropCaches();
  run('cksum', [archive]);
  note('untar', 's', await inEach(`tar -xf '${archive}' --no-same-owner`));
  await inEach('git status --short');
  if (directories.length === 1) {
    dropCaches();
    note('cold ls -lR', 's', await inEach('ls -lR'));
  }
  dropCaches();
  note('cold git status', 's', await inEach('git status --short'));
}

/** C headers in a packed repository, without the symbolic links that rclone cannot hold. */
function packSourceTree(files: number, archive: string) {
  shell(
    `(cd /usr/include; find . -type f | sort | sed -n 1,${files}p | tar -cf - -T -) | tar -xf -; git init -q; git config core.fileMode false; git add -A
     git -c user.name=bench -c user.email=bench@example.org -c gc.auto=0 commit -qm tree; git gc -q; tar -cf '${archive}' .`,
    makeHome().data,
  );
}

function requireTargets({ results }: Bench) {
  const want = (row: string, least: number, ...against: string[]) => results.require(row, 'varve', least, ...against);
  const streams = ['sequential write', 'cold sequential read'];
  const others = ['cold 4 KiB random read', '4 KiB random write', '512-byte writes'];
  others.push('create 4 KiB files', 'delete 4 KiB files', 'untar', 'cold git status');
  for (const row of [...streams, ...others]) {
    for (const clients of CLIENTS) want(rowName(row, clients), streams.includes(row) ? 1.25 : 1, ...C_PEERS);
  }
  want('sequential write', 0.6, 'backing');
  want('sequential write', 1.25, 'rclone');
  want('4 KiB write and fsync', 0.5, 'backing');
  want('delete 4 KiB files', 8, 'rclone');
  want('cold ls -lR', 1, 'bindfs');
  for (const row of ['warm read', 'warm stat']) want(row, 0.8, 'backing');
}

export async function speed(bench: Bench) {
  const { results, rounds, contenders, home, quick } = bench;
  const sizes = quick ? SIZES.quick : SIZES.full;
  const archiveFor = (clients: number) => join(home, `tree for ${clients}.tar`);
  for (const clients of CLIENTS) packSourceTree(sizes.headers / clients, archiveFor(clients));
  for (let round = 0; round < rounds; round++) {
    for (const clients of CLIENTS) {
      for (const who of contenders.filter((name) => clients === 1 || ['varve', ...C_PEERS].includes(name))) {
        const top = await directoryOn(who);
        const directories = Array.from({ length: clients }, (_, index) => join(top, `client${index}`));
        for (const directory of directories) mkdirSync(directory);
        const note: Trial['note'] = (name, unit, value) => results.add(rowName(name, clients), unit, who, value);
        const trial = { directories, sizes, note };
        largeFiles(trial);
        await smallFiles(trial);
        await sourceTrees(trial, archiveFor(clients));
        await cleanUp();
      }
    }
  }
  requireTargets(bench);
}
