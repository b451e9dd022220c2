// Whatever the wall clock does, history stays for its retention, and changes carry the time that the clock shows.
import { expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { clockProblems } from '../../daemon/status/clock-problems.js';
import { pruneExpired, reachOf } from '../../fs/pruning/expiry.js';
import { mayLeave } from '../../fs/policy/moves.js';
import { formatTime } from '../../base/text/times.js';
import { Random } from '../sim/random.js';
import { Store } from '../sim/store.js';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
const YEAR_MS = 365 * DAY_MS;

const pass = (store: Store, ms: number) => store.run(sleep(store.clock, ms));
const expire = (store: Store, retentionMs: number) => store.run(pruneExpired(store.fs, retentionMs));
const textOf = async (store: Store, path: string) => String(await store.read(path));

/** Leaves `f` as "final". Returns where it is "draft". */
async function revise(store: Store): Promise<string> {
  await store.write('f', 'draft');
  await pass(store, 1000);
  const draft = `${store.now()}/f`;
  await pass(store, 1000);
  await store.write('f', 'final');
  return draft;
}

test.each([
  ['ahead while mounted', (store: Store) => store.clock.jump(2 * YEAR_MS)],
  ['back while mounted', (store: Store) => store.clock.jump(-2 * YEAR_MS)],
  ['ahead between mounts', (store: Store) => store.remount(() => store.clock.jump(2 * YEAR_MS))],
  ['back between mounts', (store: Store) => store.remount(() => store.clock.jump(-2 * YEAR_MS))],
])('after a jump %s, history goes when it has been seen to age, and no sooner', async (_, jump) => {
  const store = await Store.make();
  const draft = await revise(store);
  await pass(store, 20 * HOUR_MS);
  await jump(store);
  expect(await expire(store, DAY_MS)).toBe(0);
  await pass(store, 3 * HOUR_MS);
  expect(await expire(store, DAY_MS)).toBe(0);
  expect(await textOf(store, draft)).toBe('draft');
  await pass(store, 2 * HOUR_MS);
  expect(await expire(store, DAY_MS)).toBeGreaterThan(0);
  expect(store.fs.tables.catalog.column('SELECT length FROM slices')).toEqual(['final'.length]);
});

test.each([1, 2, 3])('no run of jumps and mounts prunes early or misdates: seed %i', async (seed) => {
  const store = await Store.make({}, seed);
  const random = new Random(seed);
  const retentionMs = DAY_MS;
  const versions: { timeUs: number; elapsedUs: number; text: string }[] = [];
  let wrongMs = 0;
  const jump = () => {
    const toMs = random.pick([0, 0, 5000, -5000, HOUR_MS, -HOUR_MS, 2 * YEAR_MS, -40 * YEAR_MS]);
    store.clock.jump(toMs - wrongMs);
    wrongMs = toMs;
  };
  for (let step = 0; step < 40; step++) {
    if (random.chance(0.3)) jump();
    if (random.chance(0.2)) await store.remount(jump);
    await store.write('f', `${step}`);
    const { timeline } = store.fs;
    const timeUs = timeline.now();
    expect(Math.abs(timeline.wallUs(timeUs) - store.clock.nowUs())).toBeLessThan(1e6);
    versions.push({ timeUs, elapsedUs: store.clock.elapsedUs, text: `${step}` });
    await pass(store, (1 + random.below(4)) * HOUR_MS + 1);
    await expire(store, retentionMs);

    const young = versions.filter(({ elapsedUs }) => store.clock.elapsedUs - elapsedUs < retentionMs * 1000 - 1e6);
    for (const { timeUs, text } of young) expect(await textOf(store, `.at/${timeline.name(timeUs)}/f`)).toBe(text);
  }
  expect(store.fs.timeline.horizonUs).toBeGreaterThan(versions[10]!.timeUs);
  expect(await store.problems()).toEqual([]);
});

test('an age given to prune counts only time that was seen, and a date is taken at its word', async () => {
  const store = await Store.make();
  await revise(store);
  const revisedUs = store.fs.timeline.now();
  await store.remount(() => store.clock.jump(2 * YEAR_MS));
  const reach = (before?: string) => reachOf(store.fs, 30 * DAY_MS, before);
  for (const before of [undefined, '7d-ago', ' yesterday']) {
    expect(reach(before).beforeUs).toBe(0);
    expect(reach(before).byClockUs).toBeGreaterThan(revisedUs);
  }
  for (const before of ['now', formatTime(store.clock.nowUs() - 1e9)]) {
    expect(reach(before).beforeUs).toBeGreaterThan(revisedUs);
  }
  expect(() => reach('6M-ago')).toThrow('Write 6m for minutes, or 180d for months.');

  await store.remount(() => store.clock.jump(-2 * YEAR_MS));
  expect(reach('7d-ago').beforeUs).toBe(0);
  await pass(store, 8 * DAY_MS);
  expect(reach('7d-ago').beforeUs).toBeGreaterThan(revisedUs);
  expect(store.fs.timeline.ageUs(reach('7d-ago').beforeUs) / 1000).toBeCloseTo(7 * DAY_MS, -4);
});

test.each([YEAR_MS, -YEAR_MS])('data cools at its own pace when the clock jumps by %i ms', async (byMs) => {
  const store = await Store.make();
  await store.write('f', 100);
  await store.read('f');
  const isCold = () => mayLeave(store.fs, store.slicesOf('f')[0]!, { keepHotMs: HOUR_MS });
  store.clock.jump(byMs);
  expect(isCold()).toBe(false);
  await pass(store, HOUR_MS + 1000);
  expect(isCold()).toBe(true);
});

test('a jump is reported until the clock comes back, or for an hour', async () => {
  const { clock, fs } = await Store.make();
  const after = (ms: number) => [clock.jump(ms), clockProblems(fs).join()][1];
  expect(after(DAY_MS)).toMatch(/jumped 1d ahead/);
  expect(after(-DAY_MS)).toBe('');
  expect(after(-DAY_MS)).toMatch(/jumped 1d back/);
  await clock.run(sleep(clock, HOUR_MS));
  expect(after(0)).toBe('');
  expect(after(-50 * YEAR_MS)).toMatch(/check its battery/);
});
