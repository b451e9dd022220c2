// Gives a file its blocks before they are written.
import { closeSync, constants, openSync } from 'node:fs';
import { constants as system } from 'node:os';
import { lastErrno, sys } from '../../base/libc.js';
import { isFullDisk } from './volume.js';

const FALLOC_FL_KEEP_SIZE = 1;
const { ENOSPC, EDQUOT, EINTR } = system.errno;

/** `unable` stands for every cause but space: ZFS, ext3 and NFS before 4.2 cannot allocate ahead. */
export type Allocated = 'done' | 'full' | 'unable';

/** Allocates the first `bytes` of a file, making it if need be. With `keepSize` its readers see no change. */
export function allocate(path: string, bytes: number, keepSize: boolean): Allocated {
  let fd;
  try {
    fd = openSync(path, constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  } catch (error) {
    return isFullDisk(error) ? 'full' : 'unable';
  }
  try {
    while (sys.fallocate(fd, keepSize ? FALLOC_FL_KEEP_SIZE : 0, 0, bytes) !== 0) {
      const errno = lastErrno();
      if (errno !== EINTR) return errno === ENOSPC || errno === EDQUOT ? 'full' : 'unable';
    }
    return 'done';
  } finally {
    closeSync(fd);
  }
}
