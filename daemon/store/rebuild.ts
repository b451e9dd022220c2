// Makes a store's directory from its archive.
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { itemAt } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import { parseSize } from '../../base/text/units.js';
import { backEndOf, resolveLocation } from '../../devices/back-ends.js';
import type { Library } from '../../devices/library.js';
import type { FileSystem } from '../../fs/file-system.js';
import { rebuild } from '../../fs/recovery/rebuild.js';
import { pinnedBytes } from '../../fs/tiering/pins.js';
import { sourceOf, type Device } from '../../hsm/index.js';
import { checkSettings, parseSettings, STORE_FORMAT, type Config, type Settings } from '../config.js';
import { configText } from './config-text.js';
import { createStore } from './create.js';
import { exactSize, poolAt, segmentWithin, type StoreFlags } from './flags.js';
import { FILES } from './layout.js';
import { importExported } from './libraries.js';
import { lockStore, readConfig } from './open.js';
import { requireOutside } from './places.js';
import { offerSettings } from './saved-settings.js';

export interface RebuildFlags extends StoreFlags {
  readonly library: readonly string[];
  readonly storeId?: string;
  readonly allowMissing?: boolean;
  readonly import?: boolean;
  /** For a drive alone: all that a person can put in it. */
  readonly cartridges?: readonly string[];
}

export interface RebuildReport {
  readonly archivedThrough: string;
  /** Set if the archive has changes up to this time, which damage to earlier ones has cut off. */
  readonly lostThrough: string | undefined;
  readonly files: number;
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
  /** What the admin has to do for the store to be as it was. */
  readonly advice: readonly string[];
  readonly bytesRead: number;
}

type Pool = Settings['pools'][string];

/** The name that a library bears comes first, then that of the pool that was in its place, then one that is left over. */
function namesFor(pools: readonly Pool[], libraries: readonly Library[], old: Settings): string[] {
  const names: (string | undefined)[] = pools.map(() => undefined);
  const own = Object.entries(old.pools).filter(([, { adopted }]) => !adopted);
  const choices: ((pool: Pool, index: number) => (string | undefined)[])[] = [
    (_, index) => [libraries[index]?.poolName],
    (pool) => own.flatMap(([name, { library }]) => (library === pool.library ? name : [])),
    (pool) => own.flatMap(([name, { library }]) => (backEndOf(library) === backEndOf(pool.library) ? name : [])),
  ];
  const isFree = (name: string | undefined): boolean =>
    name !== undefined && !names.includes(name) && !old.pools[name]?.adopted;
  for (const choice of choices)
    for (const [index, pool] of pools.entries()) names[index] ??= choice(pool, index).find(isFree);
  return pools.map(({ library }, index) => names[index] ?? `${library.split(':', 1).join().toLowerCase()}-${index}`);
}

