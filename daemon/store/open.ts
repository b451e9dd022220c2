// Locks and opens a store's directory as a file system.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { sleep, systemClock } from '../../base/clock.js';
import { Failure } from '../../base/errors.js';
import { addChecksums, Catalog } from '../../devices/catalog/catalog.js';
import { lockHolder, tryLock, type Lock } from '../../devices/disk/lock.js';
import { FileSystem, type FileSystemOptions } from '../../fs/file-system.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { closeDevices, Coders, settleKey } from '../../hsm/index.js';
import { awayOf, checkSettings, parseSettings, targetOf, type Config } from '../config.js';
import { isServed } from '../control/client.js';
import { notifySystemd } from '../notify.js';
import { readTextFile } from '../text-file.js';
import { makeRoomToOpen, volumesOf } from './disks.js';
import { FILES } from './layout.js';
import { openDevices, openSources, poolOpener, readKey, type PoolOpener } from './libraries.js';
import { recallRulesOf } from './recall-settings.js';
import { finishSwap } from './swap.js';

/** A daemon that was just unmounted or killed holds the lock for a moment longer. */
const LOCK_WAIT = { tries: 400, pauseMs: 25 };

/** How long a start may take that reads the whole catalog. */
const WHOLE_CATALOG_US = 24 * 3600 * 1e6;

export interface OpenStore {
  readonly path: string;
  readonly config: Config;
  readonly configText: string;
  readonly openPool: PoolOpener;
  /** Not started yet. */
  readonly fs: FileSystem;
  /** Lets go of the libraries, the catalog and the lock. What was not committed is dropped. */
  close(): Promise<void>;
}

export function readConfig(store: string): Config {
  const path = join(store, FILES.config);
  return checkSettings(parseSettings(readTextFile(path), path), path);
}

function settled(store: string, lock: Lock): Lock {
  try {
    finishSwap(store);
    return lock;
  } catch (error) {
    lock.release();
    throw error;
  }
}

export async function lockStore(store: string): Promise<Lock> {
  const path = join(store, FILES.lock);
  for (let tries = 0; ; tries++) {
    const lock = tryLock(path);
    if (lock) return settled(store, lock);
    if (await isServed(store)) {
      throw new Failure(`The store ${store} is already mounted, by process ${lockHolder(path)}. Unmount it first.`);
    }
    if (tries === LOCK_WAIT.tries) throw new Failure(`The store ${store} is in use by process ${lockHolder(path)}.`);
    await sleep(systemClock, LOCK_WAIT.pauseMs);
  }
}

/** The options of a file system that the configuration decides. */
export function optionsOf(
  store: string,
  config: Config,
): Omit<FileSystemOptions, 'catalog' | 'directory' | 'devices' | 'log' | 'readOnly'> {
  return {
    clock: systemClock,
    limitBytes: config.cache.size,
    segmentBytes: config.cache.segment_size,
    keepHeadBytes: config.cache.keep_head,
    target: targetOf(config),
    away: awayOf(config),
    compress: config.archive.compression,
    key: readKey(store, config),
    followerGraceMs: config.archive.follower_grace,
    replica: config.follow !== undefined,
    timeZone: config.time_zone,
  };
}

function openCatalog(store: string, inspect: boolean, log: Logger): Catalog {
  const path = join(store, FILES.catalog);
  // A daemon that was killed leaves its socket and a write-ahead log. Without that log, the file may be half merged.
  const thorough = existsSync(join(store, FILES.run, 'control')) && !existsSync(`${path}-wal`);
  // A start that systemd cuts short would begin again from nothing each time.
  const announce = (work: string): void => {
    log.info(work);
    notifySystemd(`EXTEND_TIMEOUT_USEC=${WHOLE_CATALOG_US}`);
  };
  if (!inspect) addChecksums(path, SCHEMA, () => announce('adding checksums to the catalog'));
  if (thorough) announce('checking the whole catalog, as its write-ahead log is gone');
  return Catalog.open(path, { thorough });
}

/** `inspect` is for a caller that never commits: a catalog without checksums is then not converted. */
export async function openStore(
  path: string,
  config: Config,
  log: Logger,
  readOnly: boolean,
  { inspect = false } = {},
): Promise<OpenStore> {
  const recallRules = await recallRulesOf(config.recalls, (cause) => log.warn({ cause }, 'a user is not refused'));
  const options = { ...optionsOf(path, config), recallRules };
  const configText = readTextFile(join(path, FILES.config));
  makeRoomToOpen(path);
  const lock = await lockStore(path);
  const closers: (() => unknown)[] = [() => lock.release()];
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer();
  };
  try {
    const catalog = openCatalog(path, inspect, log);
    closers.push(() => catalog.close());
    catalog.upgrade(SCHEMA);
    const volumes = volumesOf(path);
    // A command that keeps no log asks on standard error.
    const ask = log.isLevelEnabled('error') ? (sentence: string): void => log.warn(sentence) : undefined;
    const circumstances = { volumes, mayBeAbsent: true, announce: ask };
    const devices = await openDevices(path, config, options.clock, circumstances);
    closers.push(() => closeDevices(devices));
    const openPool = poolOpener(path, options.clock, circumstances);
    const sources = await openSources(path, config, openPool, log);
    closers.push(() => Promise.all(sources.map(({ library }) => library.close())));
    settleKey(catalog, options.key);
    const directory = volumes.cacheDirectory();
    if (!existsSync(directory.path)) mkdirSync(directory.path, { mode: 0o700 });
    const coders = new Coders();
    closers.push(() => coders.close());
    const fs = new FileSystem({ ...options, catalog, directory, devices, sources, volumes, coders, log, readOnly });
    return { path, config, configText, openPool, fs, close };
  } catch (error) {
    await close();
    throw error;
  }
}
