// Keeps a second migrator away from a store.
import { join } from 'node:path';
import { FILES } from '../daemon/store/layout.js';
import { Failure } from '../base/errors.js';
import { lockHolder, tryLock, type Lock } from '../devices/disk/lock.js';

/** It outlasts a restart of the daemon, and ends with this process however that ends. */
export function lockMigrator(store: string): Lock {
  const path = join(store, FILES.run, 'migrator.lock');
  const lock = tryLock(path);
  if (lock) return lock;
  const holder = lockHolder(path) ?? 'unknown';
  throw new Failure(`A migrator is already running on ${store} (process ${holder}). Stop it, or use --dry-run.`);
}
