// One installation: its libraries, its settings, and the store directories that are made and copied in it.
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { checkSettings, STORE_FORMAT, type Config, type Settings } from '../../../../daemon/config.js';
import { FILES } from '../../../../daemon/store/layout.js';
import { optionsOf } from '../../../../daemon/store/open.js';
import { Catalog } from '../../../../devices/catalog/catalog.js';
import type { Clock } from '../../../../base/clock.js';
import type { Library } from '../../../../devices/library.js';
import { Robot } from '../../../../devices/robot/robot.js';
import { SCHEMA } from '../../../../fs/tables/schema.js';
import type { ArchiveKey } from '../../../../hsm/archive/format/cipher.js';
import { Scheduler } from '../../../../hsm/archive/drives/scheduler.js';
import type { ChainLimits } from '../../../../hsm/options.js';
import { SimulatedClock } from '../../clock.js';
import { SimulatedDisk } from '../../disk.js';
import { Power } from '../../power.js';
import type { Random } from '../../random.js';
import { BucketMedium } from './bucket.js';
import { finishOutside } from './determinism.js';
import { RobotMedium, Volume, type Medium } from './media.js';
import { ShareMedium } from './share.js';
import type { Source } from './source.js';
import { TapeMedium } from './tape.js';

/** Where the main pool is, and where a mirror can be. */
export const LAYOUTS = {
  robot: ['own disk', 'own disk'],
  'robot and S3': ['own disk', 'S3'],
  "robot on the store's disk": ["store's disk", 'own disk'],
  "two robots on the store's disk": ["store's disk", "store's disk"],
  S3: ['S3', 'own disk'],
  'robot and cold S3': ['own disk', 'cold S3'],
  'locked S3': ['locked S3', 'own disk'],
  'two shares': ['share', 'share'],
  'robot and a share': ['own disk', 'share'],
} as const;
/** Some events cannot befall these, so they have a test of their own. */
export const TAPE_LAYOUTS = {
  tape: ['tape', 'own disk'],
  'robot and tape': ['own disk', 'tape'],
} as const;
export type LayoutName = keyof typeof LAYOUTS | keyof typeof TAPE_LAYOUTS;

/** What the admin changes in varve.toml. */
export interface Choices {
  readonly copies: number;
  readonly mirror: boolean;
  readonly compression: boolean;
  readonly retentionSeconds: number;
  readonly cacheSegments: number;
  readonly graceSeconds: number;
}

export const CHOICES: { readonly [Name in keyof Choices]: readonly Choices[Name][] } = {
  copies: [1, 2],
  mirror: [false, true],
  compression: [false, true],
  retentionSeconds: [20, 120, 86_400],
  cacheSegments: [3, 8, 64],
  graceSeconds: [0, 30],
};

/** Smaller than a setting may be, so that few bytes fill caches and cartridges. */
const SEGMENT_BYTES = 16 * 1024;
const COLD = { storageClass: 'DEEP_ARCHIVE', restoreMs: 3000, restoredMs: 30_000, dayMs: 300 } as const;
const log = pino({ level: process.env.VARVE_SIM_LOG ?? 'silent' });

