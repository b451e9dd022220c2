// The commands that show, name and restore the past.
import type { Command } from 'commander';
import { ownUid } from '../../base/own-ids.js';
import { locate } from '../../daemon/control/locate.js';
import type { UndeletedRow } from '../../daemon/methods/history.js';
import type { Client, ParamsOf } from '../../daemon/methods/index.js';
import { UsageError } from '../../base/errors.js';
import type { Difference } from '../../fs/history/diff.js';
import { display, fromText, toText, type Bytes } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, fail, Listing, printRows, report, warn, type Columns } from '../output.js';
import { userName } from '../users.js';
import { addPrune, addSnapshotDelete } from './prune.js';

interface ChangeRow {
  readonly change: string;
  readonly path: string;
  readonly from?: string | undefined;
  readonly type: string;
}

function changeRow({ kind, path, from, type }: Difference): ChangeRow {
  return { change: kind, path: toText(path) || '.', from: from === undefined ? from : toText(from), type };
}

function describePath({ path, from, type }: Omit<ChangeRow, 'change'>): string {
  return `${from === undefined ? '' : `${from} -> `}${path}${type === 'directory' ? '/' : ''}`;
}

const CHANGE_COLUMNS: Columns<ChangeRow> = { CHANGE: (row) => row.change, PATH: describePath };

function snapshotRow({ name, time }: { name: Bytes; time: string }): { name: string; time: string } {
  return { name: toText(name), time };
}

async function log(named: string, flags: Reporting & { since?: string; deleted?: boolean }): Promise<void> {
  const { client, path } = locate(named);
  const listing = new Listing<ChangeRow & { time: string; uid: number; user: string }>(flags, {
    TIME: (row) => row.time,
    USER: (row) => row.user,
    CHANGE: (row) => row.change,
    PATH: describePath,
  });
  const { prunedUntil } = await client.call(
    'log',
    { path, since: flags.since, deleted: flags.deleted },
    {
      onEvent: (changes) =>
        listing.add(
          changes.map((some) => ({
            time: some.time,
            ...changeRow(some),
            uid: some.uid,
            user: userName(some.uid),
          })),
        ),
    },
  );
  listing.end();
  if (prunedUntil) warn(`Changes before ${prunedUntil} have been pruned.`);
}

async function diff(named: string, flags: Reporting & { from: string; to?: string }): Promise<void> {
  const { client, path } = locate(named);
  const listing = new Listing(flags, CHANGE_COLUMNS);
  await client.call(
    'diff',
    { path, from: flags.from, to: flags.to },
    { onEvent: (found) => listing.add(found.map(changeRow)) },
  );
  listing.end();
}

interface RestoreFlags extends Reporting {
  readonly at: string;
  readonly to?: string;
  readonly force?: boolean;
  readonly dryRun?: boolean;
}

function amountRestored(
  { files, bytes, unchanged }: Record<'files' | 'bytes' | 'unchanged', number>,
  need: string,
): string {
  return `${count(files, 'file')}, ${formatSize(bytes)}${unchanged > 0 ? `, of which ${unchanged} ${need} no change` : ''}`;
}

const COMPARED_NAMES = 5000;

/** A version is named by its close, so restoring one undoes a `chmod` that followed it. Call it before the restore. */
async function regrantsBy(
  client: Client,
  { path, at, destination, force }: ParamsOf<'planRestore'>,
): Promise<string | undefined> {
  if (!force || destination !== path) return undefined;
  // What is wrong with the request is for the restore itself to say.
  const found = await client
    .call('stakes', { path, at, destination, mostNames: COMPARED_NAMES, limit: 1 })
    .catch(() => undefined);
  const [first] = found?.regrants ?? [];
  if (!found || !first) return undefined;
  const [now, then] = [first.now, first.then].map(({ mode, uid, gid }) => `${mode.toString(8)} ${uid}:${gid}`);
  const how = now === then ? 'its ACL' : `from ${now} to ${then}`;
  return `the mode, owner or ACL of ${count(found.regranted, 'name')}, such as ${display(first.path) || '.'} (${how}).`;
}

async function previewRestore(client: Client, request: ParamsOf<'planRestore'>, flags: Reporting): Promise<void> {
  const changes: ChangeRow[] = [];
  const onEvent = (found: Difference[]): unknown => changes.push(...found.map(changeRow));
  const { cutOff, ...amount } = await client.call('planRestore', request, { onEvent });
  if (!flags.json) await printRows(flags, changes, CHANGE_COLUMNS);
  report(flags, { ...amount, changes }, `Would restore ${amountRestored(amount, 'would need')}.`);
  const regrants = await regrantsBy(client, request);
  if (regrants) warn(`This would also change ${regrants}`);
  if (cutOff > 0) warn(`This would replace or remove ${count(cutOff, 'file')} that programs have open for writing.`);
}

