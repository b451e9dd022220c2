// Makes a store that appears whole or not at all, for `init` and `rebuild`.
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { Catalog } from '../../devices/catalog/catalog.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import type { FileSystemOptions } from '../../fs/file-system.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { closeDevices } from '../../hsm/index.js';
import type { Config } from '../config.js';
import { FILES } from './layout.js';
import { openDevices } from './libraries.js';
import { optionsOf } from './open.js';

/** The texts of varve.toml and rules.toml. One that exists already is left as it is. */
export type StoreTexts = Readonly<Record<'config' | 'rules', string>>;

const STAGING = 'unfinished';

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
  { establish = false } = {},
): Promise<Result> {
  const staging = join(store, STAGING);
  const options = optionsOf(store, config);
  const devices = await openDevices(store, config, options.clock, { establish });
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
