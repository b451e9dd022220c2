// A fault at each step, in turn, of each job that moves data.
import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { recall } from '../../hsm/archive/recall/bulk-recall.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import type { Parts as Hsm } from '../../hsm/parts.js';
import type { Fault } from './power.js';
import { Simulation } from './simulation.js';

const LAYOUT = { segmentBytes: 2 ** 15, limitBytes: 2 ** 21, tapes: 4, tapeBytes: 2 ** 20, copies: 1, timeScale: 0 };

const allSlices = (hsm: Hsm) => hsm.options.catalog.column('SELECT id FROM slices');

async function migrate(hsm: Hsm): Promise<void> {
  await hsm.archive.sync();
  hsm.evictor.release(allSlices(hsm), await hsm.gate.prove());
  await hsm.evictor.compact();
}

const JOBS: Record<string, { prepare: (hsm: Hsm) => Promise<unknown>; job: (hsm: Hsm) => Promise<unknown> }> = {
  'archive and release': { prepare: (hsm) => hsm.journal.sync(), job: migrate },
  recall: {
    prepare: migrate,
    job: (hsm) => recall(hsm, new Set(allSlices(hsm))).then(() => hsm.journal.commitCatalog()),
  },
  repack: {
    async prepare(hsm) {
      await migrate(hsm);
      hsm.mark(hsm.map.labels()[0]!, 'full');
    },
    job: (hsm) => repack(hsm, planRepack(hsm, hsm.map.labels())),
  },
};

/** Returns whether the job had that many steps. */
async function strike(name: string, fault: Fault, how: 'power cut' | 'kill'): Promise<boolean> {
  const { prepare, job } = JOBS[name]!;
  const label = `${name}, ${fault.kind} after ${fault.steps} steps, ${how}`;
  let struck = false;
  await Simulation.run(3, LAYOUT, async (simulation) => {
    const { machine } = simulation;
    const write = async (count: number) => {
      while (count-- > 0) await machine.run(simulation.workload.step({ make: 1, write: 2 }));
    };
    await write(9);
    await machine.run(prepare(machine.fs.hsm));
    struck = await simulation.under(fault, () => simulation.attempt(job(machine.fs.hsm)));
    await simulation.restart(how);
    if (how === 'power cut') await simulation.rehearseRebuild();

    // Every cartridge must still be of use, and what is put on each must survive in its turn.
    const { hsm } = machine.fs;
    for (const { label, usedBytes } of hsm.cartridges.all()) {
      if (hsm.map.cartridge(label).state === 'retired') continue;
      if (usedBytes > 0) hsm.mark(label, 'full');
      else if (fault.kind === 'stop') assert.notEqual(hsm.map.cartridge(label).state, 'full');
    }
    await write(2);
    await machine.run(migrate(hsm));
    machine.library.survival = machine.cache.survival = 'none';
    await simulation.restart('power cut');
  }).catch((error: Error) => {
    throw new Error(`${label}: ${error.message}`, { cause: error });
  });
  return struck;
}

test.each(Object.keys(JOBS))('%s survives a fault at every step', async (name) => {
  let steps = 0;
  for (; await strike(name, { kind: 'stop', steps }, steps % 2 ? 'kill' : 'power cut'); steps++) {
    await strike(name, { kind: 'stop', steps }, steps % 2 ? 'power cut' : 'kill');
    await strike(name, { kind: 'EIO', steps }, 'kill');
  }
  expect(steps).toBeGreaterThanOrEqual(5);
});
