// `npm run bench`. It runs as root from the project's directory, and works under TMPDIR.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, release, tmpdir, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { Argument, Command } from 'commander';
import { whole } from '../../cli/define.js';
import { ancestors } from './ancestors.js';
import { C_PEERS, cleanUp, CONTENDERS } from './contenders.js';
import { history } from './history.js';
import { run } from './machine.js';
import { chart, markdown } from './report.js';
import { Results } from './results.js';
import { s3 } from './s3.js';
import { overwrites, scale, search, streaming } from './scale.js';
import { speed } from './speed.js';
import { directoryPool, lto9, tiering } from './tiering.js';
import { waits } from './waits.js';

export interface Bench {
  results: Results;
  rounds: number;
  contenders: string[];
  /** Smaller work, for tuning. */
  quick: boolean;
  /** For files that outlast a round. */
  home: string;
  /** For the stores that take long to fill. */
  stores: string;
}

const PARTS = {
  speed,
  ancestors,
  tiering,
  directory: directoryPool,
  lto9,
  history,
  waits,
  s3,
  overwrites,
  search,
  streaming,
  scale,
};

const QUICK_PARTS = ['speed', 'tiering', 'directory'];

const command = new Command('npm run bench --')
  .addArgument(new Argument('[part...]', 'what to measure (default: all)').choices(Object.keys(PARTS)))
  .option('--rounds <n>', 'samples of each figure', whole(1, 99), 3)
  .option('--only <names...>', `file systems, of: ${CONTENDERS.join(', ')} (default: all)`)
  .option('--quick', `smaller work, on varve and its peers in C, of these parts: ${QUICK_PARTS.join(', ')}`, false)
  .option('--stores <directory>', 'keeps the stores that take long to fill there, for the next run')
  .parse();
if (process.getuid!() !== 0) command.error('The benchmark drops caches, so it must run as root.');

const { rounds, quick, stores, only = quick ? ['varve', ...C_PEERS] : CONTENDERS } = command.opts();
const results = new Results();
const home = mkdtempSync(join(tmpdir(), 'varve-bench-'));
const bench = {
  results,
  rounds,
  quick,
  contenders: CONTENDERS.filter((name) => only.includes(name)),
  home,
  stores: resolve(stores ?? home),
};
const machine = {
  cpus: `${cpus().length} × ${cpus()[0].model}`,
  memory_bytes: totalmem(),
  kernel: release(),
  node: process.version,
  backing: run('df', ['--output=fstype', tmpdir()]).split('\n')[1],
};
try {
  for (const name of command.args.length > 0 ? command.args : quick ? QUICK_PARTS : Object.keys(PARTS)) {
    console.error(name);
    await PARTS[name](bench);
    writeFileSync(
      'bench-results/results.json',
      JSON.stringify({ machine, rows: results.rows, targets: results.verdicts() }, undefined, 1),
    );
    writeFileSync('bench-results/results.md', markdown(results));
    writeFileSync('bench-results/results.svg', chart(results));
  }
  console.log(`${markdown(results)}\nThis, the samples and a chart are in bench-results/.`);
} finally {
  await cleanUp();
  rmSync(bench.home, { recursive: true });
}
