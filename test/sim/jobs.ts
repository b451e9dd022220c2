// The work that moves data. None of it may change what any tree shows.
import assert from 'node:assert/strict';
import { prune } from '../../fs/pruning/prune.js';
import { recall } from '../../hsm/archive/recall/bulk-recall.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import { verify } from '../../hsm/archive/upkeep/verify.js';
import type { History } from './history.js';
import type { Machine } from './machine.js';
import type { Random } from './random.js';

export const JOB_WEIGHTS = {
  archive: 3,
  sync: 3,
  describe: 1,
  release: 4,
  recall: 2,
  clean: 2,
  prune: 3,
  repack: 3,
  verify: 1,
  browse: 4,
};
export type JobName = keyof typeof JOB_WEIGHTS;

export function jobsOf(
  { fs, vfs, power }: Machine,
  history: History,
  random: Random,
  signal: AbortSignal,
): Record<JobName, () => Promise<unknown>> {
  const { hsm } = fs;
  const someSlices = (share: number) =>
    fs.tables.catalog.column('SELECT id FROM slices').filter(() => random.chance(share));
  const assertExcused = (problem: string | undefined) =>
    assert(!problem || power.failed.size > 0 || power.off || /is full|no room/.test(problem), problem);
  return {
    archive: () => hsm.archive.groups(fs.advisor.group(someSlices(0.6)), { signal }),
    async sync() {
      const instant = history.last;
      await hsm.archive.sync({ signal });
      assert(hsm.shipped.archivedThroughUs >= instant.timeUs, 'A sync left archived_through behind.');
      history.promise(instant);
    },
    describe: () => hsm.archive.describe(signal),
    release: () => hsm.gate.prove().then((proof) => hsm.evictor.release(someSlices(0.9), proof)),
    async recall() {
      for (const error of (await recall(hsm, new Set(someSlices(0.3)), { signal })).values())
        assertExcused(error.message);
    },
    clean: () => hsm.evictor.compact(signal),
    prune() {
      const { timeUs } = random.pick(history.retained());
      history.prunedUs = Math.max(history.prunedUs, timeUs);
      return prune(fs, timeUs, signal);
    },
    async repack() {
      const labels = random.chance(0.5) ? [] : hsm.map.labels().filter(() => random.chance(0.6));
      for (const { error } of await repack(hsm, planRepack(hsm, labels), { signal })) assertExcused(error);
    },
    browse: () => history.compare(random.pick(history.retained()), vfs),
    async verify() {
      const { badCopies, lostSlices, problems } = await verify(hsm, [], { signal });
      assert.deepEqual({ badCopies, lostSlices }, { badCopies: 0, lostSlices: [] });
      problems.forEach(assertExcused);
    },
  };
}
