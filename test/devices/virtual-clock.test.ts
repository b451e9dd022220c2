import { stat } from 'node:fs/promises';
import { expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { VirtualClock } from '../../base/virtual-clock.js';

it('fires timers in order, skips cancelled ones, and keeps their delays when stepped back', async () => {
  const clock = new VirtualClock(1_000_000);
  const firedUs: number[] = [];
  const note = () => void firedUs.push(clock.nowUs());
  clock.after(30, note);
  clock.after(20, note)();
  clock.after(10, () => void sleep(clock, 5).then(note));
  clock.stepBack(1000);
  await clock.advance(29);
  expect([firedUs, clock.nowUs()]).toEqual([[15_000], 29_000]);
  await clock.advance(1);
  expect(firedUs).toEqual([15_000, 30_000]);
});

it('lets file I/O and breathing finish before time passes', async () => {
  const clock = new VirtualClock(0);
  clock.after(1000, () => {});
  const work = async () => {
    for (let step = 0; step < 20; step++) await stat('.').then(() => clock.breathe());
    await sleep(clock, 5);
    return clock.nowUs();
  };
  expect(await clock.run(work())).toBe(5000);
  await expect(clock.run(Promise.reject(new Error('failed')))).rejects.toThrow('failed');
});