/** The settings of the old store, with the libraries where they are now. */
function inherit(fs: FileSystem, old: Settings, given: Settings, flags: RebuildFlags): Settings {
  const pools: Settings['pools'] = {};
  const libraries = fs.options.devices.map(({ library }) => library);
  const oldNames = namesFor(Object.values(given.pools), libraries, old);
  for (const [index, pool] of Object.values(given.pools).entries()) {
    const backEnd = backEndOf(pool.library);
    const [oldName, found] = [itemAt(oldNames, index), libraries[index]];
    const before = old.pools[oldName];
    // A real cartridge is in no pool until it is written.
    const members = (found?.cartridges() ?? []).filter(({ end }) => backEnd.furnish !== undefined || end > 0);
    const names = backEnd.holdsManyPools ? members.map((some) => some.pool) : [oldName];
    // What says how a pool is used, such as its storage class, holds if it is still in the same place.
    const { endpoint, region, ...kept } = before?.library === pool.library && !before.adopted ? before : pool;
    const place = { endpoint: pool.endpoint, region: pool.region ?? (endpoint === pool.endpoint ? region : undefined) };
    const tuning = Object.entries(kept).filter(([key]) => key in backEnd.settings);
    const shared = {
      ...pool,
      ...Object.fromEntries([...tuning, ...Object.entries(pool).filter(([, value]) => value !== undefined)]),
    };
    for (const name of names) pools[name] = backEnd.holdsManyPools ? shared : { ...kept, ...place, away: undefined };
  }
  const own = Object.keys(pools);
  for (const [name, pool] of Object.entries(old.pools)) if (pool.adopted) pools[name] ??= pool;
  const present = (names: readonly string[] = []): string[] => names.filter((name) => name in pools);
  const preferred = present(old.archive?.pools ?? ['main']);
  const plain = own.filter((name) => !old.archive?.mirrors?.includes(name));
  const first = [preferred, plain, own.slice(0, 1)].find((names) => names.length > 0) ?? [];
  const mirrors = present(old.archive?.mirrors).filter((name) => !first.includes(name));
  const cache = { ...old.cache };
  if (flags.cacheSize !== undefined) {
    const segmentBytes = parseSize(String(cache.segment_size ?? '16MiB'));
    cache.size = exactSize(flags.cacheSize);
    cache.segment_size = exactSize(Math.min(segmentBytes, segmentWithin(flags.cacheSize / 8)));
  }
  return {
    ...old,
    cache,
    pools,
    archive: { ...old.archive, pools: first, mirrors, key_file: given.archive?.key_file },
  };
}

function adviceFor(fs: FileSystem, old: Settings, now: Settings): string[] {
  const leftOut = Object.entries(old.pools).filter(([name]) => !(name in now.pools));
  const advice = leftOut.map(
    ([name, { library }]) =>
      `The old store also had pool ${name}, in ${/^\/|:/.test(library) ? '' : 'STORE/'}${library}, and the new one does not use it. ` +
      'For a second copy, mount the store and run `varve pool add MNT NAME --library LOCATION --mirror`.',
  );
  const { pools = [], mirrors = [] } = now.archive ?? {};
  for (const [name, { library }] of Object.entries(now.pools)) {
    if (name in old.pools || pools.includes(name) || mirrors.includes(name)) continue;
    advice.push(
      `Pool ${name} was not in the store's last settings, so nothing is written to it. To make it a mirror, mount ` +
        `the store and run \`varve pool add MNT ${name} --library ${library} --mirror\`.`,
    );
  }
  const recall = 'varve find MNT --where pinned --print0 | varve recall --from - -0';
  if (pinnedBytes(fs) > 0) advice.push(`Pinned files are not on disk yet. To fetch them, run \`${recall}\`.`);
  return advice;
}

/** What was in the directory before is kept. */
function leftovers(store: string, fs: FileSystem): string[] {
  const cache = join(store, FILES.cache);
  const renamed = `${cache} was there already. It is kept as ${FILES.cache}.before-TIME, and is not used.`;
  const settings = [FILES.config, FILES.rules].filter((name) => existsSync(join(store, name)));
  return [...(existsSync(cache) ? [renamed] : []), ...offerSettings(store, fs, settings)];
}

function givenSettings(store: string, flags: RebuildFlags): Settings {
  const locations = [...new Set(flags.library)];
  const size = flags.cacheSize;
  return {
    format: STORE_FORMAT,
    cache: size === undefined ? {} : { size: exactSize(size), segment_size: exactSize(segmentWithin(size / 8)) },
    archive: { key_file: flags.keyFile && resolve(flags.keyFile) },
    pools: Object.fromEntries(
      locations.map((at, index) => [index ? `pool-${index}` : 'main', poolAt(store, at, flags)]),
    ),
  };
}

