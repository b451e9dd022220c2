// What `init` and `rebuild` share: the settings that flags give, and a store that appears whole or not at all.
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { pino } from 'pino';
import { backEndOf, isPath } from '../../devices/back-ends.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import type { FileSystemOptions } from '../../fs/file-system.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { closeDevices } from '../../hsm/index.js';
import { SEGMENT_BYTES, type Config, type PoolConfig } from '../config.js';
import { FILES } from './layout.js';
import { openDevices } from './libraries.js';
import { optionsOf } from './open.js';

export interface StoreFlags {
  readonly cacheSize?: number;
  readonly timeScale?: number;
  readonly s3Endpoint?: string;
  readonly s3Region?: string;
  readonly keyFile?: string;
}

/** The texts of varve.toml and rules.toml. One that exists already is left as it is. */
export type StoreTexts = Readonly<Record<'config' | 'rules', string>>;

const STAGING = 'unfinished';

/** A library inside the store is named relative to it, so that the two can be moved together. */
export function poolAt(store: string, location: string, flags: StoreFlags): PoolConfig {
  const inside = relative(store, location);
  const path = inside.startsWith('..') ? resolve(location) : inside || '.';
  const given = { time_scale: flags.timeScale ?? 0, endpoint: flags.s3Endpoint, region: flags.s3Region };
  const settings = Object.entries(given).filter(([key]) => key in backEndOf(location).settings);
  return { library: isPath(location) ? path : location, ...Object.fromEntries(settings) };
}

/** A size as varve.toml spells it, without rounding. */
export function exactSize(bytes: number): string {
  const power = [4, 3, 2, 1].find((some) => bytes % 1024 ** some === 0);
  return power ? `${bytes / 1024 ** power}${'KMGT'[power - 1]}iB` : `${bytes}B`;
}

/** The largest power of two, up to the usual size, that is no more than `mostBytes`. */
export function segmentWithin(mostBytes: number): number {
  return Math.max(SEGMENT_BYTES.least, Math.min(SEGMENT_BYTES.usual, 2 ** Math.floor(Math.log2(mostBytes))));
}

export function writeDurably(path: string, text: string): void {
  const fd = openSync(path, 'wx', 0o600);
  try {
    writeFileSync(fd, text);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** `fill` gets an empty catalog and cache. They move into the store only once it has succeeded. */
export async function createStore<Result extends { texts: StoreTexts }>(
  store: string,
  config: Config,
  fill: (options: FileSystemOptions) => Promise<Result>,
): Promise<Result> {
  const staging = join(store, STAGING);
  const options = optionsOf(store, config);
  const devices = await openDevices(store, config, options.clock);
  let catalog: Catalog | undefined;
  try {
    rmSync(staging, { recursive: true, force: true });
    const directory = new RealDirectory(join(staging, FILES.cache));
    mkdirSync(directory.path, { recursive: true, mode: 0o700 });
    // SQLite gives its other files the mode of this one.
    writeDurably(join(staging, FILES.catalog), '');
    catalog = Catalog.create(join(staging, FILES.catalog), SCHEMA);
    const log = pino({ level: 'silent' });
    const result = await fill({ ...options, catalog, directory, devices, log, readOnly: false });
    catalog.close();

    for (const name of ['config', 'rules'] as const) {
      if (!existsSync(join(store, FILES[name]))) writeDurably(join(store, FILES[name]), result.texts[name]);
    }
    // What is left of an earlier catalog and cache may hold the only copy of something.
    for (const name of [FILES.cache, `${FILES.catalog}-wal`, `${FILES.catalog}-shm`]) {
      if (existsSync(join(store, name))) renameSync(join(store, name), join(store, `${name}.before-${Date.now()}`));
    }
    for (const name of [FILES.cache, FILES.catalog]) {
      renameSync(join(staging, name), join(store, name));
      new RealDirectory(store).syncNow();
    }
    return result;
  } finally {
    catalog?.close();
    await closeDevices(devices);
    rmSync(staging, { recursive: true, force: true });
  }
}
