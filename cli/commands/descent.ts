// The commands for a store that is an older copy or a clone.
import type { Command } from 'commander';
import type { CatchUpFlags } from '../../daemon/store/catch-up.js';
import type { TakeOver } from '../../fs/recovery/take-over.js';
import { toText } from '../../base/text/names.js';
import { confirm, confirming, type Confirming } from '../confirm.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, fail, report, warn } from '../output.js';

const NAMED_FILES = 20;

export function withMissingOptions(command: Command): Command {
  return command
    .option('--import', 'first bring every exported cartridge back into its library')
    .option('--allow-missing', 'go on without cartridges that hold the only copy of something');
}

async function catchUp(store: string, flags: CatchUpFlags & Reporting): Promise<void> {
  const { catchUpStore } = await import('../../daemon/store/catch-up.js');
  const found = await catchUpStore(store, flags);
  if (!found) return report(flags, { behind: false }, `${store} is not behind its archive. Nothing was changed.`);
  const { archivedThrough, problems, oldStore = null } = found;
  const [kept, lost, damaged] = [found.kept.files.map(toText), found.lost.map(toText), found.kept.damaged.map(toText)];
  const keptIn = found.kept.directory === undefined ? null : toText(found.kept.directory);
  const own = count(kept.length, 'file');
  const lines = flags.dryRun
    ? [
        `Would catch up with the archive, which is whole through ${archivedThrough}, and keep ${own} that only this store changed.`,
        ...kept.map((path) => `keep: ${path}`),
      ]
    : [
        `${store} has caught up with the archive, which is whole through ${archivedThrough}.`,
        keptIn
          ? `It had changed ${own}. Find its versions in ${keptIn}/ in the mount.`
          : 'It had no changed files of its own.',
        `The old store, with its history, is ${oldStore}. Mount that read-only to look at it, and delete it when you are done.`,
        ...lost.map((path) => `lost: ${path}`),
        ...damaged.map((path) => `damaged: ${keptIn}/${path}`),
      ];
  const result = { behind: true, archived_through: archivedThrough, kept, kept_in: keptIn, old_store: oldStore };
  report(flags, { ...result, lost, damaged, problems }, ...lines);
  for (const problem of problems) warn(problem);
  if (found.purgedSince) {
    const copy = oldStore ? `${oldStore} holds it until you delete that.` : 'This copy still holds it.';
    const check = ' If a purged file is among those that are kept, delete and purge it there before the next sync.';
    warn(`Something was purged after this copy was made. ${copy}${kept.length > 0 ? check : ''}`);
  }
  if (lost.length + damaged.length > 0) {
    fail(
      `Some data of ${count(lost.length + damaged.length, 'file')} cannot be read. The store can be mounted, and has all else.`,
    );
  }
}

function costOf({ droppedThrough, abandoned, lost }: TakeOver): string[] {
  const until = droppedThrough ? `, up to ${droppedThrough}` : '';
  return [
    `The archive's tree becomes this store's, without the changes that another copy of the store made${until}.`,
    ...(abandoned.length > 0
      ? [`Their data stays on ${abandoned.join(', ')} until you name those to \`varve repack --discard-unknown\`.`]
      : []),
    ...(lost.length > 0 ? [`The other copy has erased data of ${count(lost.length, 'file')} of this store:`] : []),
    ...lost.slice(0, NAMED_FILES).map((path) => `lost: ${toText(path)}`),
  ];
}

async function takeOver(store: string, flags: Reporting & Confirming & { dryRun?: boolean }): Promise<void> {
  const { planTakeOverStore, takeOverStore } = await import('../../daemon/store/catch-up.js');
  const plan = await planTakeOverStore(store);
  if (!plan) return report(flags, { behind: false }, `${store} is not behind its archive. Nothing was changed.`);
  if (!flags.dryRun) await confirm(flags, () => [...costOf(plan), '`varve catch-up` would keep the changes of both.']);
  const outcome = flags.dryRun ? plan : await takeOverStore(store);
  const { droppedThrough = null, abandoned } = outcome;
  report(
    flags,
    { behind: true, dropped_through: droppedThrough, abandoned, lost: outcome.lost.map(toText) },
    flags.dryRun ? 'Taking over would do this, and nothing was changed.' : `${store} is now the archive's writer.`,
    ...costOf(outcome),
  );
}

export function addDescentCommands(program: Command): void {
  const planning = (command: Command): Command =>
    reporting(command.option('--dry-run', 'say what would happen, and stop'));
  planning(
    withMissingOptions(
      define(
        program,
        'catch-up <store>',
        'bring an old or cloned store up to its archive, and keep its own changes',
        'varve catch-up /srv/varve',
      ),
    ),
  ).action(catchUp);
  confirming(
    planning(
      define(
        program,
        'take-over <store>',
        "make an old or cloned store the writer, and give up the archive's newer changes",
        'varve take-over /srv/varve --dry-run',
      ),
    ),
  ).action(takeOver);
}
