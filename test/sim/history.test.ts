import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { checkDiff, checkLog, readVersions, Removals } from './history-laws.js';
import type { Instant } from './history.js';
import { Simulation } from './simulation.js';

// VARVE_SIM_HISTORIES sets the number of seeds.
const SEEDS = Array.from({ length: Number(process.env.VARVE_SIM_HISTORIES ?? 1) }, (_, index) => index + 1);
const LAYOUT = { limitBytes: 2 ** 19, tapes: 8, tapeBytes: 2 ** 24 };

async function checkLaws({ machine, history, random }: Simulation): Promise<void> {
  const retained = history.retained();
  const scopeIn = ({ model }: Instant) => (random.chance(0.5) ? '' : random.pick([...model.paths().keys()]));
  for (let count = 0; count < 25; count++) {
    const at = random.below(retained.length);
    const from = retained[at]!;
    const near = retained[at + random.below(60) - 20];
    const to = near ?? random.pick([...retained, ...Object.values(history.last.snapshots)]);
    await checkDiff(machine.fs, from, to, scopeIn(random.pick([from, to])));
    if (at > 0) checkLog(machine.fs, retained[at - 1]!, from, scopeIn(from));
  }
}

test.each(SEEDS)('through 3,000 changes, every retained instant equals the model (seed %i)', async (seed) => {
  const events = await Simulation.run(seed, LAYOUT, async (simulation) => {
    const { machine, history } = simulation;
    for (let round = 0; round < 30; round++) {
      if (round === 10) machine.clock.stepBack(3_600_000);
      const closed: { id: number; instant: Instant }[] = [];
      simulation.workload.onVersion = (id) => closed.push({ id, instant: history.last });
      await simulation.work(100);
      await simulation.finishJobs();
      if (round % 7 === 6) await simulation.restart('unmount');
      await machine.run(simulation.compare(4));
      await machine.run(checkLaws(simulation));

      for (const { id, instant } of closed.slice(-3)) {
        const [path, { bytes }] = [instant.model.pathOf(id), instant.model.get(id)];
        if (path === undefined || bytes.length === 0 || !history.retained().includes(instant)) continue;
        const versions = await machine.run(readVersions(machine.vfs, history, path));
        assert(
          versions.some((version) => version.equals(bytes)),
          `A version of /${path} is missing.`,
        );
        simulation.events.push('version found');
      }
    }
    await simulation.restart('unmount');
    await simulation.drain();
  });
  expect(events).toEqual(expect.arrayContaining(['prune', 'repack', 'release', 'clean', 'restore', 'version found']));
});

test.each(SEEDS)(
  'diff explains any tangle of moves, links and restores, in both directions (seed %i)',
  async (seed) => {
    const events = await Simulation.run(seed, LAYOUT, async ({ machine, workload, history, random }) => {
      for (let step = 0; step < 700; step++) {
        await machine.run(workload.step({ make: 10, link: 3, remove: 4, rename: 14, attributes: 2, restore: 2 }));
        const ends = [history.last, history.instants.at(-1 - random.below(40)) ?? history.last] as const;
        await checkDiff(machine.fs, ends[0], ends[1], '');
        await checkDiff(machine.fs, ends[1], ends[0], random.pick([...random.pick(ends).model.paths().keys()]));
      }
    });
    expect(events).toContain('restore');
  },
);

test.each(SEEDS)('transactions commit as a three-way merge, or not at all (seed %i)', async (seed) => {
  const mix = { make: 10, link: 2, remove: 6, rename: 10, attributes: 2, xattr: 2, write: 3, begin: 8, finish: 9 };
  const events = await Simulation.run(seed, LAYOUT, async (simulation) => {
    const { machine, history } = simulation;
    for (let step = 0; step < 3000; step++) {
      const before = history.last;
      await machine.run(simulation.workload.step(mix));
      if (simulation.events.at(-1) !== 'commit') continue;
      await machine.run(history.compare(history.last, machine.vfs));
      await checkDiff(machine.fs, before, history.last, '');
      checkLog(machine.fs, before, history.last, '');
    }
    await simulation.restart('unmount');
    await simulation.drain();
  });
  expect(events.filter((event) => event === 'commit').length).toBeGreaterThan(100);
  expect(events.filter((event) => event === 'conflict').length).toBeGreaterThan(10);
});

test.each(SEEDS)('what rm -r removed comes back as it was, and stays so after a new mount (seed %i)', async (seed) => {
  const mix = { make: 14, link: 3, remove: 3, rename: 5, attributes: 2, xattr: 2, write: 6, restore: 1, undelete: 4 };
  const events = await Simulation.run(seed, LAYOUT, async (simulation) => {
    const { machine, history } = simulation;
    for (let step = 0; step < 300; step++) {
      if (step === 150) machine.clock.stepBack(3_600_000);
      await machine.run(simulation.workload.step(mix));
      if (simulation.events.at(-1) === 'undeleted') await machine.run(history.compare(history.last, machine.vfs));
    }
    await simulation.restart('unmount');
    await machine.run(simulation.compare(8));
  });
  expect(events.filter((event) => event === 'undeleted').length).toBeGreaterThan(10);
});

test.each(SEEDS)(
  'in any tangle, undelete offers what was deleted and nothing that was renamed (seed %i)',
  async (seed) => {
    let offered = 0;
    await Simulation.run(seed, LAYOUT, async ({ machine, workload, history, events }) => {
      const removals = new Removals();
      for (let step = 0; step < 600; step++) {
        const before = history.last;
        await machine.run(workload.step({ make: 10, link: 2, remove: 9, rename: 8, attributes: 2 }));
        // In a crowded tree the workload removes in place of making.
        const shrank = history.last.model.paths().size < before.model.paths().size;
        removals.note(before, history.last, shrank && events.at(-1) !== 'rename');
        if (step % 5 === 0) offered += await removals.check(machine.fs, history);
      }
    });
    expect(offered).toBeGreaterThan(100);
  },
);
