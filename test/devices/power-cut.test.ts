import { expect, test } from 'vitest';
import { Robot } from '../../devices/robot/robot.js';
import { SimulatedClock } from '../sim/clock.js';
import { SimulatedDisk } from '../sim/disk.js';
import { Power } from '../sim/power.js';
import { Random } from '../sim/random.js';
import { appendText, textsOn } from '../support/library-contract.js';

const TEXT = 'a block of many sectors '.repeat(200);

/** Cuts the power after so many steps of an append and its flush. Returns whether they had ended, and what is left. */
async function cutAfter(steps: number, seed: number) {
  const [clock, power] = [new SimulatedClock(), new Power()];
  const disk = new SimulatedDisk('library', new Random(seed), clock);
  await clock.run(Robot.create(disk.attach(power), { preset: 'dms', tapes: 1, tapeBytes: 2 ** 20, pool: 'main' }));
  const robot = await Robot.open(disk.attach(power), clock, { timeScale: 0 });
  const [{ label }] = robot.cartridges();
  power.fault = { kind: 'stop', steps };
  await clock.run(appendText(robot, label, TEXT)).catch((error: unknown) => {
    if (!power.off) throw error;
  });
  const flushed = !power.off;
  power.off = true;
  disk.cutPower();
  const reopened = await Robot.open(disk.attach(new Power()), clock, { timeScale: 0 });
  const texts = await clock.run(textsOn(reopened, label));
  return { flushed, whole: texts.map((text) => text === TEXT) };
}

test('after a power cut a block is whole or absent, and whole if its flush had ended', async () => {
  let steps = 0;
  for (let ended = false; !ended; steps++) {
    for (let seed = 1; seed <= 60; seed++) {
      const { flushed, whole } = await cutAfter(steps, seed);
      expect(whole, `seed ${seed}, ${steps} steps`).toEqual(flushed || whole.length > 0 ? [true] : []);
      ended = flushed;
    }
  }
  expect(steps).toBeGreaterThan(4);
});
