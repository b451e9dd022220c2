// The command for a store whose catalog is damaged, missing or older than its cache.
import { join } from 'node:path';
import type { Command } from 'commander';
import type { RepairFlags } from '../../daemon/store/repair.js';
import type { Reconstructed } from '../../fs/recovery/reconstruct.js';
import { toText } from '../../base/text/names.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, fail, report, warn } from '../output.js';
import { withMissingOptions } from './descent.js';

function lossesOf({ gap, salvaged, lost }: Reconstructed): string[] {
  const found = [
    ...(salvaged?.files ? [`${count(salvaged.files, 'file')} that changed then`] : []),
    ...(salvaged?.pieces ? [`${count(salvaged.pieces, 'piece')} of data without a name`] : []),
  ];
  return [
    ...(gap ? [`The tree lacks the changes that this store made after ${gap.after}, up to ${gap.through}.`] : []),
    ...(salvaged?.directory ? [`${toText(salvaged.directory)}/ in the mount has ${found.join(', and ')}.`] : []),
    ...(salvaged?.incomplete ?? []).map((path) => `incomplete: ${toText(path)}`),
    ...lost.map((path) => `lost: ${toText(path)}`),
  ];
}

async function repair(store: string, flags: RepairFlags & Reporting): Promise<void> {
  const { repairStore } = await import('../../daemon/store/repair.js');
  const done = await repairStore(store, flags);
  if (!done) return report(flags, { damaged: false }, `The catalog of ${store} is sound. Nothing was changed.`);
  const { fault, correctedPages, ruinedPages, fromArchive } = done;
  const { gap, salvaged, replayed = 0, lost = [], problems = [] } = fromArchive ?? {};
  const oldCatalog = done.oldCatalog === undefined || flags.dryRun ? null : join(store, done.oldCatalog);
  const whole = !gap && lost.length === 0 && problems.length === 0;
  const means = fromArchive
    ? `the archive and ${count(replayed, 'later record')} of the store's own`
    : `its own files and the log, with ${count(correctedPages, 'page')} corrected`;
  report(
    flags,
    {
      damaged: true,
      fault,
      source: fromArchive ? 'archive' : 'catalog',
      corrected_pages: correctedPages,
      ruined_pages: ruinedPages,
      replayed_records: replayed,
      gap: gap ?? null,
      salvaged_in: salvaged?.directory === undefined ? null : toText(salvaged.directory),
      incomplete: (salvaged?.incomplete ?? []).map(toText),
      lost: lost.map(toText),
      problems,
      old_catalog: oldCatalog,
    },
    `The catalog of ${store} ${flags.dryRun ? 'is' : 'was'} damaged: ${fault}.`,
    flags.dryRun
      ? `A repair would make it anew from ${means}. Nothing was changed.`
      : `It was made anew from ${means}.`,
    ...(whole ? [flags.dryRun ? 'No change would be lost.' : 'No change was lost.'] : []),
    ...(fromArchive ? lossesOf(fromArchive) : []),
    ...(oldCatalog ? [`The old catalog is ${oldCatalog}. Delete it when you are done.`] : []),
  );
  for (const problem of problems) warn(problem);
  if (!whole && !flags.dryRun)
    fail('Not everything could be brought back. The store can be mounted, and has all else.');
}

export function addRepairCommand(program: Command): void {
  const description = 'mend a damaged, missing or old catalog from the log and the archive';
  reporting(
    withMissingOptions(define(program, 'repair <store>', description, 'varve repair /srv/varve --dry-run')).option(
      '--dry-run',
      'say what would happen, and stop',
    ),
  ).action(repair);
}
