// The commands that report on a mounted store.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { locate } from '../../daemon/control/locate.js';
import type { Status } from '../../daemon/status/status.js';
import { formatDuration, formatSize } from '../../base/text/units.js';
import { define, reporting, type Reporting } from '../define.js';
import { count, printJson, report, say } from '../output.js';

const WATCH_MS = 1000;
const BAR_CELLS = 20;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

function bar(share: number): string {
  return `[${'#'.repeat(Math.round(Math.min(1, share) * BAR_CELLS)).padEnd(BAR_CELLS, '.')}]`;
}

function throughput(now: Status, before: Status | undefined, seconds: number): string[] {
  const rate = (name: 'bytes_read' | 'bytes_written'): string =>
    `${formatSize(Math.max(0, now.library[name] - (before ?? now).library[name]) / seconds)}/s`;
  return [`Throughput      ${rate('bytes_read')} read, ${rate('bytes_written')} written`];
}

function describe(status: Status): string[] {
  const { cache, library, history, protection, lag_seconds: lag } = status;
  const drives = library.drives.map(({ working, loaded }) => (working ? (loaded ?? 'empty') : 'DEAD'));
  const retention =
    history.retention_seconds === null ? 'forever' : `for ${formatDuration(history.retention_seconds * 1000)}`;
  const unread = library.unread_cartridges > 0 ? `, ${library.unread_cartridges} not read yet` : '';
  const cost = history.bytes === null ? 'its size is being counted' : formatSize(history.bytes);
  return [
    ...(status.attention.length > 0
      ? status.attention.map((line) => `ATTENTION: ${line}`)
      : ['Nothing needs attention.']),
    protection.summary,
    '',
    `Mount           ${status.store} on ${status.mountpoint} (${status.driver}, pid ${status.pid}${status.read_only ? ', read-only' : ''})`,
    `Recovery point  ${status.archived_through ?? 'none yet'}; ${formatSize(cache.unarchived_bytes)} not archived`,
    `Proof           last verified ${protection.last_verified ?? 'never'}; last good drill ${protection.last_drill ?? 'never'}`,
    ...status.off_site.map(({ pool, exported, archived_through: through, age_seconds: age }) =>
      age === null
        ? `Off site        pool ${pool}, since ${exported}; it is not known to rebuild the store`
        : `Off site        pool ${pool}, ${formatDuration(age * 1000)} old: it rebuilds the store as of ${through}`,
    ),
    `Migrator        ${status.migrator.running ? 'running' : 'not running'}`,
    ...(lag === null ? [] : [`Follower lag    ${formatDuration(lag * 1000)}`]),
    `Cache           ${bar(cache.used_bytes / cache.limit_bytes)} ${formatSize(cache.used_bytes)} of ${formatSize(cache.limit_bytes)}`,
    `History         since ${history.oldest}, kept ${retention}; ${cost}; ${count(history.snapshots, 'snapshot')}`,
    `Archive         ${formatSize(library.used_bytes)} on ${count(library.cartridges, 'cartridge')}, ${library.blank_cartridges} blank${unread}`,
    ...(drives.length > 0 ? [`Drives          ${drives.join(', ')}${library.paused ? ' (paused)' : ''}`] : []),
    `Since mounting  ${count(library.loads, 'load')}, ${formatSize(library.bytes_read)} read, ` +
      `${formatSize(library.bytes_written)} written, ${formatDuration(library.simulated_seconds * 1000)} of device time`,
    `Queue           ${count(status.jobs.length, 'job')}, ${count(library.waiting, 'request')} for a drive`,
    ...status.jobs.map(
      (job) => `                ${bar(job.done_bytes / (job.total_bytes || 1))} ${job.action} ${job.subject}`,
    ),
  ];
}

async function status(mnt: string, options: Reporting & { watch?: boolean; check?: boolean }): Promise<void> {
  const { client } = locate(mnt);
  if (!options.watch) {
    const now = await client.call('status', {});
    report(options, now, ...describe(now));
    if (options.check && now.attention.length > 0) process.exitCode = 1;
    return;
  }
  process.once('SIGINT', () => process.exit(0));
  for (let before: Status | undefined, beforeMs = 0; ; await sleep(WATCH_MS)) {
    const now = await client.call('status', {});
    if (options.json) printJson(now, 0);
    else {
      if (process.stdout.isTTY) process.stdout.write(CLEAR_SCREEN);
      say(...describe(now), ...throughput(now, before, (performance.now() - beforeMs) / 1000), '');
    }
    [before, beforeMs] = [now, performance.now()];
  }
}

export function addStatusCommands(program: Command): void {
  reporting(
    define(
      program,
      'status <mnt>',
      'show what needs attention, what loss is survived, the cache and drives',
      'varve status /mnt/data --watch',
    )
      .option('--watch', 'show it again every second')
      .option('--check', 'exit 1 if anything needs attention'),
  ).action(status);
}
