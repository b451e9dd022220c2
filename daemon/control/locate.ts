// From a path that a user typed to the daemon that serves it.
import { realpathSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { codeOf, Failure, messageOf, UsageError } from '../../base/errors.js';
import { escapeText, fromText, toBuffer, toText, type Bytes } from '../../base/text/names.js';
import { FILE_SYSTEM_TYPE, mountHolding, mountTable, storeOf, type MountEntry } from '../fuse/mount-table.js';
import type { Client } from '../methods/index.js';
import { clientOf } from './client.js';

export interface Located {
  readonly store: string;
  readonly mountpoint: string;
  /** Relative to the mount's root. It need not exist. */
  readonly path: Bytes;
  readonly client: Client;
}

const ABSENT = new Set(['ENOENT', 'ENOTDIR', 'ENOTCONN', 'ECONNABORTED', 'ESTALE']);

function canonical(path: Bytes): Bytes {
  try {
    return realpathSync.native(toBuffer(path), 'latin1');
  } catch (error) {
    if (!ABSENT.has(codeOf(error) ?? '') || dirname(path) === path) throw error;
    return join(canonical(dirname(path)), basename(path));
  }
}

/** A client can outlast its mount, and another store may be mounted in that place. */
function stillShowing(store: string, roots: readonly Bytes[]): Bytes[] {
  const table = mountTable();
  return roots.filter((root) => {
    const entry = mountHolding(table, root);
    return entry?.type === FILE_SYSTEM_TYPE && storeOf(entry) === store;
  });
}

/** Locates many paths at little cost. A symbolic link in a mount stands for itself; one outside is followed. */
export function locator(): (path: string) => Located {
  const table = mountTable();
  const directories = new Map<Bytes, Bytes>();
  const rootsOf = ({ device }: MountEntry): Bytes[] =>
    table
      .filter((some) => some.device === device && some.root === '/' && mountHolding(table, some.mountpoint) === some)
      .map(({ mountpoint }) => mountpoint);
  const inMount = (full: Bytes): Located | undefined => {
    const entry = mountHolding(table, full);
    if (entry?.type !== FILE_SYSTEM_TYPE) return undefined;
    const store = storeOf(entry);
    const path = join(entry.root, relative(entry.mountpoint, full)).slice(1);
    const roots = (): Bytes[] => stillShowing(store, rootsOf(entry));
    return { store, mountpoint: toText(entry.mountpoint), path, client: clientOf(store, roots) };
  };
  return (text) => {
    if (text === '' || text.includes('\0')) throw new UsageError('A path cannot be empty or hold a NUL byte.');
    const path = fromText(text);
    let found;
    try {
      const parent = dirname(path);
      const directory = directories.get(parent) ?? canonical(parent);
      directories.set(parent, directory);
      const unfollowed = path.endsWith('/') ? undefined : inMount(join(directory, basename(path)));
      found = unfollowed ?? inMount(canonical(path));
    } catch (error) {
      throw new Failure(
        `Cannot reach ${escapeText(text)}: ${codeOf(error) === 'EACCES' ? 'permission denied' : messageOf(error)}.`,
      );
    }
    if (!found)
      throw new Failure(`${escapeText(text)} is not in a Varve mount. Check the path, or run \`varve mount\`.`);
    return found;
  };
}

export function locate(path: string): Located {
  return locator()(path);
}
