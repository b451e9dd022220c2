// The operations in the form in which fuse-native's addon calls them. Its JavaScript wrappers lose too much.
import { constants } from 'node:fs';
import { Errno } from '../../../base/errors.js';
import { capacityOf } from '../../../fs/space/capacity.js';
import type { FileHandle } from '../../../fs/posix/file-handle.js';
import { S_IFDIR, S_IFLNK, type Timespec } from '../../../fs/inode.js';
import { LIMITS } from '../../../fs/limits.js';
import type { Node, Stat } from '../../../fs/node.js';
import type { AttributeChanges } from '../../../fs/posix/attributes.js';
import type { NewNode } from '../../../fs/posix/namespace.js';
import { ALIAS_BASE } from '../../../fs/posix/stat.js';
import { toBuffer } from '../../../base/text/names.js';
import type { Vfs } from '../../../fs/vfs.js';
import { PREFERRED_IO_BYTES } from '../driver.js';
import { Handles } from '../kernel/nodes.js';
import { bytesOf, nodeAt, OWNER, placeOf, textOf } from './paths.js';

/** A count or 0, and what else the addon wants for this operation. Nothing stands for a plain 0. */
export type Answer = readonly [result: number, ...extra: unknown[]] | void;
export type Operation = (...args: never[]) => Answer | Promise<Answer>;

const HIGH = 2 ** 32;
const UNCHANGED_ID = HIGH - 1;
const XATTR_CONDITIONS = [undefined, 'be-new', 'exist'] as const;

function halves(value: number): number[] {
  return [value % HIGH, Math.floor(value / HIGH)];
}

function statFields({ mode, uid, gid, size, nlink, ino, rdev, blocks, atime, mtime, ctime }: Stat): Uint32Array {
  const ms = ({ sec, nsec }: Timespec): number[] => halves(Math.max(0, sec * 1000 + Math.floor(nsec / 1e6)));
  const number = ino < ALIAS_BASE ? ino : 2 ** 31 + (ino % 2 ** 31);
  const fields = [mode, uid, gid, ...halves(size), 0, nlink, number, rdev, PREFERRED_IO_BYTES, ...halves(blocks)];
  return Uint32Array.from([...fields, ...ms(atime), ...ms(mtime), ...ms(ctime)]);
}

function timespecOfMs(ms: number): Timespec {
  const sec = Math.floor(ms / 1000);
  return { sec, nsec: (ms - sec * 1000) * 1e6 };
}

/** With no room the caller is asking for the size. */
function fill(into: Buffer, value: Buffer): Answer {
  if (into.length > 0 && value.copy(into) < value.length) throw new Errno('ERANGE');
  return [value.length];
}

