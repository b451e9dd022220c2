// mount(8) looks for helpers only in /sbin and its subfolders, which a test must not change for the whole machine.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { isRunning, run, type Store, succeed, until } from './mount.js';
import { strictly } from './shell.js';

const PRELUDE = `cd "$HOME_DIRECTORY"
  # Copies of other tests' mounts would keep their daemons from ending. They come and go meanwhile.
  if others=$(findmnt -nlo TARGET -t fuse.varve); then
    while read -r other; do umount -cl "$other" 2> /dev/null || continue; done <<< "$others"
  fi
  if [ -n "$HELPER" ]; then
    mkdir sbin; ln -s "$HELPER" sbin/mount.fuse.varve
    mount --bind sbin /sbin
  fi`;

/** Runs a bash script as root in the store's parent directory, with mounts of its own and `helper` in /sbin. */
export function inMountNamespace(
  { home, store, mnt }: Pick<Store, 'home' | 'store' | 'mnt'>,
  script: string,
  helper = '',
) {
  // For anyone but root, the namespace comes with a user namespace in which they are root.
  const flags = process.getuid!() === 0 ? ['--mount'] : ['--mount', '--map-root-user'];
  onTestFinished(async () => {
    const pid = Number(await readFile(join(store, 'lock'), 'utf8').catch(() => ''));
    if (pid && isRunning(pid)) process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid));
  });
  const env = { HOME_DIRECTORY: home, STORE: store, MNT: mnt, HELPER: helper, LC_ALL: 'C' };
  return succeed(run('unshare', [...flags, 'bash', ...strictly(`${PRELUDE}\n${script}`)], { env }));
}
