import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { Catalog } from '../../devices/catalog/catalog.js';
import type { PresetName } from '../../devices/robot/presets.js';
import { Robot } from '../../devices/robot/robot.js';
import { FileSystem, type FileSystemOptions } from '../support/inside.js';
import { rebuild, type Rebuilt } from '../../fs/recovery/rebuild.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { Vfs } from '../../fs/vfs.js';
import { ArchiveKey } from '../../hsm/archive/format/cipher.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { newIdentity, writeIdentity } from '../../hsm/identity.js';
import type { ChainLimits } from '../../hsm/options.js';
import { SimulatedClock } from './clock.js';
import { SimulatedDisk } from './disk.js';
import { RECALL_RULES } from '../storms/peek.js';
import { Power } from './power.js';
import { SimulatedTapes } from './tapes.js';
import type { Random } from './random.js';

export interface Layout {
  readonly segmentBytes: number;
  readonly limitBytes: number;
  readonly tapes: number;
  readonly tapeBytes: number;
  readonly drives: number;
  readonly copies: number;
  readonly encrypted: boolean;
  readonly timeScale: number;
  readonly preset?: PresetName;
  readonly keepHeadBytes?: number;
  /** Real tape's library on the fake, in place of the robot. */
  readonly scsi?: boolean;
  readonly chainLimits?: ChainLimits | undefined;
}

export function randomLayout(random: Random): Layout {
  const segmentBytes = random.pick([2 ** 15, 2 ** 16]);
  return {
    segmentBytes,
    limitBytes: segmentBytes * random.pick([2, 6, 12, 64]),
    tapes: random.pick([6, 12]),
    tapeBytes: random.pick([2 ** 17, 2 ** 18, 2 ** 19, 2 ** 21]),
    drives: random.pick([1, 2]),
    copies: random.pick([1, 1, 2]),
    encrypted: random.chance(0.2),
    timeScale: random.pick([0, 0.002]),
  };
}

const log = pino({ level: process.env.VARVE_SIM_LOG ?? 'silent' });

/**
 * The real store on simulated disks. The catalog is the real SQLite in a real file, and is trusted to make each commit
 * atomic and durable. Compression is off, because it runs on threads that the seed does not govern.
 */
export class Machine {
  readonly clock = new SimulatedClock();
  readonly home = mkdtempSync(join(tmpdir(), 'varve-sim-'));
  cache: SimulatedDisk;
  /** The robot's files, or the register of `tapes`. */
  readonly library: SimulatedDisk;
  readonly tapes: SimulatedTapes | undefined;
  power = new Power();
  fs!: FileSystem;
  vfs!: Vfs;
  robot!: Robot;
  readonly #key: ArchiveKey | undefined;
  #catalog: Catalog | undefined;
  #catalogPath = join(this.home, 'catalog.db');
  #rebuilds = 0;
  #follower: { cache: SimulatedDisk; path: string } | undefined;

  constructor(
    readonly random: Random,
    readonly layout: Layout,
  ) {
    this.cache = new SimulatedDisk('cache', random, this.clock);
    this.library = new SimulatedDisk('library', random, this.clock);
    const room = { drives: layout.drives, cartridges: layout.tapes, capacityBytes: layout.tapeBytes };
    this.tapes = layout.scsi ? new SimulatedTapes(room) : undefined;
    this.#key = layout.encrypted ? new ArchiveKey(random.bytes(32)) : undefined;
  }

