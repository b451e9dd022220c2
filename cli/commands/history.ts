// The commands that show, name and restore the past.
import type { Command } from 'commander';
import { ownUid } from '../../base/own-ids.js';
import { locate } from '../../daemon/control/locate.js';
import { UsageError } from '../../base/errors.js';
import type { Difference } from '../../fs/history/diff.js';
import { fromText, toText, type Bytes } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, Listing, printRows, report, warn } from '../output.js';
import { userName } from '../users.js';
import { addPrune, addSnapshotDelete } from './prune.js';

interface ChangeRow {
  readonly change: string;
  readonly path: string;
  readonly from: string | undefined;
  readonly type: string;
}

function changeRow({ kind, path, from, type }: Difference): ChangeRow {
  return { change: kind, path: toText(path) || '.', from: from === undefined ? from : toText(from), type };
}

function describePath({ path, from, type }: ChangeRow): string {
  return `${from === undefined ? '' : `${from} -> `}${path}${type === 'directory' ? '/' : ''}`;
}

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
  const listing = new Listing<ChangeRow>(flags, { CHANGE: (row) => row.change, PATH: describePath });
  await client.call(
    'diff',
    { path, from: flags.from, to: flags.to },
    { onEvent: (found) => listing.add(found.map(changeRow)) },
  );
  listing.end();
}

async function restore(named: string, flags: Reporting & { at: string; to?: string; force?: boolean }): Promise<void> {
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
  const { files, bytes, unchanged, cutOff, undoAt: undo } = await client.call('restore', request);
  const equal = unchanged > 0 ? `, of which ${unchanged} needed no change` : '';
  report(
    flags,
    { files, bytes, unchanged, undo_at: undo },
    `Restored ${count(files, 'file')}, ${formatSize(bytes)}${equal}. The tree before this is at ${undo}.`,
  );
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
      .option('--force', 'replace what is there'),
  ).action(restore);
  addPrune(program);
}
