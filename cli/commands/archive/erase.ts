// The command that makes a stranger's cartridge blank.
import type { Command } from 'commander';
import { locate } from '../../../daemon/control/locate.js';
import { confirm, confirming, type Confirming } from '../../confirm.js';
import { define, reporting, type Reporting } from '../../define.js';
import { report } from '../../output.js';

async function erase(mnt: string, label: string, flags: Reporting & Confirming & { dryRun?: boolean }): Promise<void> {
  const { client } = locate(mnt);
  const { stranger } = await client.call('planErase', { label });
  const result = { action: 'erase', dry_run: flags.dryRun ?? false, tape: label, held: stranger?.holds ?? null };
  if (!stranger) return report(flags, result, `Cartridge ${label} is blank already.`);
  if (flags.dryRun) return report(flags, result, `Would erase cartridge ${label}, which holds ${stranger.holds}.`);
  await confirm(flags, () => [`Cartridge ${label} holds ${stranger.holds}. All of it will be lost for good.`]);
  await client.call('erase', { label, stamp: stranger.stamp });
  report(flags, result, `Erased cartridge ${label}, which held ${stranger.holds}. It counts as blank now.`);
}

export function addEraseCommand(library: Command): void {
  confirming(
    reporting(
      define(
        library,
        'erase <mnt> <tape>',
        'make a real cartridge blank that another program or store has written',
        'varve library erase /mnt/data A00007L9 --dry-run',
      ).option('--dry-run', 'say what it holds, and change nothing'),
    ),
  ).action(erase);
}
