// History leaves the cache before the present does.
import { lastOf } from '../../base/assert.js';
import { HEAD_BASE, RECENT_MS, type Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { mayLeave, SLICES_PER_STEP, type Freeing } from './moves.js';

export interface HistoryRequest extends Freeing {
  readonly dryRun?: boolean | undefined;
}

export interface HistoryOutcome {
  readonly bytes: number;
  /** An estimate in a dry run. */
  readonly usedBytes: number;
}

type Row = [slice: number, length: number, surelyCurrent: 0 | 1];

const SLICES_PER_BATCH = 50_000;

// Most slices lie in a live file's window that was written once, which SQL can tell much faster than the advisor.
const CACHED_PAGE = `
  SELECT slice, length, EXISTS (
    SELECT 1 FROM refs CROSS JOIN inodes USING (ino) WHERE refs.slice = cached.slice AND nlink > 0
    AND NOT EXISTS (SELECT 1 FROM windows WHERE ino = refs.ino AND win = refs.win LIMIT 1 OFFSET 1))
  FROM cached WHERE slice > ? AND slice < ${HEAD_BASE} AND NOT damaged ORDER BY slice LIMIT ?`;

/** The cached slices that only the past refers to, oldest first. */
async function* cachedHistory(fs: FileSystem, request: Freeing, { signal }: Watching): AsyncGenerator<Row[]> {
  const page = (after: number): Row[] => {
    return fs.tables.catalog.tuples<Row>(CACHED_PAGE, after, SLICES_PER_STEP);
  };
  for (let rows = page(0); rows.length > 0; rows = page(lastOf(rows)[0])) {
    yield rows.filter(([id, , current]) => !current && !fs.advisor.isCurrent(id) && mayLeave(fs, id, request));
    await fs.options.clock.breathe();
    signal?.throwIfAborted();
  }
}

async function estimate(fs: FileSystem, request: Freeing, watching: Watching): Promise<HistoryOutcome> {
  const { goalBytes = 0 } = request;
  const cleanedBytes = Math.min(fs.hsm.cache.usedBytes, Math.max(goalBytes, fs.hsm.cache.liveBytes));
  let bytes = 0;
  for await (const rows of cachedHistory(fs, request, watching)) {
    if (cleanedBytes - bytes <= goalBytes) break;
    for (const [, length] of rows) bytes += length;
  }
  return { bytes, usedBytes: cleanedBytes - bytes };
}

/** Cleans, and then archives and releases history until the cache is down to the goal. */
export async function migrateHistory(
  fs: FileSystem,
  request: HistoryRequest,
  watching: Watching = {},
): Promise<HistoryOutcome> {
  if (request.dryRun) return estimate(fs, request, watching);
  const { archive, cache, gate } = fs.hsm;
  const { goalBytes = 0, target } = request;
  let batch = { groups: [] as number[][], slices: 0, bytes: 0 };
  let bytes = 0;
  const flush = async (): Promise<void> => {
    const ids = batch.groups.flat();
    if (!fs.options.replica) await archive.groups(batch.groups, { ...watching, target });
    for (let at = 0; at < ids.length; at += SLICES_PER_STEP) {
      const proof = await (at === 0 ? gate.proveThoroughly(watching.signal) : gate.prove(RECENT_MS));
      bytes += cache.release(ids.slice(at, at + SLICES_PER_STEP), proof);
      await fs.options.clock.breathe();
    }
    await cache.compact(watching.signal, goalBytes);
    batch = { groups: [], slices: 0, bytes: 0 };
  };

  await cache.compact(watching.signal, goalBytes);
  for await (const rows of cachedHistory(fs, request, watching)) {
    if (cache.usedBytes <= goalBytes) break;
    batch.groups.push(...fs.advisor.group(rows.map(([id]) => id)));
    batch.slices += rows.length;
    for (const [, length] of rows) batch.bytes += length;
    if (batch.bytes >= cache.usedBytes - goalBytes || batch.slices >= SLICES_PER_BATCH) await flush();
  }
  if (batch.slices > 0) await flush();
  return { bytes, usedBytes: cache.usedBytes };
}
