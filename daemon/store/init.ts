// Makes a new, empty store.
import { existsSync, mkdirSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Failure, UsageError } from '../../base/errors.js';
import { formatSize } from '../../base/text/units.js';
import { assertKnownScheme, backEndOf, directoryOf } from '../../devices/back-ends.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { DEFAULT_PRESET, PRESETS, type PresetName } from '../../devices/robot/presets.js';
import { FileSystem, type FileSystemOptions } from '../../fs/file-system.js';
import { rebuild } from '../../fs/recovery/rebuild.js';
import { newIdentity, writeIdentity } from '../../hsm/index.js';
import { checkSettings, STORE_FORMAT, type Config, type Settings } from '../config.js';
import { configText } from './config-text.js';
import { createStore } from './create.js';
import { exactSize, poolAt, segmentWithin, type StoreFlags } from './flags.js';
import { layReserves } from './disks.js';
import { FILES } from './layout.js';
import { requireMounted } from './places.js';

export interface InitFlags extends StoreFlags {
  readonly segmentSize?: number;
  readonly library?: string;
  readonly follow?: string;
  readonly preset?: PresetName;
  readonly drives?: number;
  readonly tapes?: number;
  readonly tapeSize?: number;
  readonly copies?: number;
  readonly retention?: string;
  readonly timeZone?: string;
}

const DEFAULT_CACHE_BYTES = 10 * 2 ** 30;
const LEFT_BY_MKFS = 'lost+found';

function contentsOf(directory: string): string[] {
  if (!existsSync(directory)) return [];
  if (!statSync(directory).isDirectory()) throw new UsageError(`${directory} is not a directory.`);
  return readdirSync(directory).filter((name) => name !== LEFT_BY_MKFS);
}

function settingsOf(store: string, location: string, flags: InitFlags): Settings {
  const preset = PRESETS[flags.preset ?? DEFAULT_PRESET];
  const { cacheSize = DEFAULT_CACHE_BYTES, tapeSize = preset.tapeBytes, tapes = preset.tapes, copies = 1 } = flags;
  const { segmentSize = segmentWithin(Math.min(cacheSize / 8, tapeSize / 4)) } = flags;
  if (tapeSize < 2 * segmentSize) {
    throw new UsageError(`--tape-size must be at least two segments of ${formatSize(segmentSize)}.`);
  }
  if (copies > tapes) throw new UsageError(`${copies} copies need at least ${copies} cartridges. Raise --tapes.`);
  const robotFlag = (['preset', 'drives', 'tapes', 'tapeSize'] as const).some((name) => flags[name] !== undefined);
  if (robotFlag && (!backEndOf(location).furnish || flags.follow)) {
    throw new UsageError('--preset, --drives, --tapes and --tape-size describe a new robot, and this store has none.');
  }
  return {
    format: STORE_FORMAT,
    time_zone: flags.timeZone ?? Intl.DateTimeFormat().resolvedOptions().timeZone,
    cache: { size: exactSize(cacheSize), segment_size: exactSize(segmentSize) },
    archive: { copies, key_file: flags.keyFile && resolve(flags.keyFile) },
    history: { retention: flags.retention },
    pools: { main: poolAt(store, location, flags) },
    follow: flags.follow ? {} : undefined,
  };
}

async function startEmpty(options: FileSystemOptions): Promise<FileSystem> {
  const identity = newIdentity({ key: options.key?.id ?? '' });
  for (const { library } of options.devices) {
    await library.refresh();
    if (
      (await library.epoch()) > 0 ||
      library.cartridges().some(({ usedBytes, foreign }) => usedBytes > 0 && !foreign)
    ) {
      throw new Failure(`${library.location} holds another store. Choose another prefix, or use \`varve rebuild\`.`);
    }
    await library.claim(identity.epoch, identity.writer, identity.store);
  }
  writeIdentity(options.catalog, identity);
  const fs = new FileSystem(options);
  fs.start();
  return fs;
}

/** Makes a store, and its library if that is a local one. On failure it leaves nothing behind. */
export async function initStore(path: string, flags: InitFlags, rules: string): Promise<Config> {
  const store = resolve(path);
  const location = flags.follow ?? flags.library ?? join(store, FILES.library);
  assertKnownScheme(location);
  const settings = settingsOf(store, location, flags);
  const config = checkSettings(settings, 'Cannot make the store');
  if (config.ambiguousRetention) throw new UsageError(`--retention ${config.ambiguousRetention}`);
  const shelf = flags.follow ? undefined : directoryOf('.', location);
  if (existsSync(join(store, FILES.config)))
    throw new Failure(`${path} is already a Varve store. It was left as it is.`);
  if (contentsOf(store).length > 0) throw new Failure(`${path} is not empty. A store needs a directory of its own.`);
  if (shelf === store) throw new UsageError('The library needs a directory of its own.');
  if (shelf) requireMounted(shelf);
  if (shelf && contentsOf(shelf).length > 0) {
    throw new Failure(`The library ${location} is not empty. To make a store from it, use \`varve rebuild\`.`);
  }

  const undo: (() => void)[] = [];
  const claim = (directory: string): void => {
    const made = mkdirSync(directory, { recursive: true, mode: 0o700 });
    undo.unshift(() => {
      const added = made ? [made] : contentsOf(directory).map((name) => join(directory, name));
      for (const entry of added) rmSync(entry, { recursive: true, force: true });
    });
  };
  try {
    claim(store);
    if (shelf) {
      claim(shelf);
      const { preset, drives, tapes, tapeSize: tapeBytes } = flags;
      await backEndOf(location).furnish?.(new RealDirectory(shelf), { preset, drives, tapes, tapeBytes, pool: 'main' });
    }
    await createStore(
      store,
      config,
      async (options) => {
        const fs = options.replica ? (await rebuild(options)).fs : await startEmpty(options);
        await fs.close();
        return { texts: { config: configText(settings), rules } };
      },
      { establish: !flags.follow },
    );
    layReserves(store, config);
    return config;
  } catch (error) {
    for (const step of undo) step();
    throw error;
  }
}
