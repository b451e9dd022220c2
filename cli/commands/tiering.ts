// The commands that move files between the cache and the archive, and show where they are.
import { join } from 'node:path';
import type { Command } from 'commander';
import { itemAt } from '../../base/assert.js';
import { locate } from '../../daemon/control/locate.js';
import type { StateRow } from '../../daemon/methods/tiering.js';
import { withUserNames, type RequestRow } from '../../daemon/status/queue.js';
import { toText } from '../../base/text/names.js';
import { formatDuration, formatSize, parseSize } from '../../base/text/units.js';
import type { MoveAction, MoveReport } from '../../fs/tiering/move.js';
import type { Refusal } from '../../fs/tiering/selection.js';
import { define, repeated, reporting, value, waiting, whole, type Reporting, type Waiting } from '../define.js';
import { addCharges, followJob, reportPlan, reportRunning, type Plan } from '../follow-job.js';
import { count, fail, Listing, printJson, printRows, report, say, warn } from '../output.js';
import { asTyped, groupPaths, takingPaths, type PathGroup, type PathOptions } from '../path-list.js';

interface MoveFlags extends Waiting, PathOptions {
  readonly range?: [number, number];
  readonly inOrder?: boolean;
  readonly pool?: string[];
  readonly copies?: number;
}

const MOVES: Readonly<Record<MoveAction, readonly [description: string, done: string, example: string]>> = {
  archive: ['copy files to the archive, keeping them on disk', 'Archived', '/mnt/data/projects'],
  release: ['drop the disk copy of archived files', 'Released', '/mnt/data/film.mov --range 1GiB-'],
  migrate: ['archive files, then release them', 'Migrated', '/mnt/data/projects/2019'],
  recall: ['bring files back to disk, in tape order', 'Recalled', '/mnt/data/projects/2019 --dry-run'],
  pin: ['bring files to disk and keep them there', 'Pinned', '/mnt/data/index.db'],
  unpin: ['let pinned files leave the disk again', 'Unpinned', '/mnt/data/index.db'],
};

const range = value((text): [number, number] => {
  const [, from, to] = /^([^-]*)-([^-]*)$/.exec(text) ?? [];
  if (from === undefined) throw new Error('Write it like 0-100MiB, or 1GiB- for the rest of the file.');
  const [start, end] = [from ? parseSize(from) : 0, to ? parseSize(to) : Number.MAX_SAFE_INTEGER];
  if (start >= end) throw new Error('Its end must lie after its start.');
  return [start, end];
});

function reportFailures(
  { mountpoint }: PathGroup,
  failures: readonly Refusal[],
  failed = failures.length,
): { path: string; error: string }[] {
  const named = failures.map(({ path, error }) => ({ path: join(mountpoint, toText(path)), error }));
  for (const { path, error } of named) fail(`${path}: ${error}`);
  if (failed > failures.length) fail(`${count(failed - failures.length, 'more file')} failed.`);
  return named;
}

async function state(named: string[], options: Reporting & PathOptions): Promise<void> {
  const listing = new Listing<Omit<StateRow, 'origin'>>(options, {
    STATE: (row) => row.state + (row.pinned ? ',pinned' : ''),
    SIZE: (row) => formatSize(row.size_bytes),
    ONLINE: (row) => formatSize(row.online_bytes),
    COPIES: (row) => row.copies,
    TAPES: (row) =>
      row.tapes.map((tape) => (row.offline_tapes.includes(tape) ? `${tape}(exported)` : tape)).join() || '-',
    PATH: (row) => row.path,
  });
  for (const group of await groupPaths(named, options)) {
    const { client, paths, typed } = group;
    const onEvent = (rows: StateRow[]): Promise<void> =>
      listing.add(
        rows.map(({ origin, ...row }) => ({
          ...row,
          path: asTyped(itemAt(typed, origin), itemAt(paths, origin), row.path),
        })),
      );
    reportFailures(group, (await client.call('state', { paths }, { onEvent })).failures);
  }
  listing.end();
}

async function move(action: MoveAction, named: string[], flags: MoveFlags): Promise<void> {
  const groups = await groupPaths(named, flags);
  const total = { files: 0, bytes: 0, kept: 0, failures: [] as unknown[], tapes: [] as string[], seconds: 0 };
  const add = (group: PathGroup, { files, bytes, kept, failures, failed }: MoveReport): void => {
    Object.assign(total, { files: total.files + files, bytes: total.bytes + bytes, kept: total.kept + kept });
    total.failures.push(...reportFailures(group, failures, failed));
  };
  let charges: Plan['charges'];
  let running: number | undefined;
  for (const group of groups) {
    const { client, paths } = group;
    const params = {
      action,
      paths,
      range: flags.range,
      inOrder: flags.inOrder,
      pools: flags.pool,
      copies: flags.copies,
    };
    if (flags.dryRun) {
      const plan = await client.call('planMove', params);
      add(group, plan);
      total.tapes.push(...plan.tapes);
      total.seconds = Math.max(total.seconds, plan.seconds);
      charges = addCharges(charges, plan.charges);
    } else {
      const { job, result } = await followJob(
        (options) => client.call('move', { ...params, wait: flags.wait }, options),
        (id) => client.call('cancel', { job: id }),
      );
      if (result) add(group, result);
      else running = job;
    }
  }
  const { files, bytes, kept, failures } = total;
  if (flags.dryRun) reportPlan(flags, action, { ...total, charges });
  else if (running !== undefined) reportRunning(flags, running);
  else if (files > 0 || flags.json || !process.exitCode) {
    report(
      flags,
      { action, files, bytes, kept, failures },
      `${MOVES[action][1]} ${count(files, 'file')}, ${formatSize(bytes)}.`,
    );
  }
  if (kept > 0) warn(`Left on disk, being pinned or changed meanwhile: ${count(kept, 'file')}.`);
}

