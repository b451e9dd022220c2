// What a driver holds for a name: an inode of some tree, or something made up for a special path.
import type { Timespec } from './inode.js';
import type { Bytes } from '../base/text/names.js';
import type { Caller, Tree } from './tree.js';

export interface TreeNode {
  readonly kind: 'inode';
  readonly tree: Tree;
  readonly ino: number;
}

/** A read-only directory whose entries are worked out when they are asked for. */
export interface Folder {
  readonly kind: 'folder';
  /** Equal for two folders only if they are the same. */
  readonly key: string;
  lookup(name: Bytes, caller: Caller): Found | undefined | Promise<Found | undefined>;
  list(caller: Caller): Listed[] | Promise<Listed[]>;
}

/** A symbolic link in a folder. */
export interface Shortcut {
  readonly kind: 'shortcut';
  readonly key: string;
  readonly target: Bytes;
}

export type Node = TreeNode | Folder | Shortcut;

export interface Found {
  readonly node: Node;
  /** For how long the name is sure to lead here, for every caller, unless the driver is told otherwise. */
  readonly validSeconds: number;
}

export interface Listed {
  readonly name: Bytes;
  readonly node: Node;
}

export interface Stat {
  readonly ino: number;
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly rdev: number;
  readonly size: number;
  /** Of 512 bytes. Released data counts, so that no program takes it for a hole. */
  readonly blocks: number;
  readonly atime: Timespec;
  readonly mtime: Timespec;
  readonly ctime: Timespec;
  /** The instant of its birth, or 0 if that is not known. */
  readonly createdUs: number;
}

export const LONG_SECONDS = 86_400;

export function treeNode(tree: Tree, ino: number): TreeNode {
  return { kind: 'inode', tree, ino };
}

export function keyOf(node: Node): string {
  return node.kind === 'inode' ? `${node.tree.key} ${node.ino}` : node.key;
}
