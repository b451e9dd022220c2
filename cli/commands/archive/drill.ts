// The command that rehearses a rebuild.
import { Option, type Command } from 'commander';
import { POOL_NAME } from '../../../daemon/pool-name.js';
import { locate } from '../../../daemon/control/locate.js';
import { UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import { define, reporting, size, type Waiting } from '../../define.js';
import { followJob, reportRunning } from '../../follow-job.js';
import { count, fail, report, warn } from '../../output.js';

const SAMPLE = '256MiB';

async function drill(mnt: string, flags: Waiting & { pool?: string; sample: number }): Promise<void> {
  const { pool, sample: sampleBytes, wait } = flags;
  if (pool !== undefined && !POOL_NAME.test(pool)) {
    throw new UsageError(`There is no pool ${JSON.stringify(pool)}. See \`varve library status\`.`);
  }
  const { client } = locate(mnt);
  const { job, result } = await followJob((options) => client.call('drill', { pool, sampleBytes, wait }, options));
  if (!result) return reportRunning(flags, job);
  const { ok, files, archived_through: through, sampled_bytes: sampled, skipped, problems } = result;
  const source = pool === undefined ? 'The archive' : `Pool ${pool}`;
  report(
    flags,
    result,
    ok
      ? `${source} alone rebuilds the store as of ${through}: ${count(files, 'file')}, ${formatSize(sampled)} read back.`
      : 'The drill failed.',
  );
  if (skipped.length > 0) warn(`Not read, being exported: ${skipped.join(', ')}. A rebuilt store would need them.`);
  if (result.skipped_cold.length > 0) {
    warn(
      `Found but not read, being in cold storage: ${result.skipped_cold.join(', ')}. \`varve verify\` restores and reads them.`,
    );
  }
  for (const problem of problems) fail(problem);
}

export function addDrillCommand(program: Command): void {
  reporting(
    define(
      program,
      'drill <mnt>',
      'prove that the archive alone rebuilds the store; it writes to no medium',
      'varve drill /mnt/data',
      'varve drill /mnt/data --pool offsite --sample 10GiB',
    )
      .option('--pool <name>', 'use this pool alone, as if all others were lost')
      .addOption(
        new Option('--sample <size>', 'how much data to read back').argParser(size).default(size(SAMPLE), SAMPLE),
      )
      .option('--no-wait', 'start the job and return'),
  ).action(drill);
}
