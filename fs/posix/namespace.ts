// Changes to names. Each is one record. The kernel has checked the caller's permissions.
import { constants } from 'node:fs';
import { Errno } from '../../base/errors.js';
import { isDirectory, newInode, S_IFDIR, S_IFLNK, S_ISGID, timespecOf, typeOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, noteOp, type TreeOp } from '../ops.js';
import type { Link } from '../tables/entries.js';
import type { Bytes } from '../../base/text/names.js';
import { requireInode, type Caller, type Editor } from '../tree.js';
import type { View } from '../view.js';
import { ACCESS_ACL, decodeAcl, DEFAULT_ACL, encodeAcl, isExtended, permissionsOf, withPermissions } from './acl.js';
import { getXattr } from './attributes.js';

export interface NewNode {
  readonly mode: number;
  /** Applies unless the directory has a default ACL. */
  readonly umask?: number;
  readonly rdev?: number;
  readonly target?: Bytes;
}

export type RenameMode = 'replace' | 'no-replace' | 'exchange';

export interface Renaming {
  readonly mode: RenameMode;
  /** Leaves a character device 0:0 under the old name, by which an overlay hides a file of a lower layer. */
  readonly whiteout?: boolean;
}

export function checkName(name: Bytes): void {
  if (name.length > LIMITS.nameBytes) throw new Errno('ENAMETOOLONG');
  if (name === '' || name === '.' || name === '..' || name.includes('/') || name.includes('\0'))
    throw new Errno('EINVAL');
}

function liveDirectory(view: View, ino: number): Inode {
  const directory = requireInode(view, ino);
  if (!isDirectory(directory)) throw new Errno('ENOTDIR');
  if (directory.nlink === 0) throw new Errno('ENOENT');
  return directory;
}

function named(view: View, { dir, name }: Link): Inode | undefined {
  checkName(name);
  const entry = view.lookup(dir, name);
  return entry && requireInode(view, entry.ino);
}

/** A directory whose entries have changed, with `subdirectories` more of those. */
export function modified(directory: Inode, wallUs: number, subdirectories: number): TreeOp {
  const now = timespecOf(wallUs);
  return inodeOp({ ...directory, nlink: directory.nlink + subdirectories, mtime: now, ctime: now });
}

function relinked(inode: Inode, wallUs: number, links: number): TreeOp {
  const nlink = isDirectory(inode) && links < 0 ? 0 : inode.nlink + links;
  return inodeOp({ ...inode, nlink, ctime: timespecOf(wallUs) });
}

function assertRemovable(view: View, victim: Inode, asDirectory: boolean): void {
  if (isDirectory(victim) !== asDirectory) throw new Errno(asDirectory ? 'ENOTDIR' : 'EISDIR');
  if (asDirectory && view.list(victim.ino, '', 1).length > 0) throw new Errno('ENOTEMPTY');
}

/** The permissions of a new node: what was asked for, less the umask or within the directory's default ACL. */
function inheritance(view: View, parent: Inode, node: NewNode): { mode: number; acls: [Bytes, Buffer][] } {
  const template = typeOf(node) === S_IFLNK ? undefined : getXattr(view, parent, DEFAULT_ACL);
  if (!template) return { mode: node.mode & ~((node.umask ?? 0) & 0o777), acls: [] };
  const acl = decodeAcl(template);
  const mode = node.mode & (~0o777 | permissionsOf(acl));
  const acls: [Bytes, Buffer][] = isDirectory(node) ? [[DEFAULT_ACL, template]] : [];
  if (isExtended(acl)) acls.push([ACCESS_ACL, encodeAcl(withPermissions(acl, mode))]);
  return { mode, acls };
}

/** Without a name it makes a file that has no links yet, for O_TMPFILE. */
export function make(editor: Editor, dir: number, name: Bytes | undefined, node: NewNode, caller: Caller): number {
  const timeUs = editor.begin();
  const wallUs = editor.wallUs(timeUs);
  const parent = liveDirectory(editor.view, dir);
  if (name !== undefined && named(editor.view, { dir, name })) throw new Errno('EEXIST');
  const { rdev = 0, target = '' } = node;
  if (target.length > LIMITS.linkTargetBytes) throw new Errno('ENAMETOOLONG');
  const inherits = (parent.mode & S_ISGID) !== 0;
  const { mode: permitted, acls } = inheritance(editor.view, parent, node);
  const mode = inherits && isDirectory(node) ? permitted | S_ISGID : permitted;
  const blank = newInode(editor.newIno(), mode, caller.uid, inherits ? parent.gid : caller.gid, wallUs);
  const inode =
    rdev || target || acls.length ? { ...blank, rdev, target, size: target.length, xattrs: acls.length } : blank;
  const { ino } = inode;
  const ops: TreeOp[] =
    name === undefined
      ? [inodeOp({ ...inode, nlink: 0 })]
      : [
          inodeOp(inode),
          ['link', dir, name, ino, typeOf(inode)],
          modified(parent, wallUs, Number(isDirectory(inode))),
          noteOp('created', ino, { dir, name }),
        ];
  for (const [attribute, value] of acls) ops.push(['xattr', ino, attribute, value]);
  editor.commit(ops, caller.uid, timeUs);
  return ino;
}

