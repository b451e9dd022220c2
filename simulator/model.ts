// A real store, held in memory and made to scale: one byte in it stands for `scale` bytes, on disk and on tape.
import { join } from 'node:path';
import { pino } from 'pino';
import type { Clock } from '../base/clock.js';
import { UsageError } from '../base/errors.js';
import { formatSize } from '../base/text/units.js';
import { Catalog } from '../devices/catalog/catalog.js';
import { MemoryDirectory } from '../devices/disk/memory-directory.js';
import { PRESETS, type PresetName } from '../devices/robot/presets.js';
import { Robot } from '../devices/robot/robot.js';
import { FileSystem } from '../fs/file-system.js';
import { SCHEMA } from '../fs/tables/schema.js';
import { newIdentity, Scheduler, writeIdentity } from '../hsm/index.js';

export interface Hardware {
  readonly preset: PresetName;
  readonly drives: number | undefined;
  /** In each pool. */
  readonly tapes: number | undefined;
  readonly tapeBytes: number | undefined;
  readonly cacheBytes: number;
  readonly segmentBytes: number;
  readonly longestWaitSeconds: number;
}

export interface Model {
  readonly fs: FileSystem;
  readonly robot: Robot;
  close(): Promise<void>;
}

export const MODEL_POOL = 'main';
const DATA_BYTES = { wanted: 2 ** 26, most: 2 ** 30 };
/** With less, the fixed head of a segment would weigh too much. */
const LEAST_SEGMENT_BYTES = 2 ** 16;
const LEAST_SEGMENTS = 16;

/** The least power of two that makes the data small, as long as the cache and a cartridge still hold some segments. */
export function chooseScale(dataBytes: number, hardware: Hardware): number {
  const { cacheBytes, segmentBytes, tapeBytes = PRESETS[hardware.preset].tapeBytes } = hardware;
  const smallest = Math.min(cacheBytes, tapeBytes);
  if (smallest < 4 * segmentBytes) {
    throw new UsageError(`The cache and each cartridge must hold at least 4 segments of ${formatSize(segmentBytes)}.`);
  }
  const faithful = segmentBytes / LEAST_SEGMENT_BYTES;
  const most = Math.max(faithful, smallest / LEAST_SEGMENT_BYTES / LEAST_SEGMENTS);
  let scale = 1;
  while (2 * scale <= most && dataBytes / scale > (2 * scale <= faithful ? DATA_BYTES.wanted : DATA_BYTES.most / 2)) {
    scale *= 2;
  }
  if (dataBytes / scale <= DATA_BYTES.most) return scale;
  throw new UsageError(
    `The trace writes ${formatSize(dataBytes)}. With this cache and these cartridges the model holds at most ` +
      `${formatSize(DATA_BYTES.most * scale)}: shorten the trace, or give a larger --cache-size.`,
  );
}

/** Only the catalog is a file, in `directory`. */
export async function openModel(
  directory: string,
  clock: Clock,
  hardware: Hardware,
  pools: readonly string[],
  scale: number,
): Promise<Model> {
  const { preset, longestWaitSeconds } = hardware;
  const { drives = PRESETS[preset].drives, tapes = PRESETS[preset].tapes } = hardware;
  const tapeBytes = Math.ceil((hardware.tapeBytes ?? PRESETS[preset].tapeBytes) / scale);
  const shelf = new MemoryDirectory('library');
  await Robot.create(shelf, { preset, drives, tapes, tapeBytes, pool: MODEL_POOL });
  const robot = await Robot.open(shelf, clock, { timeScale: 1, shrink: scale });
  for (const pool of pools) if (pool !== MODEL_POOL) await robot.add({ count: tapes, pool, tapeBytes });

  const catalog = Catalog.create(join(directory, 'catalog.db'), SCHEMA, { durable: false });
  writeIdentity(catalog, newIdentity());
  const fs = new FileSystem({
    ...{ catalog, clock, directory: new MemoryDirectory('cache'), log: pino({ level: 'silent' }) },
    devices: [{ library: robot, scheduler: new Scheduler(robot, { longestWaitSeconds, clock }) }],
    limitBytes: Math.floor(hardware.cacheBytes / scale),
    segmentBytes: Math.max(LEAST_SEGMENT_BYTES, Math.floor(hardware.segmentBytes / scale)),
    target: [[MODEL_POOL]],
    ...{ compress: false, key: undefined, followerGraceMs: 0, replica: false, timeZone: 'UTC', readOnly: false },
  });
  fs.start();
  return { fs, robot, close: () => fs.close().finally(() => catalog.close()) };
}
