// How long upkeep holds up another caller.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, rmSync, statSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { cleanUp, mountVarve, varve } from './contenders.js';
import { makeHotFile, readBeside } from './latency.js';
import { seconds } from './machine.js';
import type { Bench } from './main.js';

const SIZES = { full: { files: 100_000, overwrites: 100_000 }, quick: { files: 20_000, overwrites: 30_000 } };
const DIRECTORIES = 5;

/** The kernel passes every `statfs` on to the daemon. This prints the longest in ms once its input ends. */
const PROBE = `
  let longest = 0;
  const timer = setInterval(() => {
    const start = performance.now();
    require('node:fs').statfsSync(process.argv[1]);
    longest = Math.max(longest, performance.now() - start);
  }, 5);
  console.error('ready');
  process.stdin.resume().on('end', () => (clearInterval(timer), console.log(longest)));`;

async function longestWaitMs(mnt: string, work: () => Promise<unknown>) {
  const probe = spawn(process.execPath, ['-e', PROBE, mnt]);
  await once(probe.stderr, 'data');
  try {
    await work();
  } finally {
    probe.stdin.end();
  }
  return Number(await text(probe.stdout));
}

function fill(mnt: string, files: number) {
  const data = Buffer.alloc(200, 1);
  for (let directory = 0; directory < DIRECTORIES; directory++) {
    mkdirSync(join(mnt, String(directory)));
    for (let index = 0; index < files / DIRECTORIES; index++) writeFileSync(join(mnt, `${directory}/${index}`), data);
  }
}

/** Writes of 64 bytes all over 8 MiB, which is the worst case for a file's history. */
function scatter(path: string, overwrites: number) {
  const [fd, data] = [openSync(path, 'w'), Buffer.alloc(64, 1)];
  for (let index = 0; index < overwrites; index++) writeSync(fd, data, 0, 64, ((index * 7919) % 65_536) * 128);
  closeSync(fd);
}

/** Each step changes the store for the next, so it runs once. */
export async function waits({ results, quick }: Bench) {
  const { files, overwrites } = SIZES[quick ? 'quick' : 'full'];
  const { mnt, store, client, mount, unmount, move } = mountVarve();
  const sync = () => client.call('sync', {});
  const prune = () => client.call('prune', { before: 'now' });
  const used = async () =>
    (await client.call('libraryStatus', {})).cartridges.flatMap(({ label, used_bytes, state }) =>
      used_bytes > 0 && state !== 'retired' ? [label] : [],
    );
  const timed = async (name: string, work: () => Promise<unknown>) => {
    const timing = async () => results.add('upkeep of a store with scattered writes', 's', name, await seconds(work));
    results.add('longest wait of another caller', 'ms', name, await longestWaitMs(mnt, timing));
  };

  scatter(join(mnt, 'table'), overwrites);
  unmount();
  results.add(
    'catalog for each scattered write',
    'bytes',
    'varve',
    statSync(join(store, 'catalog.db')).size / overwrites,
  );
  mount();
  fill(mnt, files);
  await timed('migrate', () => move('migrate', ''));
  rmSync(join(mnt, '0'), { recursive: true });
  await sync();
  await timed('prune', prune);
  await timed('repack and checkpoint', async () => client.call('repack', { labels: await used() }));
  await timed('verify', () => client.call('verify', { labels: [] }));
  await timed('drill', async () => {
    const { result } = await client.call('drill', { sampleBytes: 2 ** 26 });
    if (!result?.ok) throw new Error(`The drill failed: ${result?.problems.join(' ')}`);
  });

  makeHotFile(mnt);
  rmSync(join(mnt, '1'), { recursive: true });
  await sync();
  await readBeside(results, mnt, 'a prune', prune);
  // With all its metadata out of the library, the store has to write a checkpoint, and nothing else.
  varve('library', 'export', mnt, ...(await used()));
  await readBeside(results, mnt, 'a checkpoint', sync);
  await cleanUp();
}