export function operationsOn(vfs: Vfs): { operations: Record<string, Operation>; closeAll: () => void } {
  const files = new Handles<FileHandle>();
  const at = (path: string): Promise<Node> => nodeAt(vfs, path);
  const change = async (path: string, changes: AttributeChanges): Promise<void> =>
    vfs.setAttributes(await at(path), changes, OWNER);
  const make = async (path: string, what: NewNode): Promise<void> =>
    void vfs.make(...(await placeOf(vfs, path)), what, OWNER);

  const operations = {
    getattr: async (path: string) => [0, statFields(vfs.stat(await at(path)))],
    fgetattr: (_: string, fd: number) => [0, statFields(vfs.stat(files.require(fd).node))],
    statfs() {
      const { totalBytes, freeBytes, usedInodes, freeInodes } = capacityOf(vfs.fs);
      // The counts have 32 bits.
      const block = 2 ** Math.max(12, Math.ceil(Math.log2(totalBytes + 1)) - 31);
      const blocks = [totalBytes / block, freeBytes / block, freeBytes / block];
      const inodes = [usedInodes + freeInodes, freeInodes, freeInodes];
      return [0, Uint32Array.from([block, block, ...blocks, ...inodes, 0, 0, LIMITS.nameBytes])];
    },
    async readdir(path: string) {
      const dir = await at(path);
      const stream = await vfs.openDirectory(dir, OWNER);
      const entries = [
        { name: '.', node: dir },
        { name: '..', node: vfs.parentOf(dir) },
      ];
      for (let entry = stream.at(0); entry; entry = stream.at(entries.length - 2)) entries.push(entry);
      return [0, entries.map(({ name }) => textOf(name)), entries.map(({ node }) => statFields(vfs.stat(node)))];
    },
    readlink: async (path: string) => [0, textOf(vfs.readlink(await at(path)))],
    chmod: (path: string, mode: number) => change(path, { mode }),
    chown: (path: string, uid: number, gid: number) =>
      change(path, { uid: uid === UNCHANGED_ID ? undefined : uid, gid: gid === UNCHANGED_ID ? undefined : gid }),
    utimens: (path: string, atimeMs: number, mtimeMs: number) =>
      change(path, { atime: timespecOfMs(atimeMs), mtime: timespecOfMs(mtimeMs) }),
    truncate: (path: string, low: number, high: number) => change(path, { size: low + high * HIGH }),
    ftruncate: (_: string, fd: number, low: number, high: number) =>
      vfs.setAttributes(files.require(fd).node, { size: low + high * HIGH }, OWNER),
    mknod: (path: string, mode: number, rdev: number) => make(path, { mode, rdev }),
    mkdir: (path: string, mode: number) => make(path, { mode: S_IFDIR | (mode & 0o7777) }),
    symlink: (target: string, path: string) => make(path, { mode: S_IFLNK | 0o777, target: bytesOf(target) }),
    link: async (from: string, to: string) => vfs.link(await at(from), ...(await placeOf(vfs, to)), OWNER),
    unlink: async (path: string) => vfs.remove(...(await placeOf(vfs, path)), false, OWNER),
    rmdir: async (path: string) => vfs.remove(...(await placeOf(vfs, path)), true, OWNER),
    rename: async (from: string, to: string) =>
      vfs.rename(...(await placeOf(vfs, from)), ...(await placeOf(vfs, to)), 'replace', OWNER),
    open: async (path: string, flags: number) => [0, files.add(vfs.open(await at(path), flags, OWNER))],
    create: async (path: string, mode: number) => [
      0,
      files.add(vfs.create(...(await placeOf(vfs, path)), mode, constants.O_RDWR, OWNER)),
    ],
    read: async (_: string, fd: number, into: Buffer, _length: number, low: number, high: number) => [
      await files.require(fd).read(low + high * HIGH, into),
    ],
    write: async (_: string, fd: number, data: Buffer, _length: number, low: number, high: number) => [
      await files.require(fd).write(low + high * HIGH, Buffer.from(data), { uid: OWNER.uid, dropSetId: false }),
    ],
    fsync: (_: string, _dataOnly: number, fd: number) => vfs.fsync(files.require(fd), false),
    fsyncdir: () => vfs.fsync(undefined, false),
    release(_: string, fd: number) {
      const handle = files.require(fd);
      files.delete(fd);
      handle.close();
    },
    async getxattr(path: string, name: string, into: Buffer) {
      const value = vfs.getXattr(await at(path), bytesOf(name), OWNER);
      if (!value) throw new Errno('ENODATA');
      return fill(into, value);
    },
    listxattr: async (path: string, into: Buffer) =>
      fill(
        into,
        toBuffer(
          vfs
            .listXattrs(await at(path), OWNER)
            .map((name) => `${name}\0`)
            .join(''),
        ),
      ),
    setxattr: async (path: string, name: string, value: Buffer, _position: number, flags: number) =>
      vfs.setXattr(await at(path), { name: bytesOf(name), value, must: XATTR_CONDITIONS[flags] }, OWNER),
    removexattr: async (path: string, name: string) =>
      vfs.setXattr(await at(path), { name: bytesOf(name), value: null }, OWNER),
  } satisfies Record<string, Operation>;

  const closeAll = (): void => {
    for (const handle of files.values()) handle.close();
    files.clear();
  };
  return { operations, closeAll };
}
