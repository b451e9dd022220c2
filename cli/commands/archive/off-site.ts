// The commands that take cartridges, or whole pools, out of the library and bring them back.
import type { Command } from 'commander';
import { UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import { locate } from '../../../daemon/control/locate.js';
import type { Exported } from '../../../daemon/pools/off-site.js';
import { define, reporting, waiting, type Reporting, type Waiting } from '../../define.js';
import { followJob, reportRunning } from '../../follow-job.js';
import { count, report, warn } from '../../output.js';

function requireOneOf(labels: readonly string[], pool: string | undefined): void {
  if (labels.length > 0 === (pool !== undefined))
    throw new UsageError('Name either cartridges, or a pool with --pool.');
}

function describe(
  { pool, library, carry, cartridges, bytes, archived_through: through, encrypted }: Exported,
  isFiles: boolean,
): string[] {
  if (carry.length === 0) {
    const age = through === null ? 'It is not known to rebuild the store.' : `It rebuilds the store as of ${through}.`;
    return [`Pool ${pool} counts as off site, and the store goes on without it. ${age}`];
  }
  const isDisk = library.startsWith('file:');
  const what = isDisk
    ? 'Unmount the disk that holds this directory, and carry it'
    : `Carry ${count(cartridges.length, 'cartridge')}`;
  const from = isFiles ? 'DIR' : library;
  return [
    through === null
      ? `Pool ${pool} is out as it was. It is not known to rebuild the store.`
      : `Pool ${pool} is out. It rebuilds the store as of ${through}, with its history.`,
    `${what} (${formatSize(bytes)}):`,
    ...carry.map((path) => `  ${path}`),
    `To rebuild from it: varve rebuild NEW --library ${from}${encrypted ? ' --key-file KEY' : ''}${isFiles ? ', where DIR holds just these files' : ''}`,
    ...(encrypted ? ['It is encrypted. Keep a copy of the key file off site too, apart from the set.'] : []),
  ];
}

async function takeOut(
  mnt: string,
  labels: string[],
  flags: Waiting & { pool?: string; asIs?: boolean },
): Promise<void> {
  const { pool, asIs, wait } = flags;
  requireOneOf(labels, pool);
  const { client } = locate(mnt);
  if (pool === undefined) {
    if (asIs) throw new UsageError('--as-is goes with --pool.');
    if (flags.dryRun)
      return report(flags, { action: 'export', dry_run: true, tapes: labels }, `Would export ${labels.join(', ')}.`);
    await client.call('libraryMove', { labels, exported: true });
    return report(flags, { cartridges: labels });
  }
  if (flags.dryRun) {
    const { tapes, bytes } = await client.call('planPoolExport', { pool });
    const plan = { action: 'export', dry_run: true, pool, bytes: asIs ? 0 : bytes, tapes };
    return report(flags, plan, `Would copy ${formatSize(plan.bytes)} to pool ${pool}, and take it out.`);
  }
  const { job, result } = await followJob((options) => client.call('poolExport', { pool, asIs, wait }, options));
  if (!result) return reportRunning(flags, job);
  const { isPath } = await import('../../../devices/back-ends.js');
  report(flags, result, ...describe(result, isPath(result.library)));
  if (result.on_disk_of !== null)
    warn(`That directory is on the disk of ${result.on_disk_of}. Was the pool's own disk mounted?`);
  if (result.lost_files > 0)
    warn(`The set lacks the store's ${count(result.lost_files, 'lost file')}, so a rebuild may need --allow-missing.`);
  const sole = result.only_in_set_bytes;
  if (sole > 0)
    warn(`No other pool has ${formatSize(sole)} of it. What was released cannot be read until the set is back.`);
}

async function bringIn(
  mnt: string,
  labels: string[],
  { pool, ...flags }: Reporting & { pool?: string },
): Promise<void> {
  requireOneOf(labels, pool);
  const { client } = locate(mnt);
  if (pool === undefined) {
    await client.call('libraryMove', { labels, exported: false });
    return report(flags, { cartridges: labels });
  }
  const result = await client.call('poolImport', { pool });
  const lacking = result.lacking_bytes;
  const step =
    lacking > 0 ? ` It lacks ${formatSize(lacking)}, which it gets unasked; \`varve sync\` does that now.` : '';
  report(flags, result, `Pool ${pool} is in.${step}`);
}

export function addOffSiteCommands(library: Command): void {
  waiting(
    define(
      library,
      'export <mnt> [tape...]',
      'take out cartridges, or a pool as a set that rebuilds alone',
      'varve library export /mnt/data AB0001',
      'varve library export /mnt/data --pool usb-a',
    )
      .option('--pool <name>', 'bring this pool up to date, and take all of it out')
      .option('--as-is', 'do not bring it up to date: for a pool that has left already'),
  ).action(takeOut);
  reporting(
    define(
      library,
      'import <mnt> [tape...]',
      'bring exported cartridges, or a pool, back',
      'varve library import /mnt/data AB0001',
      'varve library import /mnt/data --pool usb-a',
    ).option('--pool <name>', 'all of this pool'),
  ).action(bringIn);
}
