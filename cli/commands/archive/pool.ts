// The commands that add, list and remove the pools of a mounted store.
import type { Command } from 'commander';
import { UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/text/units.js';
import { locate } from '../../../daemon/control/locate.js';
import { POOL_NAME } from '../../../daemon/pool-name.js';
import { confirm, confirming, type Confirming } from '../../confirm.js';
import { define, reporting, size, waiting, whole, type Reporting, type Waiting } from '../../define.js';
import { chargesJson, chargesText, followJob, reportRunning } from '../../follow-job.js';
import { fail, printRows, report, warn } from '../../output.js';

interface AddFlags extends Waiting {
  readonly library: string;
  readonly mirror?: boolean;
  readonly size?: number;
  readonly newLibrary?: boolean;
  readonly s3Endpoint?: string;
  readonly s3Region?: string;
  readonly storageClass?: string;
  readonly restoreTier?: string;
  readonly restoreDays?: number;
}

function settingsOf(flags: AddFlags): Record<string, string | number> {
  const { s3Endpoint: endpoint, s3Region: region, storageClass, restoreTier, restoreDays } = flags;
  const given = { endpoint, region, storage_class: storageClass, restore_tier: restoreTier, restore_days: restoreDays };
  return Object.fromEntries(
    Object.entries(given).flatMap(([key, value]) => (value === undefined ? [] : [[key, value]])),
  );
}

async function add(mnt: string, name: string, flags: AddFlags): Promise<void> {
  const { assertKnownScheme, directoryOf, isPath, resolveLocation } = await import('../../../devices/back-ends.js');
  const { onSystemDisk, requireMounted } = await import('../../../daemon/store/places.js');
  if (!POOL_NAME.test(name)) throw new UsageError('A pool name has up to 32 letters, digits, "-" and "_".');
  const { client } = locate(mnt);
  assertKnownScheme(flags.library);
  const [library, directory] = [resolveLocation('.', flags.library), directoryOf('.', flags.library)];
  if (directory !== undefined) requireMounted(directory);
  const { mirror, size: sizeBytes, newLibrary } = flags;
  const wanted = { name, library, mirror, sizeBytes, newLibrary, settings: settingsOf(flags) };
  if (flags.dryRun) {
    const { bytes, charges } = await client.call('planPoolAdd', wanted);
    const plan = { action: 'add', dry_run: true, pool: name, library, bytes, ...chargesJson(charges) };
    return report(
      flags,
      plan,
      `Would add pool ${name} in ${library}, and copy ${formatSize(bytes)} to it.`,
      ...(charges ? [chargesText(charges)] : []),
    );
  }
  const added = await followJob((options) => client.call('poolAdd', { ...wanted, wait: flags.wait }, options));
  const { job, result } = added;
  const { role, existed, beside } = added;
  if (!existed && isPath(library)) warn(`That is a simulated tape robot. For plain files, write file://${library}.`);
  if (beside) {
    warn(
      `${library} is on the store's own disk. If another was meant to be mounted there, remove the pool, mount it, and add the pool again.`,
    );
  }
  for (const warning of directory === undefined || existed || beside ? [] : onSystemDisk(directory)) warn(warning);
  if (!result) return reportRunning(flags, job);
  const uses = {
    mirror: `It is a mirror, and got ${formatSize(result.bytes)} that was archived before.`,
    main: 'It is the main pool.',
    overflow: 'It takes what the pools before it in archive.pools cannot.',
    extra: `It takes what a rule or \`varve migrate --pool ${name}\` sends there.`,
    adopted: '',
  };
  const done = `${existed ? 'Updated' : 'Added'} pool ${name} in ${library}. ${uses[role]}`;
  report(flags, { pool: name, library, mirror: role === 'mirror', ...result }, done);
  for (const problem of result.problems) fail(problem);
}

async function list(mnt: string, flags: Reporting): Promise<void> {
  await printRows(flags, await locate(mnt).client.call('poolList', {}), {
    POOL: (row) => row.name,
    ROLE: (row) => row.role,
    STATE: (row) => row.state,
    USED: (row) => formatSize(row.used_bytes),
    FREE: (row) => (row.free_bytes === null ? '-' : formatSize(row.free_bytes)),
    'ONLY HERE': (row) => formatSize(row.only_here_bytes),
    LIBRARY: (row) => row.library ?? '-',
  });
}

async function remove(
  mnt: string,
  pool: string,
  flags: Waiting & Confirming & { allowMissing?: boolean },
): Promise<void> {
  const { client } = locate(mnt);
  const { allowMissing, wait } = flags;
  if (flags.dryRun) {
    const { library, bytes, successor, charges } = await client.call('planPoolRemove', { pool });
    const plan = { action: 'remove', dry_run: true, pool, library, bytes, successor, ...chargesJson(charges) };
    return report(
      flags,
      plan,
      `Would move ${formatSize(bytes)} that only pool ${pool} holds, and remove the pool.`,
      ...(charges ? [chargesText(charges)] : []),
    );
  }
  if (allowMissing) {
    await confirm(flags, async () => {
      const { bytes } = await client.call('planPoolRemove', { pool });
      return [`Only pool ${pool} holds ${formatSize(bytes)}. What cannot be read from it now will count as lost.`];
    });
  }
  const { job, result } = await followJob((options) =>
    client.call('poolRemove', { pool, allowMissing, wait }, options),
  );
  if (!result) return reportRunning(flags, job);
  const { library, bytes, successor } = result;
  report(
    flags,
    result,
    allowMissing
      ? `Removed pool ${pool}. \`varve status\` names any files that were lost with it.`
      : `Removed pool ${pool}, after moving ${formatSize(bytes)} that only it held.`,
    ...(successor === null ? [] : [`Pool ${successor} is now the main pool.`]),
    `Nothing in ${library} was erased. Run \`varve verify\` before you delete it: if that finds a loss, add the pool again.`,
    'If this store has followers that read that pool, make them anew on another.',
  );
}

export function addPoolCommands(program: Command): void {
  const pool = define(program, 'pool', 'the places that hold the archive', 'varve pool list /mnt/data');
  waiting(
    define(
      pool,
      'add <mnt> <name>',
      'add a pool, and write it to varve.toml',
      'varve pool add /mnt/data nas --library file:///mnt/nas/varve --mirror',
    )
      .requiredOption('--library <location>', "file:///path, s3://bucket/prefix, or a simulated robot's directory")
      .option('--mirror', 'give it a copy of everything, also of what is archived already')
      .option('--size <size>', 'the most that it may hold (default: all that its disk has)', size)
      .option('--new-library', "make a library in the pool's empty directory, though some cartridges are away")
      .option('--s3-endpoint <url>', 'the S3 server, if it is not AWS')
      .option('--s3-region <name>', 'the region of the bucket')
      .option('--storage-class <class>', 'in S3, the class for data, such as DEEP_ARCHIVE')
      .option('--restore-tier <tier>', 'in S3, how quickly cold data is restored')
      .option('--restore-days <n>', 'in S3, how long a restored copy stays', whole(1, 30_000)),
  ).action(add);
  reporting(define(pool, 'list <mnt>', 'list the pools', 'varve pool list /mnt/data')).action(list);
  waiting(
    confirming(
      define(
        pool,
        'remove <mnt> <name>',
        'move what only a pool holds, and take it out',
        'varve pool remove /mnt/data old-nas',
      ),
    ).option('--allow-missing', 'for a pool that is gone: give up what only it holds'),
  ).action(remove);
}
