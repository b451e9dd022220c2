// The commands that look after libraries and their cartridges.
import { Argument, type Command } from 'commander';
import { locate } from '../../../daemon/control/locate.js';
import type { ParamsOf } from '../../../daemon/methods/index.js';
import { UsageError } from '../../../base/errors.js';
import { toText } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import { define, reporting, size, waiting, whole, type Reporting, type Waiting } from '../../define.js';
import { followJob, reportPlan, reportRunning } from '../../follow-job.js';
import { count, fail, printJson, printRows, report, say, warn } from '../../output.js';
import { addEraseCommand } from './erase.js';
import { addHardwareCommands } from './hardware.js';
import { addOffSiteCommands } from './off-site.js';

type Fault = ParamsOf<'libraryFault'>['fault'];

const FAULTS = ['bad-block', 'dead-drive', 'lost-cartridge', 'early-end', 'clear'] as const;

async function status(mnt: string, options: Reporting): Promise<void> {
  const found = await locate(mnt).client.call('libraryStatus', {});
  if (options.json) return printJson(found);
  if (found.paused) say('The robot is paused.');
  await printRows(options, found.drives, {
    DRIVE: (row) => row.drive,
    HOLDS: (row) => (row.working ? (row.loaded ?? '-') : 'DEAD'),
    LIBRARY: (row) => row.library,
  });
  await printRows(options, found.cartridges, {
    TAPE: (row) => row.label,
    POOL: (row) => row.pool,
    PLACE: (row) => row.place,
    STATE: (row) => row.state,
    USED: (row) => (row.holds || row.state === 'unread' ? '?' : formatSize(row.used_bytes)),
    LIVE: (row) => formatSize(row.live_bytes),
    CAPACITY: (row) => formatSize(row.capacity_bytes),
    BAD: (row) => row.bad_copies,
  });
  for (const { label, holds } of found.cartridges) if (holds) say(`${label} holds ${holds}, and is left alone.`);
}

async function add(
  mnt: string,
  flags: Reporting & { tapes: number; pool?: string; tapeSize?: number; newLibrary?: boolean },
): Promise<void> {
  const result = await locate(mnt).client.call('libraryAdd', {
    count: flags.tapes,
    pool: flags.pool,
    tapeBytes: flags.tapeSize,
    newLibrary: flags.newLibrary,
  });
  const where = `${result.new_library ? 'a new library at ' : ''}${result.library}`;
  report(flags, result, `Added to pool ${result.pool}, in ${where}: ${result.added.join(', ')}.`);
}

function faultOf(kind: Fault['kind'], target: string | undefined, at: number | undefined): Fault {
  if (kind === 'clear') return { kind };
  if (target === undefined) throw new UsageError(`Name the ${kind === 'dead-drive' ? 'drive' : 'cartridge'}.`);
  if (kind === 'dead-drive' && !/^\d{1,3}$/.test(target)) throw new UsageError('Name the drive by its number.');
  if (kind === 'dead-drive') return { kind, drive: Number(target) };
  if (kind === 'early-end') return { kind, label: target, atBytes: at ?? 0 };
  return kind === 'bad-block' ? { kind, label: target, position: at } : { kind, label: target };
}

async function repack(mnt: string, labels: string[], flags: Waiting & { discardUnknown?: boolean }): Promise<void> {
  const { client } = locate(mnt);
  if (flags.dryRun) {
    const { steps, kept, seconds, charges } = await client.call('planRepack', { labels });
    const bytes = steps.reduce((sum, { liveBytes }) => sum + liveBytes, 0);
    const spared = kept.length > 0 ? kept.map(({ label, note }) => ({ label, note })) : undefined;
    return reportPlan(flags, 'repack', {
      bytes,
      tapes: steps.map(({ label }) => label),
      seconds,
      charges,
      kept_tapes: spared,
    });
  }
  const { job, result } = await followJob((options) =>
    client.call('repack', { labels, wait: flags.wait, discardUnknown: flags.discardUnknown }, options),
  );
  if (!result) return reportRunning(flags, job);
  const rows = result.map(({ label, result, liveBytes, deadBytes, error, note }) => ({
    label,
    result,
    live_bytes: liveBytes,
    dead_bytes: deadBytes,
    error,
    note,
  }));
  if (rows.length === 0 && !flags.json) say('No cartridge is sparse or failing.');
  await printRows(flags, rows, {
    TAPE: (row) => row.label,
    RESULT: (row) => row.result,
    LIVE: (row) => formatSize(row.live_bytes),
    DEAD: (row) => formatSize(row.dead_bytes),
  });
  for (const { label, note } of flags.json ? [] : rows) if (note) say(`${label} is not erased yet. ${note}`);
  for (const { label, error } of rows) if (error) fail(`${label}: ${error}`);
}