async function sync(mnt: string, flags: Waiting): Promise<void> {
  const { client } = locate(mnt);
  if (flags.dryRun) return reportPlan(flags, 'archive', await client.call('planSync', {}));
  const { job, result } = await followJob((options) => client.call('sync', { wait: flags.wait }, options));
  if (!result) return reportRunning(flags, job);
  const { lost_files: lost, under_copied_bytes: short, repaired_segments: repaired, problems } = result;
  report(
    flags,
    result,
    `Archived through ${result.archived_through}${lost > 0 ? `, but for the lost data of ${count(lost, 'file')}` : ''}.`,
    ...(repaired > 0 ? [`Made the missing copies of ${count(repaired, 'segment')}.`] : []),
  );
  for (const problem of problems) fail(problem);
  if (short > 0) warn(`Copies are still lacking for ${formatSize(short)}. See \`varve status\`.`);
}

/** A recall can wait for thousands. */
function restoresByTape(
  restores: readonly RequestRow[],
): { tape: string; objects: number; waited: number; expected: number }[] {
  const rows = new Map<string, ReturnType<typeof restoresByTape>[number]>();
  for (const { tape, waited_seconds: waited, expected_seconds: expected = 0 } of restores) {
    const row = rows.get(tape) ?? { objects: 0, waited, expected };
    const longest = { waited: Math.max(row.waited, waited), expected: Math.max(row.expected, expected) };
    rows.set(tape, { tape, objects: row.objects + 1, ...longest });
  }
  return [...rows.values()];
}

function usersOf(requests: readonly RequestRow[]): string {
  return [...new Set(requests.flatMap(({ askers }) => askers.map(({ user, uid }) => user ?? uid)))].join() || '-';
}

async function queue(mnt: string, options: Reporting): Promise<void> {
  const answer = await locate(mnt).client.call('queue', {});
  const { jobs, needs, requests: nameless } = answer;
  const requests = await withUserNames(nameless);
  if (options.json) return printJson({ jobs, requests, needs });
  for (const { message } of needs) say(message);
  if (jobs.length === 0 && 'ownJobsOnly' in answer) {
    return say('You have no jobs. Only the admin can see the reads that wait for the archive.');
  }
  if (jobs.length + requests.length === 0) return say('Nothing is running or waiting.');
  await printRows(options, jobs, {
    JOB: (job) => job.id,
    ACTION: (job) => job.action,
    DONE: (job) => `${formatSize(job.done_bytes)} of ${formatSize(job.total_bytes)}`,
    STARTED: (job) => job.started,
    WHAT: (job) => job.subject,
  });
  const restores = requests.filter(({ kind }) => kind === 'restore');
  await printRows(
    options,
    requests.filter(({ kind }) => kind !== 'restore'),
    {
      TAPE: (request) => request.tape,
      REQUEST: (request) => request.kind,
      POSITION: (request) => request.position ?? '-',
      WAITED: (request) => formatDuration(request.waited_seconds * 1000),
      STATE: (request) => (request.running ? 'running' : 'waiting'),
      USER: (request) => usersOf([request]),
      PROGRAM: ({ program }) => program ?? '-',
      FILE: ({ path }) => path ?? '-',
    },
  );
  await printRows(options, restoresByTape(restores), {
    TAPE: (row) => row.tape,
    RESTORES: (row) => row.objects,
    WAITED: (row) => formatDuration(row.waited * 1000),
    'EXPECTED WAIT': (row) => (row.expected > 0 ? `up to ${formatDuration(row.expected * 1000)}` : 'overdue'),
    USER: (row) => usersOf(restores.filter(({ tape }) => tape === row.tape)),
  });
}

export function addTieringCommands(program: Command): void {
  reporting(
    takingPaths(define(program, 'state [path...]', "show where files' data is", 'varve state /mnt/data/projects')),
  ).action(state);

  for (const [action, [description, , example]] of Object.entries(MOVES)) {
    const command = define(program, `${action} [path...]`, description, `varve ${action} ${example}`);
    if (action === 'release' || action === 'recall')
      command.option('--range <a-b>', 'only the bytes from A up to B of each file', range);
    if (action === 'recall') command.option('--in-order', 'stay ahead of a program that reads the files in this order');
    if (action === 'archive' || action === 'migrate') {
      command.option('--pool <name>', 'where to; repeat it for pools to fall back on', repeated);
      command.option('--copies <n>', "how many copies (default: the store's)", whole(1, 8));
    }
    waiting(takingPaths(command)).action((named: string[], flags: MoveFlags) =>
      move(action as MoveAction, named, flags),
    );
  }

  waiting(
    define(program, 'sync <mnt>', 'archive everything, history included, up to now', 'varve sync /mnt/data'),
  ).action(sync);
  reporting(define(program, 'queue <mnt>', 'list running and waiting work', 'varve queue /mnt/data')).action(queue);
  define(program, 'cancel <mnt>', 'stop a job', 'varve cancel /mnt/data 12')
    .argument('<job>', 'its number in `varve queue`', whole(1, Number.MAX_SAFE_INTEGER))
    .action(async (mnt: string, job: number) => void (await locate(mnt).client.call('cancel', { job })));
}