async function undelete(named: string, flags: Reporting & { since?: string; dryRun?: boolean }): Promise<void> {
  const { client, path } = locate(named);
  const { since, dryRun } = flags;
  const paths: { path: string; type: string; size_bytes: number; deleted: string }[] = [];
  const onEvent = (rows: UndeletedRow[]): void => {
    for (const { path, type, sizeBytes, deletedAt } of rows) {
      paths.push({ path: toText(path), type, size_bytes: sizeBytes, deleted: deletedAt });
    }
  };
  const outcome = await client.call('undelete', { path, since, dryRun, uid: ownUid() }, { onEvent });
  const { earlier, scratch, taken, denied } = outcome;
  // What the admin brings back keeps its owner.
  const copied = 'copied' in outcome ? Number(outcome.copied) : 0;
  const directories = paths.filter(({ type }) => type === 'directory').length;
  const [files, bytes] = [paths.length - directories, paths.reduce((sum, row) => sum + row.size_bytes, 0)];
  if (dryRun && !flags.json) {
    await printRows(flags, paths, { DELETED: (row) => row.deleted, PATH: describePath });
  }
  const amount = `${count(files, 'file')}${directories > 0 ? ` and ${count(directories, 'directory', 'directories')}` : ''}`;
  const lines = [
    paths.length === 0
      ? `There is nothing ${denied > 0 ? 'that you may' : 'to'} bring back${since === undefined ? '' : ' from after that time'}.`
      : `${dryRun ? 'Would bring' : 'Brought'} back ${amount}, ${formatSize(bytes)}.`,
    copied > 0 &&
      `You ${dryRun ? 'would' : 'now'} own ${count(copied, 'name')} that belonged to another user. Only the admin's undelete keeps the owner.`,
    earlier > 0 &&
      `Left out: ${count(earlier, 'file')} deleted before the directory was. Undelete it once more for those.`,
    scratch > 0 && `Left out: ${count(scratch, 'temporary file')} of editors. Name one to bring it back.`,
  ];
  const result = { files, directories, bytes, earlier_files: earlier, temporary_files: scratch, denied, paths };
  report(flags, result, ...lines.filter((line) => line !== false));
  if (denied > 0) {
    fail(
      `Left out: ${count(denied, 'name')} that you may not read or put back, or that ${denied === 1 ? 'is' : 'are'} too large for a user. Ask the admin.`,
    );
  }
  if (taken > 0) fail(`Left out: ${count(taken, 'name')} that a program took or moved meanwhile. Run it again.`);
}

async function restore(named: string, flags: RestoreFlags): Promise<void> {
  const { client, path, store } = locate(named);
  const destination = locate(flags.to ?? named);
  if (destination.store !== store)
    throw new UsageError('--to must be in the same mount. Copy from .at/ to go elsewhere.');
  const request = {
    path,
    at: flags.at,
    destination: destination.path,
    force: flags.force === true,
    uid: ownUid(),
  };
  if (flags.dryRun) return previewRestore(client, request, flags);
  const regrants = await regrantsBy(client, request);
  const { cutOff, undoAt: undo, ...amount } = await client.call('restore', request);
  report(
    flags,
    { ...amount, undo_at: undo },
    `Restored ${amountRestored(amount, 'needed')}. The tree before this is at ${undo}.`,
  );
  if (regrants) warn(`This also changed ${regrants}`);
  if (cutOff > 0) {
    warn(
      `This replaced or removed ${count(cutOff, 'file')} that programs have open for writing. What they write there from now on is not kept, so restart them.`,
    );
  }
}

export function addHistoryCommands(program: Command): void {
  const snapshot = define(
    program,
    'snapshot',
    'named instants, under .snapshots/',
    'varve snapshot create /mnt/data before-upgrade',
  );
  reporting(
    define(
      snapshot,
      'create <mnt> <name>',
      'name an instant, and keep it',
      'varve snapshot create /mnt/data before-upgrade',
    ).option('--at <time>', 'a past instant (default: now)'),
  ).action(async (mnt: string, name: string, flags: Reporting & { at?: string }) => {
    const row = snapshotRow(await locate(mnt).client.call('snapshotCreate', { name: fromText(name), at: flags.at }));
    report(flags, row, `Made the snapshot ${row.name} of ${row.time}.`);
  });
  addSnapshotDelete(snapshot);
  reporting(define(snapshot, 'list <mnt>', 'list the snapshots', 'varve snapshot list /mnt/data')).action(
    async (mnt: string, flags: Reporting) => {
      const rows = (await locate(mnt).client.call('snapshotList', {})).map(snapshotRow);
      await printRows(flags, rows, { TIME: (row) => row.time, NAME: (row) => row.name });
    },
  );

  reporting(
    define(
      program,
      'log <path>',
      'list the changes at and below a path',
      'varve log /mnt/data/thesis --since yesterday',
    )
      .option('--since <time>', 'only those after a time or a snapshot')
      .option('--deleted', 'only what is gone'),
  ).action(log);
  reporting(
    define(program, 'diff <path>', 'list what differs between two instants', 'varve diff /mnt/data --from 2h-ago')
      .requiredOption('--from <time>', 'a time or a snapshot')
      .option('--to <time>', 'a time or a snapshot (default: now)'),
  ).action(diff);
  reporting(
    define(
      program,
      'restore <path>',
      'bring back a past file or tree, without copying data',
      'varve restore /mnt/data/thesis --at 10m-ago',
    )
      .requiredOption('--at <time>', 'a time or a snapshot')
      .option('--to <dest>', 'another path in the mount')
      .option('--force', 'replace what is there')
      .option('--dry-run', 'list what would change, and change nothing'),
  ).action(restore);
  reporting(
    define(
      program,
      'undelete <path>',
      'bring back a deleted file or tree, or all deleted below a directory',
      'varve undelete /mnt/data/thesis',
      'varve undelete /mnt/data/photos --since today --dry-run',
    )
      .option('--since <time>', 'what was deleted after a time or a snapshot')
      .option('--dry-run', 'list what would come back, and change nothing'),
  ).action(undelete);
  addPrune(program);
}
