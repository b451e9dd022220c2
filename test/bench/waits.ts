// How long upkeep holds up another caller.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { cleanUp, mountVarve, varve } from './contenders.js';
import type { Bench } from './main.js';

const FILES = 100_000;
const FILES_PER_DIRECTORY = 20_000;
const OVERWRITES = 100_000;
const ROW = 'longest wait of another caller';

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

async function longestWaitMs(mnt: string, ...command: string[]) {
  const probe = spawn(process.execPath, ['-e', PROBE, mnt]);
  await once(probe.stderr, 'data');
  try {
    varve(...command);
  } finally {
    probe.stdin.end();
  }
  return Number(await text(probe.stdout));
}

function fill(mnt: string) {
  const data = Buffer.alloc(200, 1);
  for (let index = 0; index < FILES; index++) {
    const directory = join(mnt, String(Math.floor(index / FILES_PER_DIRECTORY)));
    if (index % FILES_PER_DIRECTORY === 0) mkdirSync(directory);
    writeFileSync(join(directory, String(index)), data);
  }
  const fd = openSync(join(mnt, 'table'), 'w');
  for (let index = 0; index < OVERWRITES; index++) writeSync(fd, data, 0, 64, ((index * 7919) % 65_536) * 128);
  closeSync(fd);
}

/** It takes minutes, so it runs once. */
export async function waits({ results }: Bench) {
  const { mnt, client } = mountVarve();
  fill(mnt);
  varve('migrate', mnt);
  rmSync(join(mnt, '0'), { recursive: true });
  varve('sync', mnt);
  const { cartridges } = await client.call('libraryStatus', {});
  const used = cartridges.flatMap(({ label, used_bytes }) => (used_bytes > 0 ? [label] : []));
  const commands = {
    prune: ['prune', mnt, '--before', 'now'],
    'repack and checkpoint': ['repack', mnt, ...used],
    verify: ['verify', mnt],
    drill: ['drill', mnt],
  };
  for (const [name, command] of Object.entries(commands))
    results.add(ROW, 'ms', name, await longestWaitMs(mnt, ...command));
  await cleanUp();
}
