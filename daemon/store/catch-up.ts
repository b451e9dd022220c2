// The two ways on for a store that is behind its archive: catching up with it, and taking it over.
import { mkdirSync, rmSync } from 'node:fs';
import { isAbsolute, join, resolve } from 'node:path';
import { pino } from 'pino';
import { UsageError } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import { isPath } from '../../devices/back-ends.js';
import type { FileSystem } from '../../fs/file-system.js';
import { isDirectory } from '../../fs/inode.js';
import { hasPurgedSince, keepChanges, ownChanges, type Kept } from '../../fs/recovery/catch-up.js';
import { census, rebuild } from '../../fs/recovery/rebuild.js';
import { planTakeOver, takeOver, type TakeOver } from '../../fs/recovery/take-over.js';
import { checkSettings, parseSettings, type Settings } from '../config.js';
import { configText } from './config-text.js';
import { createStore, writeDurably } from './create.js';
import { FILES, findStore } from './layout.js';
import { importExported } from './libraries.js';
import { openStore, readConfig, type OpenStore } from './open.js';
import { offerSettings } from './saved-settings.js';
import { swap, swapPlaces } from './swap.js';

export interface CatchUpFlags {
  readonly allowMissing?: boolean;
  readonly import?: boolean;
  readonly dryRun?: boolean;
}

export interface CaughtUp {
  readonly archivedThrough: string;
  readonly kept: Kept;
  /** Files of the archive's tree with data that neither it nor the old store has. */
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
  /** The archive's writer has purged something that the old catalog and cache may still hold. */
  readonly purgedSince: boolean;
  /** Where the old catalog and cache are now. */
  readonly oldStore?: string;
}

/** Opens a store for `work`. `shut` makes its log and catalog durable and closes them, and keeps the lock. */
async function within<T>(
  store: string,
  readOnly: boolean,
  work: (opened: OpenStore, shut: () => Promise<void>) => Promise<T>,
): Promise<T> {
  const config = readConfig(store);
  if (config.follow) throw new UsageError(`${store} is a follower, which catches up by itself and never writes.`);
  const opened = await openStore(store, config, pino({ level: 'silent' }), readOnly);
  try {
    opened.fs.start();
    let closing: Promise<void> | undefined;
    const shut = (): Promise<void> => (closing ??= opened.fs.close().then(() => opened.fs.tables.catalog.close()));
    return await work(opened, shut).finally(shut);
  } finally {
    await opened.close();
  }
}

async function isBehind({ hsm }: FileSystem): Promise<boolean> {
  await hsm.gate.confirm();
  return hsm.gate.behind !== undefined;
}

/** The same libraries and key, for a store in another directory. */
function relocated(settings: Settings, locate: (path: string) => string): Settings {
  const move = (path: string): string => (isPath(path) && !isAbsolute(path) ? locate(path) : path);
  const pools = Object.entries(settings.pools).map(([name, pool]) => [name, { ...pool, library: move(pool.library) }]);
  const keyFile = settings.archive?.key_file;
  return {
    ...settings,
    pools: Object.fromEntries(pools) as Settings['pools'],
    archive: { ...settings.archive, key_file: keyFile && move(keyFile) },
    metrics: undefined,
  };
}

async function buildSuccessor({ path, configText: text, fs: old }: OpenStore, flags: CatchUpFlags): Promise<CaughtUp> {
  const { incoming } = swapPlaces(path);
  const settings = relocated(parseSettings(text, FILES.config), (some) => resolve(path, some));
  const texts = { config: configText(settings), rules: '' };
  const request = { storeId: old.hsm.lineage.storeId, allowMissing: flags.allowMissing, lazy: true };
  const { problems } = await createStore(incoming, checkSettings(settings, FILES.config), async (options) => {
    const { fs, problems } = await rebuild(options, request);
    await fs.close();
    return { texts, problems };
  });
  return within(incoming, flags.dryRun === true, async ({ fs }) => {
    const archivedThrough = fs.timeline.name(fs.hsm.archive.throughUs);
    const found = { archivedThrough, purgedSince: hasPurgedSince(old, fs) };
    if (flags.dryRun) {
      const files = [...ownChanges(old, fs)].flatMap(({ path, inode }) => (isDirectory(inode) ? [] : [path]));
      return { ...found, kept: { directory: undefined, files, damaged: [] }, lost: [], problems };
    }
    const kept = await keepChanges(old, fs);
    return { ...found, kept, lost: census(fs).lost, problems: [...problems, ...offerSettings(path, fs)] };
  });
}

/** Replaces a store's catalog with the archive's, and keeps its own changes. Undefined if it is not behind. */
export async function catchUpStore(path: string, flags: CatchUpFlags): Promise<CaughtUp | undefined> {
  const store = findStore(path);
  const { aside, incoming } = swapPlaces(store);
  return within(store, true, async (opened, shut) => {
    if (flags.import && !flags.dryRun) importExported(opened.fs.options.devices);
    if (!(await isBehind(opened.fs))) return undefined;
    try {
      rmSync(aside, { recursive: true, force: true });
      mkdirSync(incoming, { recursive: true, mode: 0o700 });
      const result = await buildSuccessor(opened, flags);
      if (flags.dryRun) return result;
      const settings = relocated(parseSettings(opened.configText, FILES.config), (some) => join('..', some));
      writeDurably(join(aside, FILES.config), configText(settings));
      await shut();
      return { ...result, oldStore: swap(store, new Date().toISOString().replace(/:/g, '')) };
    } finally {
      rmSync(aside, { recursive: true, force: true });
    }
  });
}

/** What taking over would give up. Undefined if the store is not behind. */
export function planTakeOverStore(path: string): Promise<TakeOver | undefined> {
  return within(findStore(path), true, async ({ fs }) => {
    const plan = await planTakeOver(fs);
    return (await isBehind(fs)) ? plan : undefined;
  });
}

export function takeOverStore(path: string): Promise<TakeOver> {
  return within(findStore(path), false, ({ fs }) => takeOver(fs));
}
