// Traces made from a seed, for those who have none of their own yet.
import { createHash } from 'node:crypto';
import type { Access, Trace } from './trace.js';

type Random = () => number;

const [KIB, MIB] = [2 ** 10, 2 ** 20];
const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

function seeded(seed: number): Random {
  let count = 0;
  return () => createHash('sha256').update(`${seed} ${count++}`).digest().readUInt32LE() / 2 ** 32;
}

/** Each order of magnitude is as likely as the next. */
function logUniform(random: Random, least: number, most: number): number {
  return Math.floor(least * (most / least) ** random());
}

function during(random: Random, spanMs: number): number {
  return Math.floor((random() * spanMs) / 1000) * 1000;
}

/** Projects of 40 small files are all written side by side. Two days later ten are read back, an hour apart. */
function projects(random: Random, files: number): Access[] {
  const count = Math.ceil(files / 40);
  const name = (project: number): string => `projects/p${String(project).padStart(4, '0')}`;
  const writes = Array.from({ length: files }, (_, n): Access => {
    const path = `${name(n % count)}/${['src', 'data', 'results'][Math.floor(random() * 3)]}/f${n}`;
    return { timeMs: during(random, 20 * MINUTE), op: 'write', path, size: logUniform(random, 64 * KIB, 4 * MIB) };
  });
  const wanted = Array.from({ length: count }, (_, project) => ({ project, draw: random() }))
    .sort((a, b) => a.draw - b.draw)
    .slice(0, 10);
  return [
    ...writes,
    ...wanted.map(({ project }, n): Access => ({ timeMs: 2 * DAY + n * HOUR, op: 'read', path: name(project) })),
  ];
}

/** Files of all sizes arrive over a day. The next day a few of them get most of the reads, by Zipf's law. */
function skewed(random: Random, files: number): Access[] {
  const path = (n: number): string => `d${n % 50}/f${n}`;
  const writes = Array.from({ length: files }, (_, n): Access => {
    return { timeMs: during(random, DAY), op: 'write', path: path(n), size: logUniform(random, 16 * KIB, 16 * MIB) };
  });
  const reads = Array.from({ length: files }, (): Access => {
    return { timeMs: DAY + during(random, DAY), op: 'read', path: path(logUniform(random, 1, files + 1) - 1) };
  });
  return [...writes, ...reads];
}

const WORKLOADS = { projects, skewed };
export type Workload = keyof typeof WORKLOADS;
export const WORKLOAD_NAMES = Object.keys(WORKLOADS) as Workload[];

export function generate(workload: Workload, files: number, seed: number): Trace {
  return { name: workload, accesses: WORKLOADS[workload](seeded(seed), files).sort((a, b) => a.timeMs - b.timeMs) };
}
