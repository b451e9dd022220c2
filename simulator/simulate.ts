// Replays a trace on the real file system, policy and scheduler, under a virtual clock.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { firstOf, lastOf, must } from '../base/assert.js';
import type { Marks } from '../daemon/methods/policy.js';
import { sleep, type Clock } from '../base/clock.js';
import { Failure, UsageError } from '../base/errors.js';
import { VirtualClock } from '../base/virtual-clock.js';
import { policyPort } from '../fs/policy/port.js';
import type { Bytes } from '../base/text/names.js';
import { formatDuration } from '../base/text/units.js';
import { Pipeline, unlessAborted } from '../base/waiting.js';
import { Events } from '../migrator/events.js';
import { Policy } from '../migrator/policy.js';
import type { Surroundings } from '../migrator/rules/parse.js';
import type { Rules } from '../migrator/rules/rule.js';
import { chooseScale, MODEL_POOL, openModel, type Hardware, type Model } from './model.js';
import { Player } from './player.js';
import { traceError, type Access, type Trace } from './trace.js';

/** What rules for a simulation are checked against. Every pool that they name gets cartridges. */
export const MODEL_STORE: Surroundings = { zone: 'UTC', target: [[MODEL_POOL]], mirrors: [], indexes: [] };

const MOST_READERS = 256;
const MOST_SCHEDULED_RUNS = 10_000;
/** Offsets are counted from here, so that a trace gives the same result on any day. */
const ORIGIN_MS = Date.UTC(2026, 0, 1);
const YEAR_MS = 365 * 86_400_000;

export interface Scenario {
  readonly trace: Trace;
  readonly rules: Rules;
  readonly marks: Marks;
  readonly hardware: Hardware;
}

export interface Result {
  readonly filesRead: number;
  /** The files read without waiting for a cartridge. */
  readonly hits: number;
  /** For each read or recall of the trace, ascending. */
  readonly waitsSeconds: readonly number[];
  readonly writeWaitSeconds: number;
  readonly loads: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  readonly scale: number;
  /** Larger than asked for if the trace is too large for that. */
  readonly segmentBytes: number;
  /** Where a rule failed, or was not followed to the letter. */
  readonly problems: readonly string[];
}

