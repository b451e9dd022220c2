// The daemon's life: it opens a store, mounts it, serves it and closes it.
import type { Server } from 'node:http';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { systemClock } from '../base/clock.js';
import { messageOf, UsageError } from '../base/errors.js';
import { Vfs } from '../fs/vfs.js';
import { deferred } from '../base/waiting.js';
import { retentionWarning } from './config.js';
import { listen, type ControlServer } from './control/server.js';
import type { Driver, DriverName, Mounter, MountFlag } from './fuse/driver.js';
import { mountAt, sourceOf } from './fuse/mount-table.js';
import {
  clearDeadMount,
  flushMapped,
  requireFree,
  requireFuseDevice,
  resolveMountpoint,
  unmount,
} from './fuse/mountpoint.js';
import { createLogger, logFile, standardError } from './logging.js';
import { dispatch } from './methods/index.js';
import type { Mounted } from './methods/method.js';
import { notifySystemd } from './notify.js';
import { fileOf, SettingsFile } from './pools/settings-file.js';
import { Remounts } from './remounts.js';
import { makeRoomToOpen } from './store/disks.js';
import { FILES, findStore } from './store/layout.js';
import { openStore, readConfig, type OpenStore } from './store/open.js';
import { Upkeep } from './upkeep.js';
import { OwnedJobs } from './users/jobs.js';
import type { UsersService } from './users/methods.js';
import { Passes, VfsWithPasses } from './users/passes.js';
import { listenToUsers } from './users/server.js';

export interface DaemonOptions {
  readonly store: string;
  readonly mountpoint: string;
  readonly driver: DriverName;
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly flags: readonly MountFlag[];
  /** Log to the store's file and not to standard error. */
  readonly logToFile: boolean;
}

const MOUNTERS: Readonly<Record<DriverName, () => Promise<Mounter>>> = {
  kernel: async () => (await import('./fuse/kernel/channel.js')).mountKernel,
  'fuse-native': async () => (await import('./fuse/native/binding.js')).mountNative,
};

/** One mounted store, from recovery to the last sync. */
export class Daemon implements Mounted {
  stopping = false;
  readonly store: string;
  readonly driver: DriverName;
  readonly remounts: Remounts;
  readonly #vfs: Vfs;
  readonly #service: UsersService;
  /** Only a mount that other users can enter has them. */
  readonly #passes: Passes | undefined;
  readonly #upkeep: Upkeep;
  readonly #closed = deferred();
  #fuse: Driver | undefined;
  #control: ControlServer | undefined;
  #users: ControlServer | undefined;
  #metrics: Server | undefined;

  private constructor(
    private readonly opened: OpenStore,
    readonly mountpoint: string,
    private readonly options: DaemonOptions,
  ) {
    const { fs, config, path, configText, openPool } = opened;
    this.store = path;
    this.driver = options.driver;
    this.#passes = options.allowOther ? new Passes(systemClock) : undefined;
    this.#vfs = this.#passes ? new VfsWithPasses(fs, this.#passes) : new Vfs(fs, false);
    this.remounts = new Remounts(this.#vfs);
    const [settings, jobs] = [new SettingsFile(fileOf(path), configText), new OwnedJobs(systemClock, fs.options.log)];
    this.#service = { fs, config, settings, openPool, jobs, notices: new Map(), mounted: this };
    this.#upkeep = new Upkeep(this.#service);
  }

  /** Resolves once the mount is usable. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    if (options.allowOther && options.driver === 'fuse-native') {
      throw new UsageError('fuse-native cannot tell users apart, so it refuses --allow-other. Use --driver kernel.');
    }
    const store = findStore(options.store);
    const config = readConfig(store);
    const mountpoint = resolveMountpoint(options.mountpoint);
    requireFuseDevice();
    // A mount that is there may be dead or about to be, which shows once the store is ours.
    if (!mountAt(mountpoint)) requireFree(mountpoint);
    makeRoomToOpen(store);
    const sink = options.logToFile ? logFile(join(store, FILES.log)) : standardError;
    const opened = await openStore(store, config, createLogger(config.log.level, sink, systemClock), options.readOnly);
    const daemon = new Daemon(opened, mountpoint, options);
    try {
      if (await clearDeadMount(mountpoint)) daemon.log.warn({ mountpoint }, 'cleared a dead mount');
      requireFree(mountpoint);
      await daemon.#serve();
      return daemon;
    } catch (error) {
      daemon.#control?.close();
      daemon.#users?.close();
      daemon.#metrics?.close();
      await opened.close();
      throw error;
    }
  }

  get log(): Logger {
    return this.opened.fs.options.log;
  }

  /** For whoever started it. */
  get warning(): string | undefined {
    return retentionWarning(this.opened.config);
  }

  /** Settles when the mount is gone and the store is closed. Rejects if the last changes could not be saved. */
  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  lagSeconds(): number | undefined {
    return this.#upkeep.lagSeconds();
  }

  async unmount(force: boolean): Promise<void> {
    // The store may be closed before the program that unmounts has been heard from.
    if (!this.stopping) await Promise.race([this.#detach(force), this.closed]);
    this.#stop();
    await this.closed;
  }

  async #detach(force: boolean): Promise<void> {
    try {
      await unmount(this.mountpoint, false);
    } catch (error) {
      if (!force) throw error;
      this.log.warn({ cause: messageOf(error) }, 'detaching a busy mount');
      await flushMapped(this.mountpoint);
      await unmount(this.mountpoint, true).catch((again: unknown) =>
        this.log.error({ cause: messageOf(again) }, 'cannot unmount'),
      );
    }
  }

  async #serve(): Promise<void> {
    const { fs, config } = this.opened;
    const { store, mountpoint, driver, log } = this;
    const { allowOther, flags } = this.options;
    const mount = await MOUNTERS[driver]();
    const { host, port } = config.metrics;
    const { records, damage } = fs.start();
    if (damage)
      this.#service.notices.set(
        'log',
        `The log was damaged, and later changes are lost: ${damage}. \`varve verify\` names any lost files, and ends this notice.`,
      );
    if (port) this.#metrics = await (await import('./status/metrics.js')).serveMetrics(this.#service, host, port);
    this.#control = await listen(store, (...call) => dispatch(this.#service, ...call), log);
    if (this.#passes) this.#users = await listenToUsers(this.#service, this.#passes);
    const readOnly = this.options.readOnly || config.follow !== undefined;
    const options = { mountpoint, source: sourceOf(store), allowOther, readOnly, flags };
    this.#fuse = await mount(this.#vfs, options);
    void this.#fuse.ended.then(() => this.#stop());
    await this.#upkeep.start();
    log.info({ store, mountpoint, driver, replayed: records }, 'mounted');
    notifySystemd('READY=1');
  }

  #stop(): void {
    if (this.stopping) return;
    this.stopping = true;
    notifySystemd('STOPPING=1');
    this.#close().then(this.#closed.resolve, this.#closed.reject);
  }

  async #close(): Promise<void> {
    const { fs, jobs } = this.#service;
    try {
      this.#metrics?.close().closeAllConnections();
      this.#control?.close();
      this.#users?.close();
      try {
        this.#fuse?.close();
        await Promise.all([jobs.close(), this.#upkeep.stop(), fs.hsm.stopArchive()]);
      } finally {
        await fs.close();
      }
      this.log.info('unmounted');
    } finally {
      await this.opened.close();
    }
  }
}
