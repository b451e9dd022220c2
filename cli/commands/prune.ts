// The commands that destroy history.
import type { Command } from 'commander';
import { locate, type Located } from '../../daemon/control/locate.js';
import type { PrunePlan } from '../../fs/pruning/prune-plan.js';
import { fromText } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { atTerminal, confirm, confirming, type Confirming } from '../confirm.js';
import { define, reporting, type Waiting } from '../define.js';
import { followJob, reportRunning } from '../follow-job.js';
import { count, report, warn } from '../output.js';

interface PruneFlags extends Waiting, Confirming {
  readonly before?: string;
}

interface Plan extends PrunePlan {
  readonly oldest: string;
  readonly beforeUs: number;
  readonly lines: readonly string[];
}

/** Prints the plan's warnings. */
async function planOf({ client, mountpoint }: Located, before: string | undefined): Promise<Plan> {
  const plan = await client.call('planPrune', { before });
  const { since, oldest, inodes, deletedFiles, bytes, snapshots, warnings } = plan;
  for (const warning of warnings) warn(warning);
  const lines = [
    `In all of ${mountpoint}, the oldest instant would be ${oldest}${since === oldest ? ', as it is now' : `. It is ${since} now`}.`,
    `${count(inodes, 'file or directory', 'files and directories')} would lose earlier versions, and ${formatSize(bytes)} of data would go.`,
    deletedFiles > 0 && `${count(deletedFiles, 'deleted file')} could no longer be restored.`,
    snapshots > 0 && `${count(snapshots, 'older snapshot')} would stay.`,
  ].filter((line) => line !== false);
  return { ...plan, lines };
}

async function prune(mnt: string, flags: PruneFlags): Promise<void> {
  const { before, wait } = flags;
  const located = locate(mnt);
  if (located.path !== '') warn(`prune acts on the whole store at ${located.mountpoint}, not only on ${mnt}.`);
  if (flags.dryRun) {
    const { inodes, oldest, deletedFiles, bytes, lines } = await planOf(located, before);
    const result = { action: 'prune', dry_run: true, inodes, oldest, deleted_files: deletedFiles, bytes };
    return report(flags, result, ...lines);
  }
  const plan = !flags.yes && atTerminal() ? await planOf(located, before) : undefined;
  if (plan && plan.inodes > 0) await confirm(flags, () => [...plan.lines, 'This cannot be undone.']);
  const { job, result } = await followJob((options) =>
    located.client.call('prune', { before, wait, agreedUs: plan?.beforeUs }, options),
  );
  if (!result) return reportRunning(flags, job);
  const { inodes, oldest, warnings } = result;
  for (const warning of plan ? [] : warnings) warn(warning);
  report(flags, { inodes, oldest }, `The oldest instant is ${oldest}. \`varve repack\` reclaims the space on tape.`);
}

async function deleteSnapshot(mnt: string, text: string, flags: Confirming): Promise<void> {
  const { client, mountpoint } = locate(mnt);
  const name = fromText(text);
  await confirm(flags, async () => {
    const { time, lost } = await client.call('planSnapshotDelete', { name });
    return [
      `The snapshot ${text} keeps all of ${mountpoint} as it was at ${time}.`,
      lost
        ? 'Nothing else keeps that instant, so it would be gone for good.'
        : 'That instant would stay under .at/ until it is pruned.',
    ];
  });
  await client.call('snapshotDelete', { name });
}

export function addSnapshotDelete(snapshot: Command): void {
  confirming(
    define(
      snapshot,
      'delete <mnt> <name>',
      'let a named instant be pruned',
      'varve snapshot delete /mnt/data before-upgrade',
    ),
  ).action(deleteSnapshot);
}

export function addPrune(program: Command): void {
  const command = define(
    program,
    'prune <mnt>',
    "forget the whole store's history past retention, and free its space",
    'varve prune /mnt/data --before 7d-ago --dry-run',
  )
    .option('--before <time>', 'forget all instants before this one, but for snapshots')
    .option('--no-wait', 'start the job and return')
    .option('--dry-run', 'show what would go, and change nothing');
  reporting(confirming(command)).action(prune);
}