/** The files that a trace reads without having written them, with the size that its reads imply. */
function inherited({ accesses }: Trace): Map<Bytes, number> {
  const directories = new Set<Bytes>();
  for (const { path } of accesses) {
    for (const { index } of path.matchAll(/\//g)) directories.add(path.slice(0, index));
  }
  const [sizes, changed] = [new Map<Bytes, number>(), new Set<Bytes>()];
  for (const { op, path, size, offset = 0 } of accesses) {
    if (op === 'write' || op === 'delete') changed.add(path);
    if (size === undefined || changed.has(path) || directories.has(path)) continue;
    sizes.set(path, Math.max(sizes.get(path) ?? 0, offset + size));
  }
  return sizes;
}

/** Snapshots are left out: nothing is pruned in a simulation, so they would change nothing. */
function toScale({ files }: Rules, scale: number, leastEveryMs: number): Rules {
  const scaled = files.map((rule) => ({
    ...rule,
    everyMs: rule.on === 'schedule' ? Math.max(rule.everyMs, leastEveryMs) : rule.everyMs,
    maxBytes: rule.maxBytes / scale,
    bytesPerSecond: rule.bytesPerSecond / scale,
  }));
  return { files: scaled, snapshots: [] };
}

class Replay {
  readonly waitsSeconds: number[] = [];
  writeWaitSeconds = 0;

  constructor(
    private readonly trace: Trace,
    private readonly player: Player,
    private readonly clock: Clock,
  ) {}

  /** Reads start on time and overlap. A write that waits for room delays the rows after it. */
  async play(signal: AbortSignal): Promise<void> {
    const { accesses } = this.trace;
    const shiftMs = this.clock.nowUs() / 1000 - firstOf(accesses).timeMs;
    const readers = new Pipeline(MOST_READERS);
    await readers.drive(async () => {
      for (const access of accesses) {
        const earlyMs = access.timeMs + shiftMs - this.clock.nowUs() / 1000;
        if (earlyMs > 0) await sleep(this.clock, earlyMs, signal);
        signal.throwIfAborted();
        const waiting = this.#timed(access);
        if (access.op === 'write' || access.op === 'delete') this.writeWaitSeconds += await waiting;
        else await readers.add(waiting.then((seconds) => this.waitsSeconds.push(seconds)));
      }
    });
  }

  async #timed(access: Access): Promise<number> {
    const startUs = this.clock.nowUs();
    try {
      await this.player[access.op](access);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      const located = traceError(this.trace.name, access.line, error.message);
      throw error instanceof UsageError ? located : new Failure(located.message);
    }
    return (this.clock.nowUs() - startUs) / 1e6;
  }
}

/** They start out on tape, in the order of their paths, with the cache empty. */
async function preload({ fs }: Model, player: Player, files: ReadonlyMap<Bytes, number>): Promise<void> {
  const { archive, cache, data, gate } = fs.hsm;
  if (files.size === 0) return;
  for (const path of [...files.keys()].sort()) await player.write({ path, size: files.get(path) });
  await archive.sync();
  cache.release(
    Array.from({ length: data.nextId }, (_, id) => id),
    await gate.prove(),
  );
  await cache.compact();
}

async function measure(scenario: Scenario, model: Model, scale: number, outer: AbortSignal): Promise<Result> {
  const { fs, robot } = model;
  const { clock } = fs.options;
  const player = new Player(fs, scale);
  await unlessAborted(preload(model, player, inherited(scenario.trace)), outer);
  const before = { ...robot.counters };
  const ending = new AbortController();
  const signal = AbortSignal.any([outer, ending.signal]);
  const place = { port: policyPort(fs), clock, signal, dryRun: false };
  const { accesses } = scenario.trace;
  const leastEveryMs = (lastOf(accesses).timeMs - firstOf(accesses).timeMs) / MOST_SCHEDULED_RUNS;
  const policy = new Policy(place, toScale(scenario.rules, scale, leastEveryMs), scenario.marks);
  const slowed = scenario.rules.files.filter(({ on, everyMs }) => on === 'schedule' && everyMs < leastEveryMs);
  const problems = new Set(
    slowed.map(({ name }) => `${name}: ran only every ${formatDuration(leastEveryMs)}, for speed.`),
  );
  const events = new Events(policy, { closedThroughUs: 0, stillOpen: [] }, ({ rule, error }) => {
    if (error !== undefined) problems.add(`${rule}: ${error}`);
  });
  const replay = new Replay(scenario.trace, player, clock);
  const work = [replay.play(signal), ...events.loops()];
  try {
    await Promise.race(work);
    const since = (counter: keyof typeof before): number => robot.counters[counter] - before[counter];
    return {
      ...player.tally,
      waitsSeconds: replay.waitsSeconds.sort((a, b) => a - b),
      writeWaitSeconds: replay.writeWaitSeconds,
      loads: since('loads'),
      bytesRead: since('bytesRead') * scale,
      bytesWritten: since('bytesWritten') * scale,
      scale,
      segmentBytes: fs.options.segmentBytes * scale,
      problems: [...problems],
    };
  } finally {
    ending.abort();
    await Promise.allSettled(work);
  }
}

export async function simulate(scenario: Scenario, signal = new AbortController().signal): Promise<Result> {
  const { trace, rules, hardware } = scenario;
  const written = trace.accesses.flatMap(({ op, size }) => (op === 'write' ? must(size, 'a write has a size') : []));
  const dataBytes = [...written, ...inherited(trace).values()].reduce((sum, bytes) => sum + bytes, 0);
  const scale = chooseScale(dataBytes, hardware);
  const pools = new Set(rules.files.flatMap(({ target }) => target?.flat() ?? []));
  const firstMs = firstOf(trace.accesses).timeMs;
  const clock = new VirtualClock(Math.round((firstMs > 10 * YEAR_MS ? firstMs : ORIGIN_MS) * 1000));
  const directory = mkdtempSync(join(tmpdir(), 'varve-simulate-'));
  try {
    const model = await openModel(directory, clock, hardware, [...pools], scale);
    return await clock.run(measure(scenario, model, scale, signal).finally(() => model.close()));
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
