// How work in the background slows reads of cached data.
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { shell, writeNoise } from './machine.js';
import type { Results } from './results.js';

const ROW = 'p99 of cached reads';
const HOT = 'hot';
const HOT_MIB = 64;
const IDLE_MS = 1000;
/** fio has begun its job once it has made more reads than its own start takes. */
const STARTING_READS = 500;

/** The reads go on for as long as `work` does. They bypass the page cache, so that each reaches the daemon. */
async function p99Us(path: string, work: () => Promise<unknown>) {
  const job = '--name=job --thread --ioengine=psync --rw=randread --bs=4k --direct=1 --invalidate=0 --fadvise_hint=0';
  const flags = [...job.split(' '), '--time_based', '--runtime=1h', '--output-format=json', `--filename=${path}`];
  const reader = spawn('fio', flags, { stdio: ['ignore', 'pipe', 'inherit'] });
  const output = text(reader.stdout);
  const reads = () => Number(/^syscr: (\d+)/m.exec(readFileSync(`/proc/${reader.pid}/io`, 'utf8'))![1]);
  try {
    while (reads() < STARTING_READS) await sleep(5);
    await work();
  } finally {
    reader.kill('SIGINT');
  }
  const report = await output;
  return JSON.parse(report.slice(report.indexOf('{'))).jobs[0].read.clat_ns.percentile['99.000000'] / 1000;
}

/** Makes the file that `readBeside` reads. Whatever follows must leave it in the cache. */
export function makeHotFile(mnt: string) {
  writeNoise(join(mnt, HOT), HOT_MIB);
  shell(`sync ${HOT}`, mnt);
}

/** Adds the row "p99 of cached reads during `what`": with the daemon idle, and then while `work` runs. */
export async function readBeside(results: Results, mnt: string, what: string, work: () => Promise<unknown>) {
  const [path, row] = [join(mnt, HOT), `${ROW} during ${what}`];
  shell(`sync; dd if=${HOT} of=/dev/null bs=1M iflag=direct`, mnt);
  // A new daemon's JavaScript is not compiled yet.
  await p99Us(path, () => sleep(IDLE_MS / 2));
  results.add(row, 'µs', 'idle', await p99Us(path, () => sleep(IDLE_MS)));
  results.add(row, 'µs', 'busy', await p99Us(path, work));
  if (!results.targets.some((target) => target.row === row)) results.require(row, 'busy', 1 / 2, 'idle');
}
