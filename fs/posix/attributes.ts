// Changes to an inode's own fields and to its extended attributes.
import { Errno } from '../../base/errors.js';
import { isDirectory, isRegular, S_IFMT, S_ISGID, timespecOf, type Inode, type Timespec } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, type TreeOp } from '../ops.js';
import type { Bytes } from '../../base/text/names.js';
import { requireInode, type Caller, type Editor } from '../tree.js';
import type { View } from '../view.js';
import {
  ACCESS_ACL,
  decodeAcl,
  DEFAULT_ACL,
  encodeAcl,
  isAclName,
  isExtended,
  permissionsOf,
  withPermissions,
} from './acl.js';
import { checkSize, punch } from './contents.js';
import { CAPABILITY_ATTRIBUTE, hasCapabilities, withoutSetId } from './privileges.js';

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Timespec | 'now';
  mtime?: Timespec | 'now';
  /** Clears the set-id bits, as a write, a truncation or a change of owner may have to. */
  dropSetId?: boolean;
  /** Leaves the capabilities, which a change of size or owner otherwise takes away. */
  keepCapabilities?: boolean;
  /** Who causes that, if known. Set-group-id without group execute stays only for members of the group. */
  caller?: Caller | undefined;
}

export const STATE_ATTRIBUTE = 'user.varve.state';
const NAMESPACES = /^(user|trusted|security)\../s;

/** What follows from a change for the attributes that hold rights: capabilities go, and an ACL mirrors the mode. */
function consequences(view: View, inode: Inode, changes: AttributeChanges): { ops: TreeOp[]; removed: number } {
  const { ino } = inode;
  const ops: TreeOp[] = [];
  const acl = changes.mode === undefined ? undefined : getXattr(view, inode, ACCESS_ACL);
  if (acl) ops.push(['xattr', ino, ACCESS_ACL, encodeAcl(withPermissions(decodeAcl(acl), changes.mode ?? 0))]);
  const handedOver = (changes.size ?? changes.uid ?? changes.gid) !== undefined && !isDirectory(inode);
  const removed = Number(handedOver && !changes.keepCapabilities && hasCapabilities(view, inode));
  if (removed) ops.push(['xattr', ino, CAPABILITY_ATTRIBUTE, null]);
  return { ops, removed };
}

/** `extra` joins the same record. */
export function setAttributes(
  editor: Editor,
  ino: number,
  changes: AttributeChanges,
  uid: number,
  extra: readonly TreeOp[],
): void {
  const timeUs = editor.begin();
  const inode = requireInode(editor.view, ino);
  const now = timespecOf(editor.wallUs(timeUs));
  const { size = inode.size, atime, mtime = changes.size === undefined ? inode.mtime : 'now' } = changes;
  if (changes.size !== undefined && !isRegular(inode)) throw new Errno(isDirectory(inode) ? 'EISDIR' : 'EINVAL');
  checkSize(size);
  const { holes, bytes } = punch(editor.view, inode, size, inode.size);
  const mode = (inode.mode & S_IFMT) | ((changes.mode ?? inode.mode) & 0o7777);
  const { ops, removed } = consequences(editor.view, inode, changes);
  const changed: Inode = {
    ...inode,
    mode: changes.dropSetId ? withoutSetId(mode, inode.gid, changes.caller) : mode,
    uid: changes.uid ?? inode.uid,
    gid: changes.gid ?? inode.gid,
    size,
    dataBytes: inode.dataBytes - bytes,
    atime: atime === 'now' ? now : (atime ?? inode.atime),
    mtime: mtime === 'now' ? now : mtime,
    ctime: now,
    readUs: atime ? 0 : inode.readUs,
    xattrs: inode.xattrs - removed,
  };
  editor.commit([...(holes.length > 0 ? [mapOp(ino, holes)] : []), ...ops, inodeOp(changed), ...extra], uid, timeUs);
}

export function checkAttributeName(name: Bytes): void {
  if (name.length > LIMITS.attributeNameBytes) throw new Errno('ERANGE');
  if (!NAMESPACES.test(name) && !isAclName(name)) throw new Errno('EOPNOTSUPP');
}

export function getXattr(view: View, inode: Inode, name: Bytes): Buffer | undefined {
  return inode.xattrs > 0 ? view.xattr(inode.ino, name) : undefined;
}

export interface XattrChange {
  readonly name: Bytes;
  /** Null removes the attribute. */
  readonly value: Buffer | null;
  readonly must?: 'exist' | 'be-new' | undefined;
  /** For an ACL set by someone outside the file's group. */
  readonly dropSetGid?: boolean;
}

/** An access list sets the mode, and is not stored if the mode says it all. */
function asStored(inode: Inode, { name, value, dropSetGid }: XattrChange): { value: Buffer | null; mode: number } {
  if (!value || !isAclName(name)) return { value, mode: inode.mode };
  const acl = decodeAcl(value);
  if (name === DEFAULT_ACL) {
    if (!isDirectory(inode)) throw new Errno('EACCES');
    return { value, mode: inode.mode };
  }
  const kept = inode.mode & ~0o777 & ~(dropSetGid ? S_ISGID : 0);
  return { value: isExtended(acl) ? value : null, mode: kept | permissionsOf(acl) };
}

export function setXattr(
  editor: Editor,
  ino: number,
  change: XattrChange,
  uid: number,
  extra: readonly TreeOp[],
): void {
  const { name, must } = change;
  checkAttributeName(name);
  if (name === STATE_ATTRIBUTE) throw new Errno('EPERM');
  if (change.value && change.value.length > LIMITS.attributeValueBytes) throw new Errno('E2BIG');
  const timeUs = editor.begin();
  const inode = requireInode(editor.view, ino);
  const { value, mode } = asStored(inode, change);
  const exists = getXattr(editor.view, inode, name) !== undefined;
  if (exists && must === 'be-new') throw new Errno('EEXIST');
  if (!exists && (must === 'exist' || !value) && !isAclName(name)) throw new Errno('ENODATA');
  if (!exists && value && inode.xattrs > 0) {
    const listBytes = editor.view.xattrNames(ino).reduce((sum, other) => sum + other.length + 1, name.length + 1);
    if (listBytes > LIMITS.attributeListBytes) throw new Errno('ENOSPC');
  }
  const xattrs = inode.xattrs + Number(value !== null) - Number(exists);
  const changed = inodeOp({ ...inode, mode, xattrs, ctime: timespecOf(editor.wallUs(timeUs)) });
  editor.commit([['xattr', ino, name, value && Buffer.from(value)], changed, ...extra], uid, timeUs);
}
