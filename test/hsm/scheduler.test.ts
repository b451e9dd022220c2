import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Robot, type RobotLayout } from '../../devices/robot/robot.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { makeRobot } from '../support/robot.js';
import { appendBlock } from '../support/library-contract.js';

interface Block {
  readonly label: string;
  readonly position: number;
  readonly lengthBytes: number;
}

interface Setting extends Partial<RobotLayout> {
  readonly blocks?: number;
  readonly blockBytes?: number;
  readonly timeScale?: number;
  readonly longestWaitSeconds?: number;
}

/** A library with blocks on each cartridge, opened afresh so that its drives are empty and its counters zero. */
async function setUp({ blocks = 10, blockBytes = 100, timeScale = 0, longestWaitSeconds = 600, ...layout }: Setting) {
  const { robot: filler, clock, directory, labels } = await makeRobot(layout);
  const payload = Buffer.alloc(blockBytes, 7);
  const tapes: Block[][] = [];
  for (const label of labels) {
    const tape: Block[] = [];
    while (tape.length < blocks) {
      tape.push({ label, position: await appendBlock(filler, label, () => [payload]), lengthBytes: blockBytes });
    }
    tapes.push(tape);
  }
  const open = async (order?: 'arrival') => {
    const robot = await Robot.open(directory, clock, { timeScale });
    const scheduler = new Scheduler(robot, { longestWaitSeconds, order, clock });
    const served: Block[] = [];
    const read = (block: Block, signal?: AbortSignal) =>
      scheduler.read(block.label, block.position, () => void served.push(block), { signal });
    return { robot, scheduler, served, read };
  };
  return { ...(await open()), open, clock, labels, tapes: tapes as [Block[], Block[], Block[], Block[]] };
}

function shuffled<T>(items: T[], seed: number): T[] {
  return fc.sample(fc.shuffledSubarray(items, { minLength: items.length }), { seed, numRuns: 1 })[0]!;
}