export class Site {
  readonly clock = new SimulatedClock(finishOutside);
  readonly home = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'varve-admin-'));
  readonly storeVolume = new Volume(0);
  readonly main: Medium;
  readonly mirror: Medium;
  readonly encrypted: boolean;
  choices: Choices;
  /** The mirror's pool can stay in the settings when it is no longer a mirror. */
  mirrorListed: boolean;
  mirrorAway = false;
  source: Source | undefined;
  /** The pools that adoptions have named. Some old store may need any of them, so the admin keeps all in varve.toml. */
  readonly adopted = new Set<string>();
  /** How many store directories have been made. */
  stores = 0;
  readonly key: ArchiveKey | undefined;
  readonly #configs = new Map<string, Config>();
  #scratchPath: string | undefined;
  #directories = 0;

  constructor(
    readonly random: Random,
    readonly layout: LayoutName,
    private readonly chainLimits: ChainLimits | undefined,
  ) {
    const mediumOf = (pool: string, index: 0 | 1): Medium => {
      const place = { ...LAYOUTS, ...TAPE_LAYOUTS }[layout][index];
      if (place === 'S3') return new BucketMedium(pool, random);
      if (place === 'cold S3') return new BucketMedium(pool, random, { clock: this.clock, cold: COLD });
      if (place === 'locked S3') return new BucketMedium(pool, random, { clock: this.clock, lockMs: 60_000 });
      if (place === 'tape') return new TapeMedium(pool, random, this.clock);
      if (place === 'share') return new ShareMedium(pool, random);
      return new RobotMedium(pool, place === 'own disk' ? new Volume(index + 1) : this.storeVolume, random, this.clock);
    };
    [this.main, this.mirror] = [mediumOf('main', 0), mediumOf('mirror', 1)];
    const chosen = Object.entries(CHOICES).map(([name, values]) => [name, random.pick<unknown>(values)]);
    this.choices = Object.fromEntries(chosen) as Choices;
    this.mirrorListed = this.choices.mirror;
    this.encrypted = random.chance(0.3);
    writeFileSync(join(this.home, 'key'), random.bytes(32));
    this.key = optionsOf(this.home, this.config).key;
  }

  get media(): Medium[] {
    return this.mirrorListed ? [this.main, this.mirror] : [this.main];
  }

  get settings(): Settings {
    const { copies, mirror, compression, retentionSeconds, graceSeconds } = this.choices;
    const key = this.encrypted ? { key_file: join(this.home, 'key') } : {};
    const away = (medium: Medium) => (medium === this.mirror && this.mirrorAway ? { away: true } : {});
    return {
      format: STORE_FORMAT,
      // It changes with another choice, so that the seeds draw the same numbers.
      cache: { keep_head: compression ? 1024 : 0 },
      archive: { copies, compression, mirrors: mirror ? ['mirror'] : [], follower_grace: `${graceSeconds}s`, ...key },
      history: { retention: `${retentionSeconds}s` },
      pools: Object.fromEntries([
        ...this.media.map((medium) => [medium.pool, { library: medium.location, ...away(medium) }] as const),
        ...[...this.adopted].map((pool) => [pool, { library: this.source!.location, adopted: true }] as const),
      ]),
    };
  }

  get config(): Config {
    const { settings } = this;
    const text = JSON.stringify(settings);
    const config = this.#configs.get(text) ?? checkSettings(settings, FILES.config);
    this.#configs.set(text, config);
    const cache = { ...config.cache, segment_size: SEGMENT_BYTES, size: SEGMENT_BYTES * this.choices.cacheSegments };
    return { ...config, cache };
  }

  async format(): Promise<void> {
    Catalog.create(join(this.home, 'empty.db'), SCHEMA, { durable: false }).close();
    for (const medium of [this.main, this.mirror]) {
      if (!(medium instanceof RobotMedium)) continue;
      const [drives, tapeBytes] = [this.random.pick([1, 2]), this.random.pick([40, 64, 128]) * 1024];
      const layout = { preset: 'dms', pool: medium.pool, tapes: 5, drives, tapeBytes } as const;
      await this.clock.run(Robot.create(medium.disk.attach(new Power()), layout));
    }
  }

  /** All that a file system needs but its catalog and its cache. */
  optionsFor(config: Config, libraries: readonly Library[], clock: Clock) {
    const devices = libraries.map((library) => {
      return { library, scheduler: new Scheduler(library, { longestWaitSeconds: 3600, clock }) };
    });
    return { ...optionsOf(this.home, config), devices, clock, log, chainLimits: this.chainLimits };
  }

  /** A directory with an empty catalog, or with the catalog of another as a crash would leave it. */
  newDirectory(from?: string): string {
    const path = join(this.home, String(++this.#directories));
    mkdirSync(path);
    copyFileSync(from ? join(from, FILES.catalog) : join(this.home, 'empty.db'), join(path, FILES.catalog));
    const wal = `${FILES.catalog}-wal`;
    if (from && existsSync(join(from, wal))) copyFileSync(join(from, wal), join(path, wal));
    return path;
  }

  /** An empty catalog that never commits, so that it is empty again for the next once its user has closed it. */
  scratchCatalog(): Catalog {
    this.#scratchPath ??= join(this.newDirectory(), FILES.catalog);
    return Object.assign(Catalog.open(this.#scratchPath, { durable: false }), { commit() {} });
  }

  newCache(): SimulatedDisk {
    return new SimulatedDisk('cache', this.random, this.clock);
  }

  dispose(): void {
    rmSync(this.home, { recursive: true });
  }
}
