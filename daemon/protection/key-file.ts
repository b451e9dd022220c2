// A mount keeps its key in memory, but the next mount and any rebuild have only the key file.
import { existsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import type { Service } from '../methods/method.js';
import { readKey } from '../store/libraries.js';

export interface KeyFileFault {
  readonly problem: string;
  /** False for a pipe or a device, which may well give the key to the next mount. */
  readonly certain: boolean;
}

/** Reads the key file again. Undefined if it holds the key in use, or if there is none. */
export function keyFileFault({ fs: { options }, config }: Service): KeyFileFault | undefined {
  const { key, catalog } = options;
  if (!key || config.archive.key_file === undefined) return undefined;
  const store = dirname(catalog.path);
  const path = resolve(store, config.archive.key_file);
  let finding: string;
  try {
    // Reading a pipe could block the daemon for good.
    const stats = existsSync(path) ? statSync(path) : undefined;
    if (stats && !stats.isFile() && !stats.isDirectory()) {
      return { problem: `The key file ${path} is not a regular file, so it cannot be read again.`, certain: false };
    }
    const found = readKey(store, config)?.id;
    if (found === key.id) return undefined;
    finding = `It holds key ${found}.`;
  } catch (error) {
    finding = messageOf(error);
  }
  const problem =
    `The key file ${path} no longer gives key ${key.id}, which encrypts the archive. ${finding} ` +
    'Put the right key back. If it is lost, copy the files out before you unmount: nothing can mount or rebuild ' +
    'this store without it.';
  return { problem, certain: true };
}