describe('order', () => {
  it.each([0, 6, 600])('sweeps 1,000 shuffled reads in four loads with a longest wait of %i s', async (wait) => {
    const { robot, read, tapes } = await setUp({
      preset: 'hp6300',
      blocks: 250,
      blockBytes: 4096,
      longestWaitSeconds: wait,
    });
    await Promise.all(shuffled(tapes.flat(), 1).map((block) => read(block)));
    expect(robot.counters).toMatchObject({ loads: 4, backwardSeeks: 0, blocksRead: 1000 });
  });

  it('does not thrash on a batch that takes hours, and still serves a latecomer in time', async () => {
    const { robot, read, tapes, clock } = await setUp({ preset: 'metrum', tapes: 5, blocks: 500, timeScale: 1 });
    const wanted = tapes.slice(0, 4).flatMap((tape) => tape.filter((_, index) => index % 2));
    const batch = () => Promise.all(shuffled(wanted, 2).map((block) => read(block)));
    await clock.run(batch());
    expect(robot.counters).toMatchObject({ loads: 4, backwardSeeks: 0, blocksRead: 1000 });
    expect(robot.counters.simulatedSeconds).toBeGreaterThan(5 * 3600);

    const again = batch();
    for (const block of tapes.at(-1)!.slice(0, 3)) {
      await clock.advance(2500_000);
      const sinceUs = clock.nowUs();
      await clock.run(read(block));
      expect(clock.nowUs() - sinceUs).toBeLessThan(600e6);
    }
    await clock.run(again);
    expect(robot.counters.loads).toBeLessThanOrEqual(4 + 3 + 2 * 3);
  });

  it('serves in time a lone request that comes while a batch waits for its first load', async () => {
    const { read, tapes, clock } = await setUp({ preset: 'metrum', drives: 1, blocks: 200, timeScale: 1 });
    const batch = Promise.all(tapes[0].filter((_, index) => index % 2).map((block) => read(block)));
    await clock.advance(1000);
    const sinceUs = clock.nowUs();
    await clock.run(read(tapes[1][0]!));
    expect(clock.nowUs() - sinceUs).toBeLessThan(600e6);
    await clock.run(batch);
  });

  it('loads each cartridge once for five long recalls that want them all', async () => {
    const { robot, read, tapes, clock } = await setUp({ preset: 'metrum', drives: 1, blocks: 200, timeScale: 1 });
    const reads: Promise<void>[] = [];
    for (const seed of [1, 2, 3, 4, 5]) {
      reads.push(
        ...shuffled(tapes.flat(), seed)
          .slice(0, 60)
          .map((block) => read(block)),
      );
      await clock.advance(1000);
    }
    await clock.run(Promise.all(reads));
    expect(robot.counters.loads).toBe(tapes.length);
  });

  it('serves five clients of five cartridges within 10% of one sweep of each', async ({ annotate }) => {
    const { open, tapes } = await setUp({ tapes: 5, blocks: 100, blockBytes: 128 * 1024 });
    const clients = [1, 2, 3, 4, 5].map((seed) => shuffled(tapes.flat(), seed).slice(0, 50));
    const secondsBy = async (order?: 'arrival') => {
      const { robot, read } = await open(order);
      await Promise.all(clients.flatMap((wanted) => wanted.map((block) => read(block))));
      return robot.counters.simulatedSeconds;
    };
    const inPlaceOrder = tapes.flat().filter((block) => clients.some((wanted) => wanted.includes(block)));
    const idealSeconds = (await open()).robot.estimateSeconds(inPlaceOrder);
    const [sweepSeconds, arrivalSeconds] = [await secondsBy(), await secondsBy('arrival')];
    await annotate(`ideal ${idealSeconds} s, sweep ${sweepSeconds} s, by arrival ${arrivalSeconds} s`);
    expect(sweepSeconds / idealSeconds).toBeLessThan(1.1);
    expect(arrivalSeconds / sweepSeconds).toBeGreaterThan(10);
  });

  it.each([
    ['stacker', 1, 120],
    ['stacker', 8, 120],
    ['exabyte', 8, 900],
  ] as const)('serves a lone request in time on a busy %s (%i clients)', async (preset, clients, limit) => {
    const { robot, read, tapes } = await setUp({ preset, blocks: 200, longestWaitSeconds: limit });
    let busy = true;
    const streams = Array.from({ length: clients }, async (_, client) => {
      for (let step = client * 25; busy; step += 2) await read(tapes[0][step % 200]!);
    });
    for (const tape of tapes.slice(1)) {
      const { simulatedSeconds, blocksRead } = robot.counters;
      await read(tape[5]!);
      expect(robot.counters.simulatedSeconds - simulatedSeconds).toBeLessThanOrEqual(limit);
      expect(robot.counters.blocksRead - blocksRead).toBeGreaterThan(5);
      await read(tapes[0][1]!);
    }
    busy = false;
    await Promise.all(streams);
  });

  it('lets a newcomer ahead of the head join the sweep, and one behind it wait', async () => {
    const { read, served, tapes } = await setUp({});
    const at = (index: number) => tapes[0][index]!;
    const first = read(at(2)).then(() => Promise.all([read(at(1)), read(at(7))]));
    await Promise.all([first, read(at(5)), read(at(9)), read(tapes[1][0]!)]);
    expect(served).toEqual([at(2), at(5), at(7), at(9), at(1), tapes[1][0]]);
  });

  it('takes the loaded cartridge first, then the one with the most waiting', async () => {
    const { read, served, tapes, labels } = await setUp({});
    await read(tapes[0][0]!);
    await Promise.all([tapes[1][0]!, tapes[2][0]!, tapes[2][1]!, tapes[0][1]!].map((block) => read(block)));
    expect(served.map(({ label }) => labels.indexOf(label))).toEqual([0, 0, 2, 2, 1]);
  });

  it('prefers an empty drive', async () => {
    const { robot, read, tapes } = await setUp({ drives: 2 });
    for (const tape of [0, 1, 0, 1]) await read(tapes[tape]![0]!);
    expect(robot.counters.loads).toBe(2);
  });

  it('appends in the order of submission', async () => {
    const { robot, scheduler, labels } = await setUp({ drives: 2, blocks: 0 });
    const append = (byte: number) => scheduler.append(labels[0], { build: () => [Buffer.of(byte)] });
    const [, , ...positions] = await Promise.all([append(0), scheduler.erase(labels[0]), append(1), append(2)]);
    await robot.flush(labels[0], positions);
    expect(await scheduler.positions(labels[0])).toEqual(positions);
    expect(await scheduler.read(labels[0], positions[1], (block) => [...block])).toEqual([2]);
  });
});

describe('sharing and back-pressure', () => {
  it('reads a block once for all who want it, each to their own length', async () => {
    const { robot, scheduler, tapes, clock } = await setUp({ timeScale: 1 });
    const { label, position } = tapes[0][3]!;
    const lengthOf = (maxBytes?: number) => scheduler.read(label, position, (block) => block.length, { maxBytes });
    const queued = [lengthOf(10), lengthOf(20)];
    await clock.advance(1000);
    expect(await clock.run(Promise.all([...queued, lengthOf(5), lengthOf()]))).toEqual([10, 20, 5, 100]);
    expect(robot.counters).toMatchObject({ blocksRead: 2, bytesRead: 120 });
  });

  it('reads only one block ahead of a slow consumer', async () => {
    const { robot, scheduler, tapes, clock } = await setUp({});
    let release = () => {};
    const released = new Promise<void>((resolve) => (release = resolve));
    const reads = tapes.flat().map(({ label, position }) => scheduler.read(label, position, () => released));
    await clock.advance(60_000);
    expect(robot.counters).toMatchObject({ blocksRead: 2, loads: 1 });
    release();
    await Promise.all(reads);
  });

  it('lets a consumer wait for a write on the only drive', async () => {
    const { robot, scheduler, tapes, labels, clock } = await setUp({});
    const copy = async (block: Buffer) =>
      robot.flush(labels[1], [await scheduler.append(labels[1], { build: () => [block] })]);
    await clock.run(Promise.all(tapes[0].map(({ label, position }) => scheduler.read(label, position, copy))));
    expect(await scheduler.positions(labels[1])).toHaveLength(20);
  });

  it('fails only the caller whose consumer throws', async () => {
    const { scheduler, read, tapes } = await setUp({});
    const block = tapes[0][0]!;
    const failing = scheduler.read(block.label, block.position, () => Promise.reject(new Error('no room')));
    await Promise.all([expect(failing).rejects.toThrow('no room'), read(block)]);
  });
});

