// Runs a drill in a directory of the store's own, and remembers how it went.
import { mkdirSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { Catalog } from '../../devices/catalog/catalog.js';
import { RealDirectory } from '../../devices/disk/directory.js';
import { Errno, UsageError } from '../../base/errors.js';
import { drill, failed, type Drilled, type DrillRequest } from '../../fs/drill/drill.js';
import type { FileSystem } from '../../fs/file-system.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { formatSize } from '../../base/text/units.js';
import { POOL_NAME } from '../pool-name.js';
import type { Call } from '../control/protocol.js';
import type { Progress } from '../jobs.js';
import { assessorOf } from '../protection/assessor.js';
import { keyFileFault } from '../protection/key-file.js';
import { FILES } from '../store/layout.js';
import { method } from './method.js';

/** For a second catalog, its write-ahead log, and the log of the records that are replayed into it. */
const CATALOGS_OF_ROOM = 3;

function requireRoom({ hsm, options }: FileSystem, place: string): void {
  const neededBytes = CATALOGS_OF_ROOM * options.catalog.sizeBytes();
  const spareBytes = Math.max(0, hsm.disks.catalogSpareBytes() ?? hsm.disks.leastSpareBytes());
  if (spareBytes >= neededBytes) return;
  throw new Errno(
    'ENOSPC',
    `A drill needs ${formatSize(neededBytes)} in ${place}, and its disk has ${formatSize(spareBytes)} to spare.`,
  );
}

/** The rebuilt catalog holds every name, so it stays inside the store, where only the owner can read it. */
async function drillInScratch(fs: FileSystem, request: DrillRequest): Promise<Drilled> {
  const place = join(dirname(fs.options.catalog.path), FILES.drill);
  const clear = (): Promise<void> => rm(place, { recursive: true, force: true });
  await clear();
  requireRoom(fs, place);
  let catalog: Catalog | undefined;
  try {
    const directory = new RealDirectory(join(place, FILES.cache));
    mkdirSync(directory.path, { recursive: true, mode: 0o700 });
    catalog = Catalog.create(join(place, FILES.catalog), SCHEMA, { durable: false });
    return await drill(fs, { catalog, directory }, request);
  } finally {
    catalog?.close();
    await clear();
  }
}

/** What one pool proves holds for the whole archive. That one pool is not enough says nothing against the others. */
async function remember(fs: FileSystem, [problem]: readonly string[], pool: string | undefined): Promise<void> {
  const { copies, archive, journal, gate } = fs.hsm;
  const untried = archive.throughUs === 0 || gate.behind !== undefined;
  if (journal.failed || (problem !== undefined && (pool !== undefined || untried))) return;
  const nowUs = Math.max(1, fs.options.clock.nowUs());
  if (problem === undefined) copies.note('drillPassed', nowUs);
  copies.note('drillFailed', problem === undefined ? 0 : nowUs);
  assessorOf(fs).causes.drill = problem;
  await journal.sync();
}

export const drillMethods = {
  drill: method(
    { pool: z.string().regex(POOL_NAME).optional(), sampleBytes: z.int().min(0), wait: z.boolean().default(true) },
    (service, { pool, sampleBytes, wait }, call: Call<Progress>) =>
      service.jobs.run({ action: 'drill', subject: pool ? `pool ${pool}` : 'all pools', wait }, call, (running) =>
        service.fs.hsm.libraries.holdingStill(async () => {
          const { fs, config } = service;
          if (pool !== undefined && config.pools[pool]?.away) throw new UsageError(`Pool ${pool} is off site.`);
          // A rebuild would have only the key file, so the key in memory serves only if the file holds the same.
          const keyFault = keyFileFault(service);
          const found = keyFault
            ? failed(keyFault.problem)
            : await drillInScratch(fs, { ...running, pool, sampleBytes });
          await remember(fs, found.problems, pool);
          return {
            ok: found.problems.length === 0,
            files: found.files,
            archived_through: found.archivedThroughUs > 0 ? fs.timeline.name(found.archivedThroughUs) : null,
            problems: found.problems,
            sampled_bytes: found.sampledBytes,
            skipped: found.exported,
            skipped_cold: found.cold,
          };
        }, running.signal),
      ),
  ),
};
