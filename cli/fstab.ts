// Mounting on behalf of mount(8): its arguments, its options and its exit codes.
import { Command, CommanderError } from 'commander';
import { DRIVERS, isAccessTimeFlag, MOUNT_FLAGS, type DriverName, type MountFlag } from '../daemon/fuse/driver.js';
import { UsageError } from '../base/errors.js';
import { escapeText } from '../base/text/names.js';
import { reportError, say } from './output.js';
import { serveInBackground } from './serve.js';

export interface FstabOptions {
  readonly driver: DriverName;
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  readonly flags: readonly MountFlag[];
}

interface HelperFlags {
  readonly o?: string;
  readonly f?: boolean;
  readonly s?: boolean;
  readonly v?: boolean;
}

const EXIT = { usage: 1, failure: 32 };
const OPPOSITES: Readonly<Partial<Record<MountFlag, string>>> = {
  suid: 'nosuid',
  dev: 'nodev',
  noexec: 'exec',
  sync: 'async',
  noatime: 'atime',
  relatime: 'norelatime',
  strictatime: 'nostrictatime',
};
/** mount(8) takes `suid` and `dev` for the default, and leaves them out of what it hands to a helper. */
const SYNONYMS = new Map([
  ['allow_suid', 'suid'],
  ['allow_dev', 'dev'],
]);
const FOR_OTHER_PROGRAMS = /^(defaults|(no)?auto|nofail|_netdev|(no)?user|users|owner|group|(user|comment)=.*|x-.*)$/i;
const ALREADY_SO = /^(default_permissions|remount|(user_id|group_id|max_read)=\d+|(no)?(diratime|lazytime))$/;

function splitOptions(text: string): string[] {
  return text.match(/(?:[^,"]|"[^"]*"?)+/g) ?? [];
}

/** Of two options that contradict each other, the later counts. `sloppy` ignores those that are unknown. */
export function parseFstabOptions(text: string, sloppy = false): FstabOptions {
  const options = { driver: 'kernel' as DriverName, allowOther: false, readOnly: false };
  const flags = new Set<MountFlag>();
  for (const option of splitOptions(text).map((given) => SYNONYMS.get(given) ?? given)) {
    const flag = MOUNT_FLAGS.find((name) => option === name || option === OPPOSITES[name]);
    if (isAccessTimeFlag(option)) for (const other of flags) if (isAccessTimeFlag(other)) flags.delete(other);
    if (flag) flags[option === flag ? 'add' : 'delete'](flag);
    else if (option === 'ro' || option === 'rw') options.readOnly = option === 'ro';
    else if (option === 'allow_other') options.allowOther = true;
    else if (option.startsWith('driver=')) {
      const driver = DRIVERS.find((name) => option === `driver=${name}`);
      if (!driver) throw new UsageError(`${option} names no driver. The drivers are ${DRIVERS.join(' and ')}.`);
      options.driver = driver;
    } else if (!sloppy && !FOR_OTHER_PROGRAMS.test(option) && !ALREADY_SO.test(option)) {
      const known = ['ro', 'allow_other', ...SYNONYMS.keys(), 'driver=NAME', ...MOUNT_FLAGS].join(', ');
      throw new UsageError(`"${option}" is not a mount option of Varve. Its own are ${known}.`);
    }
  }
  return { ...options, flags: [...flags] };
}

/** Returns the exit code. Flags in `withheld` are not passed on, whatever the options say. */
export async function mountForSystem(args: readonly string[], withheld: readonly MountFlag[] = []): Promise<number> {
  const command = new Command('mount.fuse.varve')
    .description('Mounts a Varve store for mount(8) and fstab.')
    .arguments('<store> <mnt>')
    .option(
      '-o <options>',
      `ro, remount, allow_other, allow_suid, allow_dev, driver=NAME, ${MOUNT_FLAGS.join(', ')}, and those of fstab`,
    )
    .option('-f', 'check the options and mount nothing')
    .option('-s', 'ignore unknown options')
    .option('-v', 'say what was mounted')
    .option('-n', 'has no effect')
    .option('-t <type>', 'has no effect')
    .addHelpText('after', '\nExample:\n  mount -t fuse.varve -o allow_other /srv/varve /mnt/data')
    .configureOutput({ outputError: (text, write) => write(text.split('\n').map(escapeText).join('\n')) })
    .exitOverride()
    .action(async (store: string, mountpoint: string, { o = '', f, s, v }: HelperFlags) => {
      const options = parseFstabOptions(o, s);
      if (f) return;
      const given = splitOptions(o);
      const flags = options.flags.filter((flag) => !withheld.includes(flag) || given.includes(`allow_${flag}`));
      const { mountAgain, remount } = await import('./remount.js');
      if (given.includes('remount')) return remount(mountpoint, { ...options, flags }, given);
      const pid =
        (await mountAgain(store, mountpoint, { ...options, flags })) ??
        (await serveInBackground({ store, mountpoint, ...options, flags }));
      if (v) say(`Mounted ${store} on ${mountpoint}, served by process ${pid}.`);
    });
  try {
    await command.parseAsync(args, { from: 'user' });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode && EXIT.usage;
    return reportError(error) === 2 ? EXIT.usage : EXIT.failure;
  }
}