describe('failures', () => {
  it('moves work off a dead drive, and fails it when none is left', async () => {
    const { robot, read, tapes, clock } = await setUp({ drives: 2, timeScale: 1 });
    const moved = Promise.all(tapes[0].map((block) => read(block)));
    await clock.advance(1000);
    robot.inject({ kind: 'dead-drive', drive: 0 });
    await clock.run(moved);
    const doomed = Promise.allSettled([read(tapes[1][0]!), read(tapes[2][0]!)]);
    await clock.advance(1000);
    robot.inject({ kind: 'dead-drive', drive: 1 });
    expect(await doomed).toMatchObject(Array(2).fill({ reason: { fault: 'dead-drive' } }));
  });

  it('fails requests for an exported cartridge at once, also behind a paused drive', async () => {
    const { robot, scheduler, read, tapes, labels, clock } = await setUp({});
    robot.pause();
    const [held, waiting] = [read(tapes[0][0]!), read(tapes[1][0]!)];
    await clock.advance(0);
    robot.export(labels[1]);
    scheduler.recheck();
    await expect(waiting).rejects.toThrow(`varve library import ${labels[1]}`);
    await expect(read(tapes[1][1]!)).rejects.toMatchObject({ fault: 'offline' });
    scheduler.close();
    await expect(held).rejects.toThrow('closed');
    await expect(read(tapes[0][0]!)).rejects.toThrow('closed');
  });

  it('drops 100,000 aborted requests through one listener, and keeps those of others', async () => {
    const { robot, scheduler, read, tapes, labels, clock } = await setUp({});
    const controller = new AbortController();
    const reason = new Error('cancelled');
    robot.pause();
    const kept = read(tapes[0][0]!);
    let rejected = 0;
    for (let position = 0; position < 100_000; position++) {
      read({ ...tapes[0][0]!, position }, controller.signal).catch((error) => (rejected += Number(error === reason)));
    }
    await clock.advance(0);
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1);
    controller.abort(reason);
    await clock.advance(0);
    expect(rejected).toBe(100_000);
    expect(scheduler.waiting()).toContainEqual({
      label: labels[0],
      kind: 'read',
      position: tapes[0][0]!.position,
      waitedSeconds: 0,
      running: false,
    });
    robot.resume();
    await kept;
    expect(scheduler.waiting()).toEqual([]);
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(0);
  });

  it('answers every request, whatever the mix', async () => {
    const step = fc.record({
      action: fc.constantFrom('read', 'read', 'read', 'append', 'abort', 'wait', 'kill', 'pause', 'export'),
      tape: fc.nat(3),
      index: fc.nat(4),
    });
    const property = fc.asyncProperty(fc.array(step, { minLength: 40, maxLength: 80 }), async (steps) => {
      const setting = { drives: 2, blocks: 5, timeScale: 1, longestWaitSeconds: 100 };
      const { robot, scheduler, read, tapes, labels, clock } = await setUp(setting);
      const errors: unknown[] = [];
      const answers: Promise<unknown>[] = [];
      const track = (answer: Promise<unknown>) => answers.push(answer.catch((error) => errors.push(error)));
      let controller = new AbortController();
      for (const { action, tape, index } of steps) {
        if (action === 'read') track(read(tapes[tape]![index]!, index % 2 ? controller.signal : undefined));
        if (action === 'append')
          track(scheduler.append(labels[tape]!, { build: () => [Buffer.of(1)] }, controller.signal));
        if (action === 'abort') controller.abort({ toString: () => 'cancelled' });
        if (action === 'abort') controller = new AbortController();
        if (action === 'wait') await clock.advance(index * 15_000);
        if (action === 'kill') robot.inject(index ? { kind: 'clear' } : { kind: 'dead-drive', drive: tape % 2 });
        if (action === 'pause') robot[index < 2 ? 'pause' : 'resume']();
        if (action === 'export') robot[index < 1 ? 'export' : 'import'](labels[tape]!);
      }
      robot.resume();
      await clock.advance(100_000_000);
      expect(scheduler.waiting()).toEqual([]);
      await Promise.all(answers);
      expect(errors.filter((error) => !/cancelled|exported|No drive|does not work/.test(String(error)))).toEqual([]);
    });
    await fc.assert(property, { seed: 4, numRuns: 100 });
  });
});
