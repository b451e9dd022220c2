// The names of the files in a store's directory.
import { existsSync, realpathSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { codeOf, Failure, UsageError } from '../../base/errors.js';
import { FILE_SYSTEM_TYPE, mountAt, storeOf } from '../fuse/mount-table.js';

/** What a store directory holds. */
export const FILES = {
  config: 'varve.toml',
  rules: 'rules.toml',
  catalog: 'catalog.db',
  cache: 'cache',
  library: 'library',
  log: 'varve.log',
  lock: 'lock',
  /** The store that a running drill has rebuilt. */
  drill: 'drill',
  /** The recalls that wait for restores, one file each. */
  recalls: 'recalls',
  /** Closed to all but the owner, as it holds the control socket. */
  run: 'run',
} as const;

/** The canonical path of a store. Throws unless it is one. */
export function findStore(path: string): string {
  try {
    statSync(join(path, FILES.config));
    return realpathSync(path);
  } catch (error) {
    if (codeOf(error) === 'EACCES') throw new Failure(`The store ${path} is another user's. Run this as its owner.`);
    const mount = mountAt(resolve(path));
    if (mount?.type === FILE_SYSTEM_TYPE) {
      throw new UsageError(`${path} is not a Varve store, but a mount of one. Name the store, ${storeOf(mount)}.`);
    }
    const why = existsSync(path) ? `it has no ${FILES.config}` : 'it does not exist';
    throw new UsageError(
      `${path} is not a Varve store: ${why}. If the store was lost, \`varve rebuild\` brings it back from its archive. Make a new one with \`varve init\`.`,
    );
  }
}
