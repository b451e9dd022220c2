// What `stat` shows for a node.
import { createHash } from 'node:crypto';
import type { FileSystem } from '../file-system.js';
import { isDirectory, ROOT_INO, S_IFDIR, S_IFLNK, timespecOf, type Inode } from '../inode.js';
import type { Folder, Shortcut, Stat } from '../node.js';
import { requireInode, type Tree } from '../tree.js';

/** Inode numbers outside the present are at least this, so that no program takes the two for the same file. */
export const ALIAS_BASE = 2 ** 52;

/** Spreads a time over the range of aliases. */
function scatter(timeUs: number): number {
  const low = Math.imul((timeUs % 2 ** 32) ^ Math.floor(timeUs / 2 ** 32), 0x9e3779b1) >>> 0;
  const high = Math.imul(low ^ (low >>> 15) ^ Math.floor(timeUs / 2 ** 32), 0x85ebca6b) >>> 12;
  return high * 2 ** 32 + low;
}

/**
 * A past file is numbered by its version, so it is the same file in all instants that show it unchanged. A directory
 * is numbered by the instant, because what lies below it may differ.
 */
function numberOf(tree: Tree, inode: Inode): number {
  if (tree.kind === 'present' || tree.kind === 'following') return inode.ino;
  const identity = tree.kind === 'transaction' ? -tree.timeUs : isDirectory(inode) ? tree.timeUs : inode.bornUs;
  return ALIAS_BASE + ((scatter(identity) + inode.ino) % ALIAS_BASE);
}

export function statInode(fs: FileSystem, tree: Tree, ino: number): Stat {
  const stored = requireInode(tree.view, ino);
  const inode = 'editor' in tree ? fs.writes.overlay(tree.editor, stored) : stored;
  const { mode, nlink, uid, gid, rdev, size, mtime, ctime } = inode;
  const blocks = isDirectory(inode) ? 8 : 8 * Math.ceil(fs.reservations.allocatedBytes(tree, inode) / 4096);
  const atime = tree.kind === 'present' ? fs.accessTimes.shown(inode) : inode.atime;
  const { createdUs } = inode;
  return { ino: numberOf(tree, inode), mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime, createdUs };
}

export function statMadeUp(fs: FileSystem, node: Folder | Shortcut): Stat {
  const { uid, gid } = requireInode(fs.present.view, ROOT_INO);
  const time = timespecOf(fs.timeline.wallUs(fs.tables.counters.createdUs));
  const ino = ALIAS_BASE + createHash('sha256').update(node.key).digest().readUIntLE(0, 6);
  const [mode, size] = node.kind === 'folder' ? [S_IFDIR | 0o555, 0] : [S_IFLNK | 0o777, node.target.length];
  // A link count of 1 tells `find` that it cannot count the subdirectories from it.
  return {
    ino,
    mode,
    nlink: 1,
    uid,
    gid,
    rdev: 0,
    size,
    blocks: 0,
    atime: time,
    mtime: time,
    ctime: time,
    createdUs: 0,
  };
}

/** `ioBytes` is the buffer size that programs should use, where the driver's usual one will not do. */
export type HintedStat = Stat & { readonly ioBytes?: number };

const HINTED_BYTES = { least: 16 * 1024, most: 64 * 1024 };

/** A program that fills its buffer to get a file's first bytes, as Python does, then stays within the head. */
export function withinHead(stat: Stat, keepHeadBytes = 0): HintedStat {
  if (keepHeadBytes < HINTED_BYTES.least || keepHeadBytes >= 2 * HINTED_BYTES.most) return stat;
  return { ...stat, ioBytes: 2 ** Math.floor(Math.log2(keepHeadBytes)) };
}
