// A real store without a mount: the real SQLite, with the cache and the cartridges in memory.
import { constants, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import { Catalog } from '../../devices/catalog/catalog.js';
import { systemClock } from '../../base/clock.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { Robot } from '../../devices/robot/robot.js';
import { FileSystem, type FileSystemOptions } from './inside.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { splitPath } from '../../base/text/names.js';
import { Vfs } from '../../fs/vfs.js';
import { Scheduler } from '../../hsm/archive/drives/scheduler.js';
import { newIdentity, writeIdentity } from '../../hsm/identity.js';
import type { Found, Node } from '../../fs/node.js';

export const ROOT = { uid: 0, gid: 0, pid: process.pid };

/** Closed and removed when the test ends. */
export async function makeFileSystem(options: Partial<FileSystemOptions> = {}) {
  const home = mkdtempSync(join(tmpdir(), 'varve-'));
  const catalog = Catalog.create(join(home, 'catalog.db'), SCHEMA, { durable: false });
  writeIdentity(catalog, newIdentity());
  const clock = options.clock ?? systemClock;
  const shelf = new MemoryDirectory('library');
  await Robot.create(shelf, { preset: 'dms', tapes: 8, tapeBytes: 2 ** 26, pool: 'main' });
  const robot = await Robot.open(shelf, clock, { timeScale: 0 });
  const fs = new FileSystem({
    catalog,
    directory: new MemoryDirectory('cache'),
    devices: [{ library: robot, scheduler: new Scheduler(robot, { longestWaitSeconds: 3600, clock }) }],
    clock,
    log: pino({ level: 'silent' }),
    limitBytes: 2 ** 26,
    segmentBytes: 2 ** 20,
    target: [['main']],
    compress: true,
    key: undefined,
    followerGraceMs: 0,
    replica: false,
    timeZone: 'UTC',
    readOnly: false,
    ...options,
  });
  fs.start();
  onTestFinished(async () => {
    await fs.close();
    catalog.close();
    rmSync(home, { recursive: true });
  });
  return { fs, robot, ...usersOf(fs) };
}

/** The means to work in a file system that is open. */
export function usersOf(fs: FileSystem) {
  const vfs = new Vfs(fs, false);

  const child = (dir: Node, name: string) => (vfs.lookup(dir, name, ROOT) as Found | undefined)?.node;
  const node = (path: string) => splitPath(path).reduce<Node>((dir, name) => child(dir, name)!, vfs.root);
  const mkdirs = (names: string[]) =>
    names.reduce<Node>(
      (dir, name) => child(dir, name) ?? vfs.make(dir, name, { mode: constants.S_IFDIR | 0o755 }, ROOT),
      vfs.root,
    );
  const write = async (path: string, data: Buffer | string) => {
    const names = splitPath(path);
    const name = names.pop()!;
    const dir = mkdirs(names);
    const old = child(dir, name);
    const flags = constants.O_WRONLY | constants.O_TRUNC;
    const handle = old ? vfs.open(old, flags, ROOT) : vfs.create(dir, name, 0o644, flags, ROOT);
    const bytes = Buffer.from(data);
    for (let at = 0; at < bytes.length; at += 2 ** 18) {
      await handle.write(at, bytes.subarray(at, at + 2 ** 18), { uid: 0, dropSetId: false });
    }
    handle.close();
  };
  const read = async (path: string) => {
    const handle = vfs.open(node(path), constants.O_RDONLY, ROOT);
    try {
      const bytes = Buffer.alloc(vfs.stat(handle.node).size);
      await handle.read(0, bytes);
      return bytes;
    } finally {
      handle.close();
    }
  };
  return { vfs, node, write, read };
}
