// Lock files that keep a second process out.
import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { lastError, sys } from '../../base/libc.js';

const LOCK_EX_NB = 2 | 4;

export interface Lock {
  release(): void;
}

/** Takes an exclusive lock that ends with this process, however it ends. Undefined if another holds it. */
export function tryLock(path: string): Lock | undefined {
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
  if (sys.flock(fd, LOCK_EX_NB) !== 0) {
    const error = lastError(`locking ${path}`);
    closeSync(fd);
    if (codeOf(error) === 'EAGAIN') return undefined;
    throw error;
  }
  try {
    ftruncateSync(fd, writeSync(fd, `${process.pid}\n`, 0));
  } catch (error) {
    // The process id only improves messages, so a full disk must not keep the lock from being taken.
    if (codeOf(error) !== 'ENOSPC') throw error;
  }
  return { release: () => closeSync(fd) };
}

/** The process that last took the lock. */
export function lockHolder(path: string): number | undefined {
  return Number.parseInt(readFileSync(path, 'utf8'), 10) || undefined;
}