export function link(editor: Editor, ino: number, to: Link, caller: Caller): void {
  const timeUs = editor.begin();
  const wallUs = editor.wallUs(timeUs);
  const parent = liveDirectory(editor.view, to.dir);
  const inode = requireInode(editor.view, ino);
  if (named(editor.view, to)) throw new Errno('EEXIST');
  if (isDirectory(inode)) throw new Errno('EPERM');
  if (inode.nlink >= LIMITS.hardLinks) throw new Errno('EMLINK');
  const ops: TreeOp[] = [
    ['link', to.dir, to.name, ino, typeOf(inode)],
    relinked(inode, wallUs, 1),
    modified(parent, wallUs, 0),
    noteOp('created', ino, to),
  ];
  editor.commit(ops, caller.uid, timeUs);
}

export function remove(editor: Editor, at: Link, asDirectory: boolean, caller: Caller): void {
  const timeUs = editor.begin();
  const wallUs = editor.wallUs(timeUs);
  const parent = liveDirectory(editor.view, at.dir);
  const victim = named(editor.view, at);
  if (!victim) throw new Errno('ENOENT');
  assertRemovable(editor.view, victim, asDirectory);
  const ops: TreeOp[] = [
    ['unlink', at.dir, at.name],
    relinked(victim, wallUs, -1),
    modified(parent, wallUs, -Number(asDirectory)),
    noteOp('deleted', victim.ino, at),
  ];
  editor.commit(ops, caller.uid, timeUs);
}

function assertOutside(view: View, dir: number, moved: Inode): void {
  if (typeOf(moved) !== S_IFDIR) return;
  for (let ino: number | undefined = dir; ino !== undefined; ino = view.links(ino)[0]?.dir) {
    if (ino === moved.ino) throw new Errno('EINVAL');
  }
}

export function rename(editor: Editor, from: Link, to: Link, { mode, whiteout }: Renaming, caller: Caller): void {
  const timeUs = editor.begin();
  const wallUs = editor.wallUs(timeUs);
  const { view } = editor;
  const [source, destination] = [liveDirectory(view, from.dir), liveDirectory(view, to.dir)];
  const [moved, other] = [named(view, from), named(view, to)];
  if (!moved || (mode === 'exchange' && !other)) throw new Errno('ENOENT');
  if (other && mode === 'no-replace') throw new Errno('EEXIST');
  if (other?.ino === moved.ino) return;
  assertOutside(view, to.dir, moved);

  const ops: TreeOp[] = [['unlink', from.dir, from.name]];
  let leaving = Number(isDirectory(moved));
  const arriving = leaving - Number(other !== undefined && isDirectory(other));
  if (other) ops.push(['unlink', to.dir, to.name]);
  if (other && mode === 'exchange') {
    assertOutside(view, from.dir, other);
    leaving = arriving;
    ops.push(['link', from.dir, from.name, other.ino, typeOf(other)]);
    ops.push(relinked(other, wallUs, 0), noteOp('renamed', other.ino, from, to));
  } else if (other) {
    assertRemovable(view, other, isDirectory(moved));
    ops.push(relinked(other, wallUs, -1), noteOp('deleted', other.ino, to));
  }
  ops.push(['link', to.dir, to.name, moved.ino, typeOf(moved)]);
  ops.push(relinked(moved, wallUs, 0), noteOp('renamed', moved.ino, to, from));
  if (whiteout) {
    const gid = source.mode & S_ISGID ? source.gid : caller.gid;
    const marker = newInode(editor.newIno(), constants.S_IFCHR, caller.uid, gid, wallUs);
    ops.push(inodeOp(marker), ['link', from.dir, from.name, marker.ino, typeOf(marker)]);
    ops.push(noteOp('created', marker.ino, from));
  }
  if (from.dir === to.dir) ops.push(modified(source, wallUs, arriving - leaving));
  else ops.push(modified(source, wallUs, -leaving), modified(destination, wallUs, arriving));
  editor.commit(ops, caller.uid, timeUs);
}
