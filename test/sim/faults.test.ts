// VARVE_SIM_CUTS sets the number of power cuts, VARVE_SIM_SEED the first seed, and VARVE_SIM_LOG the store's log level.
import { expect, test } from 'vitest';
import { Simulation } from './simulation.js';

const CUTS = Number(process.env.VARVE_SIM_CUTS ?? 120);
const FIRST_SEED = Number(process.env.VARVE_SIM_SEED ?? 1);
const LIVES_PER_SEED = 12;

async function lifetime(simulation: Simulation): Promise<void> {
  for (let life = 0; life < LIVES_PER_SEED; life++) await simulation.live();
  await simulation.drain();
}

test(`${CUTS} power cuts, with kills and failing disks, lose nothing that was promised`, { timeout: 0 }, async () => {
  const counts: Record<string, number> = { 'power cut': 0 };
  let seed = FIRST_SEED;
  for (; counts['power cut']! < CUTS; seed++) {
    for (const event of await Simulation.run(seed, {}, lifetime)) counts[event] = (counts[event] ?? 0) + 1;
  }
  if (process.env.VARVE_SIM_CUTS) console.log(`Seeds ${FIRST_SEED} to ${seed - 1}:`, counts);
  expect(counts.stopped).toBeGreaterThan(CUTS / 4);
  for (const event of ['read a head', 'short read', 'refused']) expect(counts[event], event).toBeGreaterThan(0);
});

test("the same holds with real tape's library", { timeout: 0 }, async () => {
  const events: string[] = [];
  for (let seed = FIRST_SEED; seed < FIRST_SEED + Math.ceil(CUTS / 200); seed++) {
    const onTape = async (simulation: Simulation) => {
      await lifetime(simulation);
      simulation.machine.tapes!.assertNoViolation();
    };
    events.push(...(await Simulation.run(seed, { scsi: true, tapes: 12, tapeBytes: 2 ** 20 }, onTape)));
  }
  expect(events).toEqual(expect.arrayContaining(['power cut', 'stopped', 'sync', 'repack']));
});

test('a seed replays exactly', async () => {
  const script = async (simulation: Simulation) => {
    for (let life = 0; life < 4; life++) await simulation.live();
    simulation.events.push(simulation.history.last.times);
  };
  expect(await Simulation.run(7, {}, script)).toEqual(await Simulation.run(7, {}, script));
});

test.each([
  ['cache', 'file syncs'],
  ['cache', 'directory syncs'],
  ['library', 'file syncs'],
] as const)('it is noticed when the %s leaves out %s', async (device, omitted) => {
  const script = (simulation: Simulation) => {
    simulation.machine[device].omitted = omitted;
    return lifetime(simulation);
  };
  await expect(Simulation.run(1, {}, script)).rejects.toThrow(
    /^Seed 1, .*(differs from the model|is bad|is gone|data is lost)/s,
  );
});