function verdictOf(
  found: Record<'copiesRead' | 'goodCopies' | 'missingCopies' | 'unreadCopies' | 'repairedSegments', number>,
): string {
  const { copiesRead, goodCopies, missingCopies, unreadCopies, repairedSegments } = found;
  const copies = (number: number): string => count(number, 'copy', 'copies');
  return [
    `Read ${copies(copiesRead)}: ${goodCopies} good, ${copiesRead - goodCopies} bad.`,
    missingCopies > 0 && `Missing cartridges hold another ${copies(missingCopies)}.`,
    unreadCopies > 0 && `Another ${copies(unreadCopies)} could not be read.`,
    repairedSegments > 0 && `Made the copies that ${count(repairedSegments, 'segment')} lacked.`,
  ]
    .filter((sentence) => sentence !== false)
    .join(' ');
}

async function verify(mnt: string, labels: string[], flags: Waiting): Promise<void> {
  const { client } = locate(mnt);
  if (flags.dryRun) return reportPlan(flags, 'verify', await client.call('planVerify', { labels }));
  const { job, result } = await followJob((options) => client.call('verify', { labels, wait: flags.wait }, options));
  if (!result) return reportRunning(flags, job);
  const { repairedSegments, skipped, problems } = result;
  const lost = result.lostFiles.map(toText);
  const counts = {
    copies_read: result.copiesRead,
    good_copies: result.goodCopies,
    bad_copies: result.badCopies,
    missing_copies: result.missingCopies,
    unread_copies: result.unreadCopies,
  };
  report(
    flags,
    { ...counts, repaired_segments: repairedSegments, skipped, lost, problems },
    verdictOf(result),
    ...lost.map((path) => `lost: ${path}`),
  );
  if (skipped.length > 0) warn(`Not read, being exported: ${skipped.join(', ')}.`);
  for (const problem of problems) fail(problem);
  if (result.lostSlices > 0) fail(`No good copy is left of ${count(result.lostSlices, 'slice')}.`);
}

export function addLibraryCommands(program: Command): void {
  const library = define(program, 'library', 'drives, slots and cartridges', 'varve library status /mnt/data');
  reporting(define(library, 'status <mnt>', 'list drives and cartridges', 'varve library status /mnt/data')).action(
    status,
  );
  for (const [verb, description] of [
    ['pause', 'stop the robot; requests wait'],
    ['resume', 'let the robot go on'],
  ] as const) {
    define(library, `${verb} <mnt>`, description, `varve library ${verb} /mnt/data`).action(
      async (mnt: string) => void (await locate(mnt).client.call('libraryPause', { paused: verb === 'pause' })),
    );
  }
  reporting(
    define(library, 'add <mnt>', 'add blank cartridges', 'varve library add /mnt/data --tapes 4 --pool overflow')
      .option('--tapes <n>', 'how many', whole(1, 9999), 1)
      .option('--pool <name>', "a new or an existing pool (default: the store's first)")
      .option('--tape-size <size>', 'what each holds (default: as the others)', size)
      .option('--new-library', "make a library in the pool's empty directory, though some cartridges are away"),
  ).action(add);
  addOffSiteCommands(library);
  addEraseCommand(library);
  addHardwareCommands(library);
  define(
    library,
    'fault <mnt>',
    'simulate a fault until it is cleared or the store is unmounted',
    'varve library fault /mnt/data dead-drive 0',
  )
    .addArgument(new Argument('<kind>', 'what goes wrong').choices(FAULTS))
    .argument('[target]', 'the cartridge, or the number of the drive')
    .option('--at <size>', "the bad block's position (default: all), or where the tape ends", size)
    .action(async (mnt: string, kind: Fault['kind'], target: string | undefined, { at }: { at?: number }) => {
      const fault = faultOf(kind, target, at);
      await locate(mnt).client.call('libraryFault', { fault });
    });

  waiting(
    define(
      program,
      'repack <mnt> [tape...]',
      'move live data off sparse or failing cartridges, and reuse them',
      'varve repack /mnt/data',
    ).option('--discard-unknown', 'give up what the named cartridges hold that the store cannot account for'),
  ).action(repack);
  waiting(
    define(
      program,
      'verify <mnt> [tape...]',
      'read every copy back, and replace the bad ones',
      'varve verify /mnt/data',
    ),
  ).action(verify);
}