  async format(): Promise<void> {
    const catalog = Catalog.create(this.#catalogPath, SCHEMA, { durable: false });
    writeIdentity(catalog, newIdentity({ key: this.#key?.id ?? '' }));
    catalog.commit();
    catalog.close();
    if (this.tapes) return;
    await this.run(Robot.create(this.library.attach(this.power), { preset: 'dms', ...this.layout, pool: 'main' }));
  }

  /** Starts a process that has opened the store, but not yet recovered it. */
  async boot(): Promise<void> {
    const power = (this.power = new Power());
    const catalog = (this.#catalog = Catalog.open(this.#catalogPath, { durable: false }));
    const commit = catalog.commit.bind(catalog);
    // After an I/O error SQLite may have committed, rolled back, or done neither.
    const outcomes = [commit, () => catalog.exec('ROLLBACK'), () => {}];
    catalog.commit = () => {
      power.step('catalog', () => this.random.pick(outcomes)());
      commit();
    };
    const options = await this.#optionsFor(this.cache, this.library);
    this.robot = options.devices[0]!.library as Robot;
    this.fs = new FileSystem({ ...options, catalog });
    this.vfs = new Vfs(this.fs, false);
  }

  /** Makes a new store from cartridges alone, shows it to `inspect`, and closes it. */
  async rebuild(library: SimulatedDisk, inspect: (rebuilt: Rebuilt) => Promise<void>, replica = false) {
    const [cache, path] = [
      new SimulatedDisk('cache', this.random, this.clock),
      join(this.home, `${++this.#rebuilds}.db`),
    ];
    const catalog = Catalog.create(path, SCHEMA, { durable: false });
    try {
      const rebuilt = await this.run(rebuild({ ...(await this.#optionsFor(cache, library)), catalog, replica }));
      await this.run(inspect(rebuilt));
      await this.run(rebuilt.fs.close());
      return { cache, path };
    } finally {
      catalog.close();
    }
  }

  /** Opens the one follower on a copy of the cartridges as they are now, shows it to `inspect`, and closes it. */
  async follow(inspect: (follower: FileSystem) => Promise<void>): Promise<void> {
    const library = this.library.copy();
    const { cache, path } = (this.#follower ??= await this.rebuild(library, async () => {}, true));
    const catalog = Catalog.open(path, { durable: false });
    try {
      const fs = new FileSystem({ ...(await this.#optionsFor(cache, library)), catalog, replica: true });
      fs.start();
      await this.run(inspect(fs));
      await this.run(fs.close());
    } finally {
      catalog.close();
    }
  }

  /** Loses the cache and the catalog. The next boot is of a rebuilt store. */
  async replaceStore(): Promise<void> {
    this.cutPower();
    this.power = new Power();
    ({ cache: this.cache, path: this.#catalogPath } = await this.rebuild(this.library, async () => {}));
  }

  async #optionsFor(cache: SimulatedDisk, shelf: SimulatedDisk): Promise<Omit<FileSystemOptions, 'catalog'>> {
    const { clock, layout, power } = this;
    const directory = shelf.attach(power);
    // A copy of the register goes with a copy of the cartridges.
    const tapes = shelf === this.library ? this.tapes : this.tapes?.copy();
    const library = await (tapes?.open({ pool: 'main', power, clock, directory }) ??
      Robot.open(directory, clock, layout));
    return {
      directory: cache.attach(power),
      devices: [{ library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600, clock }) }],
      clock,
      log,
      limitBytes: layout.limitBytes,
      segmentBytes: layout.segmentBytes,
      keepHeadBytes: layout.keepHeadBytes,
      chainLimits: layout.chainLimits,
      recallRules: RECALL_RULES,
      target: Array.from({ length: layout.copies }, () => ['main']),
      compress: false,
      key: this.#key,
      followerGraceMs: 0,
      replica: false,
      timeZone: 'UTC',
      readOnly: false,
    };
  }

  /** Rejects with `Stopped` if the process stops first. */
  run<T>(work: Promise<T>): Promise<T> {
    return this.clock.run(work, () => this.power.assertOn());
  }

  /** Ends the process. What it wrote stays in the page cache, unsynced. */
  kill(): void {
    this.power.off = true;
    this.clock.dropEvents();
    this.#catalog?.close();
    this.#catalog = undefined;
  }

  cutPower(): void {
    this.kill();
    this.cache.cutPower();
    this.library.cutPower();
    this.tapes?.room.reset({ powerLost: true, kept: this.random.below(4) });
  }

  dispose(): void {
    this.kill();
    rmSync(this.home, { recursive: true });
  }
}
