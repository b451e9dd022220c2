// The commands that mount and unmount a store.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Option, type Command } from 'commander';
import { Failure } from '../../base/errors.js';
import { DaemonGone } from '../../daemon/control/client.js';
import { locate } from '../../daemon/control/locate.js';
import { DRIVERS, MOUNT_FLAGS, type DriverName, type MountFlag } from '../../daemon/fuse/driver.js';
import { FILE_SYSTEM_TYPE, mountAt } from '../../daemon/fuse/mount-table.js';
import { clearDeadMount, unmount as detach } from '../../daemon/fuse/mountpoint.js';
import { atTerminal, confirm, confirming, type Confirming } from '../confirm.js';
import { define, reporting, value, type Reporting } from '../define.js';
import { report, warn } from '../output.js';
import { serve, serveInBackground } from '../serve.js';

interface MountFlags {
  readonly background?: boolean;
  readonly driver: DriverName;
  readonly allowOther?: boolean;
  readonly readOnly?: boolean;
  readonly options?: MountFlag[];
}

const FORGETS = 'Once that is applied, older history outside snapshots is forgotten for good, within seconds.';
const EXIT_WAIT = { tries: 2000, pauseMs: 5 };

const mountFlags = value((text) =>
  text.split(',').map((name) => {
    const flag = MOUNT_FLAGS.find((known) => known === name);
    if (!flag) throw new Error(`The options are ${MOUNT_FLAGS.join(', ')}.`);
    return flag;
  }),
);

async function mount(store: string, mountpoint: string, flags: MountFlags): Promise<void> {
  const { driver, allowOther = false, readOnly = false } = flags;
  const options = { store, mountpoint, driver, allowOther, readOnly, flags: flags.options ?? [] };
  await (flags.background ? serveInBackground(options) : serve({ ...options, logToFile: false }));
}

/** The first thread may end before the others, which hold the store's files until they do. */
function isRunning(pid: number): boolean {
  try {
    return !/^State:\s+Z[^]*^Threads:\s+1$/m.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  } catch {
    return false;
  }
}

export async function unmount(path: string, { force = false }: { force?: boolean }): Promise<void> {
  const { client, mountpoint } = locate(path);
  process.chdir('/');
  try {
    const { pid } = await client.call('unmount', { force });
    for (let tries = 0; tries < EXIT_WAIT.tries && isRunning(pid); tries++) await sleep(EXIT_WAIT.pauseMs);
  } catch (error) {
    if (!(error instanceof DaemonGone)) throw error;
    if (await clearDeadMount(mountpoint))
      return warn(`The daemon was not running. Cleared its dead mount at ${mountpoint}.`);
    if (mountAt(mountpoint)?.type !== FILE_SYSTEM_TYPE) throw error;
    // The socket lies in the store, so it goes with the store's disk.
    const cause = 'The daemon cannot be reached, as happens when the store has lost its directory.';
    if (!force) throw new Failure(`${cause} Copy out what you can, and then use --force.`);
    await detach(mountpoint, true);
    warn(`${cause} Detached ${mountpoint} without it.`);
  }
}

async function reload(mnt: string, flags: Reporting & Confirming & { dryRun?: boolean }): Promise<void> {
  const { client } = locate(mnt);
  if (!flags.dryRun && !flags.yes && atTerminal()) {
    // A file that is refused is refused again below, where `status` hears of it.
    const plan = await client.call('reload', { dryRun: true }).catch(() => undefined);
    const lines = plan?.shortens_history ?? [];
    if (lines.length > 0) await confirm(flags, () => [...lines, FORGETS]);
  }
  const result = await client.call('reload', { dryRun: flags.dryRun });
  const { applied, needs_mount: waiting } = result;
  report(
    flags,
    result,
    applied.length > 0
      ? `${flags.dryRun ? 'Would apply' : 'Applied'}: ${applied.join(', ')}.`
      : 'There is nothing to apply.',
    ...(result.shortens_history.length > 0 ? [...result.shortens_history, FORGETS] : []),
    ...(waiting.length > 0 ? [`These take effect at the next mount: ${waiting.join(', ')}.`] : []),
  );
}

export function addMountCommands(program: Command): void {
  define(
    program,
    'mount <store> <mnt>',
    'serve a store at a mount point',
    'varve mount /srv/varve /mnt/data --background',
  )
    .option('--background', 'return once the mount is usable, and log to STORE/varve.log')
    .addOption(new Option('--driver <name>', 'how to speak FUSE').choices(DRIVERS).default('kernel'))
    .option('--allow-other', 'let other users in, as far as permissions allow')
    .option('--read-only', 'refuse changes to the tree')
    .option('-o, --options <list>', `mount options: ${MOUNT_FLAGS.join(', ')}`, mountFlags)
    .action(mount);

  define(program, 'unmount <mnt>', 'flush, unmount, and wait for the daemon to end', 'varve unmount /mnt/data')
    .alias('umount')
    .option('--force', 'even if programs are using it; their next calls fail')
    .action(unmount);

  reporting(
    confirming(define(program, 'reload <mnt>', 'apply varve.toml to a running mount', 'varve reload /mnt/data')).option(
      '--dry-run',
      'check the file, and say what would be applied',
    ),
  ).action(reload);
}
