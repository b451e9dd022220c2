import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { sleep } from '../../base/clock.js';
import { codeOf, Failure } from '../../base/errors.js';
import { check } from '../../fs/check/check.js';
import { inside, type FileSystem } from '../support/inside.js';
import { prune } from '../../fs/pruning/prune.js';
import { Vfs } from '../../fs/vfs.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import { logFileId } from '../../hsm/log/frame.js';
import { chainLimitsOf } from './chain-limits.js';
import { History } from './history.js';
import { JOB_WEIGHTS, jobsOf, type JobName } from './jobs.js';
import { Machine, randomLayout, type Layout } from './machine.js';
import { blankNode, isDir, Model, ROOT_ID } from './model.js';
import { assertSame, CALLER, nodeAt, observe } from './observe.js';
import { assertHeadsAddUp, peek } from '../storms/peek.js';
import { type Fault } from './power.js';
import { Random } from './random.js';
import { Workload } from './workload.js';

const MOST_JOBS = 3;
const SHORT_OF_COPIES = /^Metadata in the archive: .* has 1 of 2 good copies/;
const CANCELLED = new Failure('cancelled');

/** One store's life under one seed. */
export class Simulation {
  readonly random: Random;
  readonly machine: Machine;
  readonly history: History;
  /** What has happened, in order. */
  readonly events: string[] = [];
  workload!: Workload;
  #jobs = new Set<Promise<void>>();
  #jobFailure: unknown;

  private constructor(seed: number, layout: Partial<Layout>) {
    this.random = new Random(seed);
    const keepHeadBytes = [3000, 0, 20_000, 0][seed % 4];
    this.machine = new Machine(this.random, {
      ...randomLayout(this.random),
      keepHeadBytes,
      chainLimits: chainLimitsOf(seed),
      ...layout,
    });
    this.history = new History(this.machine);
  }

  /** A failure names the seed and the last events. */
  static async run(seed: number, layout: Partial<Layout>, script: (simulation: Simulation) => Promise<void>) {
    const simulation = new Simulation(seed, layout);
    try {
      await simulation.#create();
      await script(simulation);
      return simulation.events;
    } catch (error) {
      const story = `Seed ${seed}, after ${simulation.events.length} events (${simulation.events.slice(-12).join(', ')})`;
      throw new Error(`${story}: ${(error as Error).message}`, { cause: error });
    } finally {
      simulation.machine.dispose();
    }
  }

