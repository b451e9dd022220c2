// In which order a rule's files go, and which of them go together. Pure.
import { lastOf } from '../base/assert.js';
import type { Candidate } from '../fs/policy/candidates.js';
import { spaceTime } from '../fs/query/find.js';
import type { FileRule, RuleOrder } from './rules/rule.js';

type Arrangement = Pick<FileRule, 'order' | 'groupDepth'>;
type Measured = Pick<Candidate, 'bytes' | 'accessUs'>;

/** Highest first. */
const SCORES: Record<RuleOrder, (measured: Measured, nowUs: number) => number> = {
  space_time: ({ bytes, accessUs }, nowUs) => spaceTime(bytes, accessUs, nowUs),
  last_access: ({ accessUs }) => -accessUs,
  size: ({ bytes }) => bytes,
  path: () => 0,
};

/** With its final slash, so that sorting keeps each subtree in one piece. */
function directoryOf(path: string, depth = Infinity): string {
  const names = path.split('/').slice(0, -1).slice(0, depth);
  return names.map((name) => `${name}/`).join('');
}

function compare(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

/** A directory's own files together, and then what lies below it. */
function inTreeOrder(files: readonly Candidate[]): Candidate[] {
  return files
    .map((file) => ({ file, directory: directoryOf(file.path) }))
    .sort((a, b) => compare(a.directory, b.directory) || compare(a.file.path, b.file.path))
    .map(({ file }) => file);
}

function grouped(files: readonly Candidate[], depth: number): Candidate[][] {
  if (depth === 0) return files.map((file) => [file]);
  const groups = new Map<string, Candidate[]>();
  for (const file of files) {
    const key = directoryOf(file.path, depth);
    if (!groups.get(key)?.push(file)) groups.set(key, [file]);
  }
  return [...groups.values()];
}

/** A group is ranked as one file, as large as all its members together and as recent as the most recent. */
export function rank(files: readonly Candidate[], { order, groupDepth }: Arrangement, nowUs: number): Candidate[] {
  const score = (group: readonly Candidate[]): number => {
    const bytes = group.reduce((sum, file) => sum + file.bytes, 0);
    const accessUs = group.reduce((latest, file) => Math.max(latest, file.accessUs), -Infinity);
    return SCORES[order]({ bytes, accessUs }, nowUs);
  };
  return grouped(inTreeOrder(files), groupDepth)
    .map((group) => ({ group, score: score(group) }))
    .sort((a, b) => b.score - a.score)
    .flatMap(({ group }) => group);
}

/** The order on tape. Rank has chosen the groups; the tree orders them, so a project's directories stay neighbours. */
export function layOut(chosen: readonly Candidate[], { groupDepth }: Arrangement): Candidate[][] {
  return grouped(groupDepth === 0 ? chosen : inTreeOrder(chosen), groupDepth);
}

export function sameGroup(a: Candidate, b: Candidate, { groupDepth }: Arrangement): boolean {
  return groupDepth > 0 && directoryOf(a.path, groupDepth) === directoryOf(b.path, groupDepth);
}

/** Cuts groups into batches that end once they reach either limit. */
export function* batches(groups: readonly Candidate[][], bytes: number, files: number): Generator<Candidate[][]> {
  let batch: Candidate[][] = [];
  let [batchBytes, batchFiles] = [0, 0];
  for (const group of groups) {
    for (const [index, file] of group.entries()) {
      if (index === 0 || batch.length === 0) batch.push([]);
      lastOf(batch).push(file);
      [batchBytes, batchFiles] = [batchBytes + file.bytes, batchFiles + 1];
      if (batchBytes < bytes && batchFiles < files) continue;
      yield batch;
      [batch, batchBytes, batchFiles] = [[], 0, 0];
    }
  }
  if (batch.length > 0) yield batch;
}
