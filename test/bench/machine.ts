// Running and timing programs.
import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';

export const MiB = 2 ** 20;

export function run(program: string, args: string[], cwd?: string) {
  return execFileSync(program, args, {
    cwd,
    encoding: 'utf8',
    maxBuffer: 2 ** 30,
    timeout: 1_800_000,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
}

export const shell = (script: string, cwd: string) => run('bash', ['-uo', 'pipefail', '-ec', script], cwd);

export async function seconds(work: () => unknown) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** Programs are read back in afterwards, so that a cold row does not time their loading. */
export function dropCaches() {
  run('sync', []);
  writeFileSync('/proc/sys/vm/drop_caches', '3');
  shell('ls --version; git --version; tar --version; cp --version', '/');
}

/** A machine may take back cached pages that are not in use, however much memory it has. Returns what ends it. */
export function lockInMemory(paths: string[], home: string) {
  const pidFile = join(home, 'vmtouch.pid');
  execFileSync('vmtouch', ['-qdlw', '-m', '1000G', '-P', pidFile, ...paths], { stdio: 'ignore' });
  const pid = Number(readFileSync(pidFile, 'utf8'));
  const unlock = () => {
    process.off('exit', unlock).kill(pid);
  };
  process.once('exit', unlock);
  return unlock;
}

/** One job on each file, all at once, with plain reads and writes. */
export function fio(paths: string | string[], options: Record<string, string | number>) {
  const all = { ioengine: 'psync', fallocate: 'none', invalidate: 0, fadvise_hint: 0, group_reporting: 1, ...options };
  const output = run('fio', [
    '--output-format=json',
    ...Object.entries(all).map(([name, value]) => `--${name}=${value}`),
    ...[paths].flat().flatMap((path) => ['--name=job', `--filename=${path.replaceAll(':', '\\:')}`]),
  ]);
  const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  const side = job.write.total_ios > 0 ? job.write : job.read;
  return {
    mibPerSecond: side.bw_bytes / MiB,
    perSecond: side.iops as number,
    p99Us: side.clat_ns.percentile?.['99.000000'] / 1000,
  };
}

/** Incompressible within any span that a compressor looks at. */
export function writeNoise(path: string, sizeMiB: number) {
  const noise = randomBytes(16 * MiB);
  const fd = openSync(path, 'w');
  for (let at = 0; at < sizeMiB; at++) writeSync(fd, noise, (at % 16) * MiB, MiB);
  closeSync(fd);
}

/** The same numbers in [0, 1) in every run. */
export function seeded(seed: number) {
  let state = seed;
  return () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;
}

export function peakResidentMiB(pid: number) {
  return Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

export function cpuMs(pid: number) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return 10 * (Number(fields[11]) + Number(fields[12]));
}