  /** Operations, with jobs running beside them. */
  async work(steps: number): Promise<void> {
    const { machine, random } = this;
    for (let step = 0; step < steps; step++) {
      if (this.#jobs.size < MOST_JOBS && random.chance(0.15)) this.#startJob(random.weighted(JOB_WEIGHTS));
      await machine.run(this.workload.step());
      if (machine.layout.keepHeadBytes) this.events.push(...peek(machine.vfs, this.history.last.model, random));
      const pauseMs = Number(random.weighted({ 0: 50, 1: 20, 15: 20, 300: 8, 6000: 2 }));
      if (pauseMs > 0) await machine.run(sleep(machine.clock, pauseMs));
      if (this.#jobFailure) throw this.#jobFailure;
      if (machine.fs.hsm.journal.failed) machine.fs.hsm.journal.assertWritable();
      const { limitBytes, segmentBytes } = machine.layout;
      assert(machine.fs.hsm.space.usedBytes <= limitBytes + 3 * segmentBytes, 'The cache is far past its limit.');
      this.history.age();
    }
  }

  async attempt(job: Promise<unknown>): Promise<void> {
    this.#watch(job);
    await this.finishJobs();
  }

  async finishJobs(): Promise<void> {
    await this.machine.run(Promise.all(this.#jobs));
    if (this.#jobFailure) throw this.#jobFailure;
  }

  /** Runs `work` until it ends or the fault ends it. Returns whether the fault struck. */
  async under(fault: Fault, work: () => Promise<unknown>): Promise<boolean> {
    const { power, fs } = this.machine;
    power.fault = fault;
    try {
      await work();
    } catch (error) {
      const excused = power.off || (this.#storeFailed() && error instanceof Failure);
      if (!excused) throw error;
    }
    const struck = power.fault === undefined;
    power.fault = undefined;
    if (!power.off && this.#storeFailed() && fs.hsm.journal.failed) await this.#checkReadOnly();
    if (struck) this.events.push(power.off ? 'stopped' : `${fault.kind} in the ${[...power.failed].join()}`);
    return struck;
  }

  /** Ends the process, starts another, and checks all that it finds. */
  async restart(how: 'power cut' | 'kill' | 'unmount', faultsInRecovery = false): Promise<void> {
    const { machine, history, random } = this;
    if (how === 'unmount') {
      await this.finishJobs();
      await machine.run(machine.fs.close());
      history.promise(history.last);
    }
    let survivedUs: number | undefined;
    for (let end = how; ; end = random.pick(['power cut', 'kill'] as const)) {
      this.events.push(end);
      if (end === 'kill') machine.kill();
      else machine.cutPower();
      await machine.boot();
      const { journal } = machine.fs.hsm;
      journal.once('committed', () => (survivedUs ??= journal.lastRecordUs));
      if (faultsInRecovery && random.chance(0.2)) machine.power.fault = this.#randomFault(5);
      try {
        assert.equal(machine.fs.start().damage, undefined);
        if (!machine.power.off && !this.#storeFailed()) break;
      } catch (error) {
        if (!machine.power.off && !this.#storeFailed()) throw error;
      }
    }
    machine.power.fault = undefined;
    this.#jobs = new Set();
    this.#jobFailure = undefined;
    await machine.run(this.#inspectRecovered(survivedUs!));
    this.#newWorkload();
  }

  /** Works until a random fault strikes, then restarts. */
  async live(): Promise<void> {
    const { machine, random } = this;
    if (random.chance(0.05)) machine.clock.stepBack(60_000);
    await this.work(random.below(25));
    const struck = await this.under(this.#randomFault(random.pick([4, 15, 50])), async () => {
      if (random.chance(0.5)) this.#startJob(random.weighted(JOB_WEIGHTS));
      await this.work(25);
    });
    const how = random.weighted({ 'power cut': 7, kill: 2, unmount: struck ? 0 : 3 });
    await this.restart(how, true);
    if (random.chance(0.2)) await this.rehearseRebuild();
    if (random.chance(0.25)) await this.#follow();
    if (random.chance(0.08)) await this.#loseStore();
  }

  async rehearseRebuild(): Promise<void> {
    const { machine } = this;
    if (machine.fs.hsm.shipped.archivedThroughUs === 0) return;
    this.events.push('rebuild');
    await machine.rebuild(machine.library.copy(), ({ fs }) => this.#inspectReplica(inside(fs)));
  }

  /** Compares the present, the snapshots and some past instants with the model. */
  async compare(samples: number): Promise<void> {
    const { history, random, machine } = this;
    for (let count = 0; count < samples; count++) await history.compare(random.pick(history.retained()), machine.vfs);
    for (const [name, instant] of Object.entries(history.last.snapshots)) {
      if (random.chance(samples / 4)) await history.compare(instant, machine.vfs, `.snapshots/${name}`);
    }
  }

  /** Deletes and prunes everything, after which nothing may be left. The store must just have been restarted. */
  async drain(): Promise<void> {
    const { fs, vfs } = this.machine;
    const { model } = this.history.last;
    assertSame(await this.machine.run(observe(vfs, vfs.root)), model, 'The present');
    for (const [path, id] of [...model.paths()].slice(1).reverse()) {
      const cut = path.lastIndexOf('/') + 1;
      vfs.remove(nodeAt(vfs, vfs.root, path.slice(0, cut)), path.slice(cut), isDir(model.get(id)), CALLER);
    }
    for (const { name } of fs.timeline.snapshots()) fs.timeline.deleteSnapshot(name);
    await this.machine.run(prune(fs, fs.timeline.now()).then(() => fs.hsm.evictor.compact()));
    const tables = 'slices cached refs windows entries old_entries old_inodes changes'.split(' ');
    for (const table of [...tables, 'segments WHERE NOT metadata', 'inodes WHERE ino > 1', 'xattrs WHERE ino > 1']) {
      assert.equal(fs.tables.catalog.value(`SELECT count(*) FROM ${table}`), 0, `Rows of ${table} are leaked.`);
    }
    assert.deepEqual(fs.options.directory.list().filter(logFileId), [], 'Cache segments are leaked.');

    // However full the library was, it must now come back into use.
    await this.machine.run(repack(fs.hsm, planRepack(fs.hsm, [])));
    const handle = vfs.create(vfs.root, 'last', 0o644, constants.O_WRONLY, CALLER);
    const data = this.random.bytes(this.machine.layout.segmentBytes);
    await this.machine.run(Promise.resolve(handle.write(0, data, { uid: 0, dropSetId: false })));
    await this.machine.run(fs.hsm.archive.sync());
  }

  async #create(): Promise<void> {
    const { machine, history } = this;
    await machine.format();
    await machine.boot();
    machine.fs.start();
    const root = blankNode(constants.S_IFDIR | 0o755, process.getuid!());
    history.end({ model: new Model(new Map([[ROOT_ID, root]])), snapshots: {} });
    machine.fs.hsm.journal.commit([]);
    await machine.run(machine.fs.hsm.journal.sync());
    history.promise(history.last);
    this.#newWorkload();
  }

  /** After a sync, the cartridges are all that is needed to go on. */
  async #loseStore(): Promise<void> {
    const { machine, history } = this;
    await this.attempt(machine.fs.hsm.archive.sync());
    if (machine.fs.hsm.shipped.archivedThroughUs < history.last.timeUs) return;
    this.events.push('store lost');
    history.promise(history.last);
    await machine.replaceStore();
    await this.restart('power cut');
  }

  async #follow(): Promise<void> {
    if (this.machine.fs.hsm.shipped.archivedThroughUs === 0) return;
    this.events.push('follow');
    await this.machine.follow(async (fs) => {
      // This fills the caches in memory, which catching up must not leave stale.
      await check(fs);
      assert.deepEqual(await fs.hsm.lineage.follow(), []);
      await this.#inspectReplica(fs);
    });
  }

  /** What was made from the cartridges alone must show every instant up to `archived_through`. */
  async #inspectReplica(fs: FileSystem): Promise<void> {
    const { machine, history, random } = this;
    const { archivedThroughUs } = fs.hsm.shipped;
    assert(archivedThroughUs >= machine.fs.hsm.shipped.archivedThroughUs, 'It falls short of archived_through.');
    const whole = history.instants.filter(
      ({ timeUs }) => timeUs >= fs.timeline.horizonUs && timeUs <= archivedThroughUs,
    );
    for (const instant of whole.length > 0 ? [whole.at(-1)!, random.pick(whole)] : []) {
      await history.compare(instant, new Vfs(fs, false));
    }
    // Later data may not have reached the archive, nor the second copy of the last batch.
    const behind = archivedThroughUs < fs.hsm.journal.lastRecordUs;
    const excused = (problem: string) => (behind && /is lost/.test(problem)) || SHORT_OF_COPIES.test(problem);
    assert.deepEqual(
      (await check(fs)).problems.filter((problem) => !excused(problem)),
      [],
    );
  }

  #newWorkload(): void {
    this.workload = new Workload(this.machine, this.history, this.random, (event) => this.events.push(event));
  }

  async #inspectRecovered(survivedUs: number): Promise<void> {
    const { fs } = this.machine;
    const unknown = fs.options.directory
      .list()
      .filter((name) => logFileId(name) && !fs.hsm.files.find(logFileId(name)!));
    assert.deepEqual(unknown, [], 'Cache segments are leaked.');
    assertHeadsAddUp(fs);
    // Until its first checkpoint, a rebuilt store may rest on a batch whose second copy a crash cut short.
    const inherited = fs.hsm.shipped.epoch < fs.hsm.identity.epoch;
    const { problems } = await check(fs);
    assert.deepEqual(
      problems.filter((problem) => !(inherited && SHORT_OF_COPIES.test(problem))),
      [],
    );
    await this.history.recover(survivedUs);
    await this.compare(1);
  }

  /** After a failed write or sync nothing more is accepted, and what can still be read is right. */
  async #checkReadOnly(): Promise<void> {
    const { machine, history } = this;
    const { vfs, fs } = machine;
    assert.match(fs.hsm.journal.readOnly ?? '', /injected/);
    assert.throws(() => vfs.make(vfs.root, 'late', { mode: constants.S_IFDIR }, CALLER), { code: /EROFS|EIO/ });
    await assert.rejects(machine.run(fs.hsm.journal.sync()), { code: 'EIO' });
    const settled = history.retained().filter(({ timeUs }) => timeUs <= fs.hsm.journal.lastRecordUs);
    if (settled.length === 0) return;
    await machine.run(history.compare(this.random.pick(settled), vfs)).catch((error: unknown) => {
      if (codeOf(error) !== 'EIO') throw error;
    });
    if (this.random.chance(0.5)) await assert.rejects(machine.run(fs.close()), { code: 'EIO' });
  }

  #storeFailed(): boolean {
    const { failed } = this.machine.power;
    return failed.has('cache') || failed.has('catalog');
  }

  #randomFault(mostSteps: number): Fault {
    return { kind: this.random.weighted({ stop: 6, EIO: 1, ENOSPC: 1 }), steps: this.random.below(mostSteps) };
  }

  #startJob(name: JobName): void {
    this.events.push(name);
    const { machine, random } = this;
    const cancel = new AbortController();
    if (random.chance(0.2)) machine.clock.after(random.below(random.pick([3, 40, 400])), () => cancel.abort(CANCELLED));
    this.#watch(jobsOf(machine, this.history, random, cancel.signal)[name]());
  }

  /** A job may fail only for lack of room, because of a fault, or because it was cancelled. */
  #watch(work: Promise<unknown>): void {
    const { power } = this.machine;
    const jobs = this.#jobs;
    const job: Promise<void> = work
      .catch((error: unknown) => {
        const injected = power.off || (power.failed.size > 0 && error instanceof Failure);
        if (!injected && error !== CANCELLED && codeOf(error) !== 'ENOSPC') this.#jobFailure ??= error;
      })
      .then(() => void jobs.delete(job));
    jobs.add(job);
  }
}
