// The command that removes a path's past from everywhere.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { Failure, UsageError } from '../../../base/errors.js';
import { display, escapeText, fromText, toBuffer, toText, type Bytes } from '../../../base/text/names.js';
import { formatSize } from '../../../base/text/units.js';
import { locate, type Located } from '../../../daemon/control/locate.js';
import type { ResultOf } from '../../../daemon/methods/index.js';
import { atTerminal, confirm, confirming, type Confirming } from '../../confirm.js';
import { define, repeated, reporting, type Reporting } from '../../define.js';
import { followJob } from '../../follow-job.js';
import { count, fail, report, warn } from '../../output.js';

interface PurgeFlags extends Reporting, Confirming {
  readonly dryRun?: boolean;
  readonly writtenSince?: string;
  readonly force?: boolean;
  readonly destroyed?: readonly string[];
}

type Plan = ResultOf<'planPurge'>;

function jsonOf(plan: Plan): object {
  const { versions, stillOn, files, losing, otherNames, left, namesakes, shared, deleted, snapshots, present } = plan;
  const lists = { losing, other_names: otherNames, left, namesakes, shared, deleted, snapshots };
  const texts = Object.entries(lists).map(([name, paths]) => [name, paths.map(toText)] as const);
  const counts = { losing_count: plan.losingCount, left_count: plan.leftCount, present };
  const bytes = plan.bytes + plan.overwrittenBytes;
  return { versions, bytes, still_on: stillOn, files, ...Object.fromEntries(texts), ...counts };
}

function list(heading: string, lines: readonly string[], total = lines.length): string[] {
  const more = total > lines.length ? [`and ${count(total - lines.length, 'other')}`] : [];
  return lines.length > 0 ? [heading, ...[...lines, ...more].map((line) => `  ${line}`)] : [];
}

function forShell(word: string): string {
  return /^[\w./@%+=:,-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** All that can still be read afterwards, and how to be rid of it. */
function staying(plan: Plan, { mountpoint }: Located): string[] {
  const { present, left, leftCount, namesakes, shared, deleted } = plan;
  const marked = (paths: readonly Bytes[]): string[] =>
    paths.map((path) => display(path) + (deleted.includes(path) ? ' (deleted, but its past can be read)' : ''));
  // What stands in brackets is no path.
  const first = [...left, ...namesakes, ...shared].find((path) => !path.startsWith('('));
  const whose = present === 1 ? 'The present version stays' : `The present versions of ${count(present, 'file')} stay`;
  return [
    ...(present > 0
      ? [`${whose}. If the secret is still there, edit it out or delete the file, and purge again.`]
      : []),
    ...list(
      'These were moved or linked out of it. They are left, with the past that is theirs:',
      marked(left),
      leftCount,
    ),
    ...list(
      'The purged files also had these names, as did other files, whose past can still be read:',
      namesakes.map(display),
    ),
    ...list('These files share some of the data, which can still be read through them:', marked(shared)),
    ...(first === undefined
      ? []
      : list('If one of those holds the secret, purge it too, like this:', [
          `varve purge ${forShell(join(mountpoint, toText(first)))}`,
        ])),
  ];
}

function linesOf(plan: Plan, located: Located, done: boolean): string[] {
  const { files, versions, losing, losingCount, otherNames, snapshots, advice, sinceUs } = plan;
  const where = display(located.path) || 'the whole store';
  const stays = staying(plan, located);
  if (sinceUs === undefined) return [`There is no past of ${where} to purge.`, ...stays];
  const bytes = plan.bytes + plan.overwrittenBytes;
  const cleared =
    stays.length > 0 ? 'Only what is said above to stay is still stored.' : 'No medium holds it any more.';
  return [
    `${done ? 'Purged' : 'Would purge'} the past of ${where}: ${count(versions, 'version')} of ` +
      `${count(files, 'file or directory', 'files and directories')}${bytes > 0 ? `, ${formatSize(bytes)}` : ''}.`,
    ...list(`These files ${done ? 'have lost' : 'would lose'} versions:`, losing.map(display), losingCount),
    ...list('That includes the time under these names:', otherNames.map(display)),
    ...list(`These snapshots ${done ? 'have lost' : 'would lose'} it:`, snapshots.map(display)),
    ...stays,
    ...(done && advice.length === 0 ? [cleared] : advice),
  ];
}

/** A path need not exist to be purged. But with ".." after a typing error, it would name all of the directory above. */
function requireWayUp(text: string): void {
  const names = text.split('/');
  const way = names.slice(0, names.lastIndexOf('..') + 1).join('/');
  if (way !== '' && !existsSync(toBuffer(fromText(way)))) {
    throw new Failure(
      `Cannot reach ${escapeText(way)}, as what comes before ".." is no directory. Nothing was purged.`,
    );
  }
}

async function writeOff({ client }: Located, labels: readonly string[], flags: PurgeFlags): Promise<void> {
  const { stillOn } = await client.call('purgeWriteOff', { labels: [...labels], dryRun: flags.dryRun ?? false });
  const line = `Purges ${flags.dryRun ? 'would no longer wait' : 'no longer wait'} for ${labels.join(', ')}.`;
  report(flags, { versions: 0, bytes: 0, still_on: stillOn }, line);
}

async function purge(text: string, flags: PurgeFlags): Promise<void> {
  requireWayUp(text);
  const located = locate(text);
  const { client, path } = located;
  if (flags.destroyed) return writeOff(located, flags.destroyed, flags);
  const asked = { path, writtenSince: flags.writtenSince, force: flags.force };
  if (flags.dryRun) {
    const plan = await client.call('planPurge', asked);
    return report(flags, { action: 'purge', dry_run: true, ...jsonOf(plan) }, ...linesOf(plan, located, false));
  }
  if (!flags.yes && !atTerminal()) {
    throw new UsageError(
      'A purge cannot be undone, so without a terminal it needs --yes. --dry-run shows what would go.',
    );
  }
  const plan = flags.yes ? undefined : await client.call('planPurge', asked);
  if (plan?.sinceUs !== undefined)
    await confirm(flags, () => [...linesOf(plan, located, false), 'This cannot be undone.']);
  const { result } = await followJob(async (options) => ({
    job: 0,
    result: await client.call('purge', { ...asked, untilUs: plan?.untilUs }, options),
  }));
  report(flags, jsonOf(result), ...linesOf(result, located, true));
  for (const warning of result.warnings) warn(warning);
  if (result.problem !== null) fail(result.problem);
}

export function addPurge(program: Command): void {
  const command = define(
    program,
    'purge <path>',
    "remove a deleted path's past, or a present one's earlier versions, from everywhere",
    'varve purge /mnt/data/notes/passwords.txt --dry-run',
  )
    .option('--dry-run', 'show what would go, and change nothing')
    .option('--written-since <time>', 'spare the cartridges that were last written before this time')
    .option('--force', 'clear the media even if the path has already been pruned')
    .option('--destroyed <label>', 'purge nothing, but stop waiting for this cartridge; may be repeated', repeated);
  reporting(confirming(command)).action(purge);
}
