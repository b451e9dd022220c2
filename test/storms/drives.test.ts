// How the drives are shared among users.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Robot, type RobotLayout } from '../../devices/robot/robot.js';
import { Demand } from '../../hsm/archive/drives/demand.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { appendBlock } from '../support/library-contract.js';
import { makeRobot } from '../support/robot.js';

interface Block {
  readonly label: string;
  readonly position: number;
}

const askerOf = (uid: number) => ({ uid, pid: undefined, program: undefined, fileIn: () => undefined });

async function setUp(blocks: number, layout: Partial<RobotLayout> = {}, seekCost?: 'none') {
  const { robot: filler, clock, directory, labels } = await makeRobot({ drives: 1, tapes: 3, ...layout });
  const tapes: Block[][] = [];
  for (const label of labels) {
    const tape: Block[] = [];
    while (tape.length < blocks)
      tape.push({ label, position: await appendBlock(filler, label, () => [Buffer.alloc(9)]) });
    tapes.push(tape);
  }
  const robot = await Robot.open(directory, clock, { timeScale: 1 });
  if (seekCost) Object.defineProperty(robot, 'traits', { value: { ...robot.traits, seekCost } });
  const scheduler = new Scheduler(robot, { longestWaitSeconds: 600, clock });
  /** The user of each read, as they end. */
  const served: number[] = [];
  const read = (uid: number, { label, position }: Block, demand = new Demand(0, askerOf(uid)), signal?: AbortSignal) =>
    scheduler.read(label, position, () => void served.push(uid), { demand, signal });
  return { robot, scheduler, clock, served, read, tapes: tapes as [Block[], Block[], Block[]] };
}

test.each([
  ['behind the head', 0, 0, undefined, 1],
  ['at the far end', 0, 79, undefined, 1],
  ['on another cartridge', 1, 40, undefined, 3],
  ['on a medium without seeks', 0, 0, 'none', 1],
] as const)("a read %s does not wait for another user's sweep", async (_, tape, index, seekCost, loads) => {
  const { robot, clock, served, read, tapes } = await setUp(80, {}, seekCost);
  const sweep = tapes[0].slice(1, 79).map((block) => read(1, block));
  await clock.run(sweep[20]!);
  const before = served.length;
  await clock.run(Promise.all([read(2, tapes[tape][index]!), ...sweep]));
  expect(served.indexOf(2) - before).toBeLessThanOrEqual(6);
  expect(robot.counters.loads).toBe(loads);
  expect(robot.counters.backwardSeeks).toBeLessThanOrEqual(1);
});

test("nor does one that joins a read of that sweep's", async () => {
  const { clock, served, read, tapes } = await setUp(60);
  const last = new Demand(0, askerOf(1));
  const sweep = [...tapes[0].slice(0, -1).map((block) => read(1, block)), read(2, tapes[0].at(-1)!, last)];
  await clock.run(sweep[10]!);
  last.join(askerOf(2));
  await clock.run(Promise.all(sweep));
  expect(served.indexOf(2)).toBeLessThan(20);
});

test('two users who want the same cartridges share one sweep of each', async () => {
  const { robot, clock, read, tapes } = await setUp(40);
  await clock.run(Promise.all(tapes.flat().map((block, index) => read(index % 2, block))));
  expect(robot.counters).toMatchObject({ loads: 3, backwardSeeks: 0 });
});

test('two long recalls take turns that pay for their loads, and a write gets in between', async () => {
  const run = async (second: number) => {
    const { robot, scheduler, clock, served, read, tapes } = await setUp(200, { preset: 'metrum' });
    const reads = [0, 1].flatMap((at) =>
      tapes[at]!.filter((_, index) => index % 2).map((block) => read(at && second, block)),
    );
    await clock.run(reads[5]!);
    const erased = scheduler.erase(tapes[2][0]!.label).then(() => served.length);
    await clock.run(Promise.all([erased, ...reads]));
    return { served, erasedAfter: await erased, seconds: robot.counters.simulatedSeconds };
  };
  const [shared, alone] = [await run(1), await run(0)];
  expect(shared.served.slice(0, 100).filter((uid) => uid === 1).length).toBeGreaterThan(30);
  expect(shared.erasedAfter).toBeLessThan(100);
  expect(shared.seconds / alone.seconds).toBeLessThan(1.5);
});

test('whoever asks for whatever, each read ends once, and nothing is left on the books', async () => {
  const request = fc.record({
    uid: fc.nat(3),
    tape: fc.nat(2),
    from: fc.nat(19),
    count: fc.constantFrom(1, 1, 20),
    pauseMs: fc.constantFrom(0, 2000, 200_000),
    abort: fc.constantFrom(false, false, true),
  });
  const medium = fc.constantFrom(undefined, undefined, 'none' as const);
  const property = fc.asyncProperty(
    fc.array(request, { size: 'medium', maxLength: 25 }),
    fc.nat(1),
    medium,
    async (requests, more, seekCost) => {
      const { scheduler, clock, read, tapes } = await setUp(20, { drives: seekCost ? 1 : 1 + more }, seekCost);
      const outcomes: Promise<boolean>[] = [];
      for (const { uid, tape, from, count, pauseMs, abort } of requests) {
        const cancel = new AbortController();
        for (const block of tapes[tape]!.slice(from, from + count)) {
          outcomes.push(
            read(uid, block, undefined, cancel.signal).then(
              () => true,
              () => abort,
            ),
          );
        }
        await clock.advance(pauseMs);
        if (abort) cancel.abort();
      }
      expect(await clock.run(Promise.all(outcomes))).not.toContain(false);
      await clock.advance(1000_000);
      expect(scheduler.waiting()).toEqual([]);
      expect(tapes.flat().flatMap(({ label, position }) => scheduler.demandsFor(label, position))).toEqual([]);
    },
  );
  await fc.assert(property, { seed: 17, numRuns: 30 });
});
