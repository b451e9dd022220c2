// The command that removes a path's past from everywhere.
import type { Command } from 'commander';
import { UsageError } from '../../../base/errors.js';
import { display, toText, type Bytes } from '../../../base/text/names.js';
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

function jsonOf({ versions, bytes, stillOn, files, otherNames, namesakes, shared, snapshots }: Plan): object {
  const lists = { other_names: otherNames, namesakes, shared, snapshots };
  const texts = Object.entries(lists).map(([name, paths]) => [name, paths.map(toText)] as const);
  return { versions, bytes, still_on: stillOn, files, ...Object.fromEntries(texts) };
}

function linesOf(plan: Plan, { path }: Located, done: boolean): string[] {
  const { files, versions, bytes, otherNames, namesakes, shared, snapshots, advice, sinceUs } = plan;
  const where = display(path) || 'the whole store';
  if (sinceUs === undefined) return [`There is no past of ${where} to purge.`];
  const list = (heading: string, names: readonly Bytes[]): string[] =>
    names.length > 0 ? [heading, ...names.map((name) => `  ${display(name)}`)] : [];
  return [
    `${done ? 'Purged' : 'Would purge'} the past of ${where}: ${count(versions, 'version')} of ` +
      `${count(files, 'file or directory', 'files and directories')}, ${formatSize(bytes)}.`,
    ...list('That includes the time under these names:', otherNames),
    ...list('Other files have had these names too. Their past stays, unless you purge it:', namesakes),
    ...list(`These snapshots ${done ? 'have lost' : 'would lose'} it:`, snapshots),
    ...list('These files share some of the data, which stays with them:', shared),
    ...(done && advice.length === 0 ? ['No medium holds it any more.'] : advice),
  ];
}

async function writeOff({ client }: Located, labels: readonly string[], flags: PurgeFlags): Promise<void> {
  const { stillOn } = await client.call('purgeWriteOff', { labels: [...labels], dryRun: flags.dryRun ?? false });
  const line = `Purges ${flags.dryRun ? 'would no longer wait' : 'no longer wait'} for ${labels.join(', ')}.`;
  report(flags, { versions: 0, bytes: 0, still_on: stillOn }, line);
}

async function purge(text: string, flags: PurgeFlags): Promise<void> {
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
