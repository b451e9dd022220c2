// Fills a store that is not mounted with small files, through the calls that a driver makes. Ten million would take
// most of an hour through the kernel.
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { pino } from 'pino';
import { openStore, readConfig } from '../../daemon/store/open.js';
import type { Node } from '../../fs/node.js';
import { Vfs } from '../../fs/vfs.js';

export const DATA = randomBytes(512);
const ROOT = { uid: 0, gid: 0, pid: process.pid };
const PER_DIRECTORY = 1250;

/** A fifth of the files are in one directory, and the rest in directories of 1,000. */
export const pathOf = (index: number) =>
  `${index % 5 === 0 ? 'huge' : `d${Math.floor(index / PER_DIRECTORY)}`}/f${index}`;

export async function fill(store: string, files: number) {
  const opened = await openStore(store, readConfig(store), pino({ level: 'silent' }), false);
  opened.fs.start();
  const vfs = new Vfs(opened.fs, false);
  const directories = new Map<string, Node>();
  for (let index = 0; index < files; index++) {
    const path = pathOf(index);
    const parent = dirname(path);
    if (!directories.has(parent)) {
      directories.set(parent, vfs.make(vfs.root, parent, { mode: constants.S_IFDIR | 0o755 }, ROOT));
    }
    const handle = vfs.create(directories.get(parent)!, basename(path), 0o644, constants.O_WRONLY, ROOT);
    await handle.write(0, DATA, { uid: 0, dropSetId: false });
    handle.close();
    if (index % 100 === 0) await breathe();
  }
  await opened.fs.close();
  await opened.close();
}