/** A store that has lost only its catalog keeps its settings, so the flags must not contradict them. */
function keptConfig(store: string, given: Config, flags: RebuildFlags): Config {
  const config = readConfig(store);
  const places = ({ pools }: Config): string[] =>
    Object.values(pools).map(({ library }) => resolveLocation(store, library));
  const otherLibrary = flags.library.length > 0 && places(given).some((place) => !places(config).includes(place));
  const otherKey = flags.keyFile && resolve(flags.keyFile) !== resolve(store, config.archive.key_file ?? '');
  if (otherLibrary || otherKey || config.follow) {
    throw new UsageError(
      `${join(store, FILES.config)} names another library or key, or a follower. Edit or remove it.`,
    );
  }
  return config;
}

/** What this machine remembers of real cartridges may be older than what another has written on them. */
async function reconsider(devices: readonly Device[], atHand: readonly string[] | undefined): Promise<string[]> {
  const changers = devices.flatMap(({ library }) => library.changer ?? []);
  if (atHand && !changers.some((changer) => changer.introduce)) {
    throw new UsageError('--cartridges is for a drive alone. Every other library knows which cartridges it holds.');
  }
  return (await Promise.all(changers.map(async (changer) => changer.reconsider?.(atHand) ?? []))).flat();
}

/** Makes a store from the archive alone. `rules` is for an archive that holds none. */
export async function rebuildStore(path: string, flags: RebuildFlags, rules: string): Promise<RebuildReport> {
  const store = resolve(path);
  const requireNoCatalog = (): void => {
    if (!existsSync(join(store, FILES.catalog))) return;
    throw new Failure(
      `${path} has a catalog, which is never overwritten. Name a new directory, or move the whole of this one away first.`,
    );
  };
  requireNoCatalog();
  const kept = existsSync(join(store, FILES.config));
  if (!kept && flags.library.length === 0)
    throw new UsageError('Name the archive with --library file:///path, s3://bucket/prefix, scsi:SERIAL or DIR.');
  const given = givenSettings(store, flags.library.length > 0 ? flags : { ...flags, library: [store] });
  const wanted = checkSettings(given, 'Cannot rebuild');
  const config = kept ? keptConfig(store, wanted, flags) : wanted;

  for (const [name, { adopted }] of Object.entries(config.pools))
    if (!kept && !adopted) requireOutside(store, config, name);

  const made = mkdirSync(store, { recursive: true, mode: 0o700 });
  const lock = await lockStore(store);
  try {
    requireNoCatalog();
    return await createStore(store, config, async (options) => {
      if (flags.import) importExported(options.devices);
      const doubts = await reconsider(options.devices, flags.cartridges);
      const { fs, lostThroughUs, ...found } = await rebuild(options, { ...flags, oneLine: !flags.allowMissing });
      try {
        const saved = fs.hsm.lineage.savedSetting(FILES.config);
        const old = saved === undefined ? given : parseSettings(saved, 'The settings in the archive');
        const settings = inherit(fs, old, given, flags);
        const texts = {
          config: configText(settings),
          rules: fs.hsm.lineage.savedSetting(FILES.rules) ?? rules,
        };
        const bytesRead = options.devices.reduce((sum, { library }) => sum + library.counters.bytesRead, 0);
        const sources = new Set(fs.hsm.libraries.labelsInUse().flatMap((label) => sourceOf(label) ?? []));
        const needs = [...sources].map(
          (pool) => `Some files still need the adopted archive of pool ${pool}. See \`varve status\`.`,
        );
        return {
          ...found,
          problems: [...found.problems, ...doubts, ...needs],
          advice: [...adviceFor(fs, old, kept ? old : settings), ...leftovers(store, fs)],
          texts,
          bytesRead,
          lostThrough: lostThroughUs === undefined ? undefined : fs.timeline.name(lostThroughUs),
          archivedThrough: fs.timeline.name(fs.hsm.archive.throughUs),
        };
      } finally {
        await fs.close();
      }
    });
  } catch (error) {
    if (made && !existsSync(join(store, FILES.catalog))) rmSync(made, { recursive: true, force: true });
    throw error;
  } finally {
    lock.release();
  }
}
