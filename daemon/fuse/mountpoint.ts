// Checking, clearing and unmounting a mount point. Anything that might send the daemon a request runs as a child.
import { execFile, spawn } from 'node:child_process';
import { accessSync, constants, opendirSync, readlinkSync, realpathSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, Failure, messageOf, UsageError } from '../../base/errors.js';
import { ownUid } from '../../base/own-ids.js';
import { fromText, toBuffer, type Bytes } from '../../base/text/names.js';
import { FILE_SYSTEM_TYPE, mountAt, storeOf } from './mount-table.js';

const run = promisify(execFile);
const FLUSH_MS = 10_000;
const STAT_MS = 1000;
const MOST_LINKS = 40;

export function requireFuseDevice(): void {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK);
  } catch (error) {
    throw new Failure(
      codeOf(error) === 'ENOENT'
        ? '/dev/fuse does not exist. Run `modprobe fuse`, or give the container that device.'
        : 'This user may not open /dev/fuse. Run as root, or `chmod 666 /dev/fuse`.',
    );
  }
}

/** The canonical path. It does not look inside, so it works on a dead mount. */
export function resolveMountpoint(path: string): string {
  let found = resolve(path);
  try {
    for (let links = 0; links < MOST_LINKS; links++) {
      found = join(realpathSync.native(dirname(found)), basename(found));
      if (mountAt(found)) break;
      found = resolve(dirname(found), readlinkSync(found));
    }
  } catch (error) {
    if (codeOf(error) === 'ENOENT') throw new UsageError(`The mount point ${path} does not exist. Make it with mkdir.`);
    if (codeOf(error) !== 'EINVAL') throw new UsageError(`Cannot use ${path} as a mount point: ${messageOf(error)}`);
  }
  return found;
}

/** With `lazy` it detaches even a busy mount. */
export async function unmount(mountpoint: string, lazy: boolean): Promise<void> {
  const [program, ...flags] =
    ownUid() === 0 ? ['umount', '-c', '-i', ...(lazy ? ['-l'] : [])] : ['fusermount3', lazy ? '-uz' : '-u'];
  try {
    await run(program, [...flags, '--', mountpoint], { cwd: '/', env: { ...process.env, LC_ALL: 'C' } });
  } catch (error) {
    if (mountAt(mountpoint)?.type !== FILE_SYSTEM_TYPE) return;
    const said = (error as { stderr?: string }).stderr?.trim() || messageOf(error);
    if (!/busy/.test(said)) throw new Failure(`Cannot unmount ${mountpoint}: ${said}`);
    throw new Failure(
      `${mountpoint} is busy: a program has a file or its working directory there. End it, or use --force.`,
    );
  }
}

/** Has the kernel hand over the mapped pages that it has not written yet, as far as that can be done soon. */
export async function flushMapped(mountpoint: string): Promise<void> {
  await run('sync', ['-f', '--', mountpoint], { cwd: '/', timeout: FLUSH_MS, killSignal: 'SIGKILL' }).catch(
    () => undefined,
  );
}

/** Has a child look at files of the mount. It resolves soon, whatever becomes of the child. */
export function statFromOutside(mountpoint: string, paths: readonly Bytes[]): Promise<void> {
  return new Promise((resolve) => {
    const child = spawn('xargs', ['-0', 'stat', '-c', '%s'], { cwd: '/', stdio: ['pipe', 'ignore', 'ignore'] });
    const timer = setTimeout(resolve, STAT_MS);
    const end = (): void => {
      clearTimeout(timer);
      resolve();
    };
    child.on('error', end).on('exit', end);
    child.stdin.on('error', end).end(toBuffer(paths.map((path) => `${fromText(mountpoint)}/${path}\0`).join('')));
  });
}

/** Detaches what a daemon that was killed left at the mount point. Returns whether there was any. */
export async function clearDeadMount(mountpoint: string): Promise<boolean> {
  if (mountAt(mountpoint)?.type !== FILE_SYSTEM_TYPE) return false;
  const cause = await statfs(mountpoint).then(() => undefined, codeOf);
  if (cause !== 'ENOTCONN' && cause !== 'ECONNABORTED') return false;
  await unmount(mountpoint, true);
  await clearDeadMount(mountpoint);
  return true;
}

export function requireFree(mountpoint: string): void {
  const taken = mountAt(mountpoint);
  if (taken?.type.startsWith('fuse')) {
    const what = taken.type === FILE_SYSTEM_TYPE ? `the store ${storeOf(taken)}` : `a ${taken.type} file system`;
    throw new Failure(`The mount point ${mountpoint} is busy: ${what} is already mounted there.`);
  }
  let directory;
  try {
    directory = opendirSync(mountpoint);
  } catch (error) {
    const why = codeOf(error) === 'ENOTDIR' ? 'it is not a directory' : messageOf(error);
    throw new UsageError(`Cannot use ${mountpoint} as a mount point: ${why}.`);
  }
  const entry = directory.readSync();
  directory.closeSync();
  if (entry) throw new Failure(`The mount point ${mountpoint} is not empty, and mounting would hide its files.`);
}
