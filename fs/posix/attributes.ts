// Changes to an inode's own fields and to its extended attributes.
import { Errno } from '../../devices/errors.js';
import { isDirectory, isRegular, S_IFMT, S_ISGID, S_ISUID, timespecOf, type Inode, type Timespec } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, type TreeOp } from '../ops.js';
import type { Bytes } from '../text/names.js';
import { requireInode, type Editor } from '../tree.js';
import type { View } from '../view.js';
import { checkSize, punch } from './contents.js';

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Timespec | 'now';
  mtime?: Timespec | 'now';
  /** Clears the set-id bits, as a write, a truncation or a change of owner may have to. */
  dropSetId?: boolean;
}

export const STATE_ATTRIBUTE = 'user.varve.state';
export const CAPABILITY_ATTRIBUTE = 'security.capability';
// Access control lists live in `system.`; storing them without enforcing them would be a lie.
const NAMESPACES = /^(user|trusted|security)\../s;

/** Set-group-id without group execute is no privilege. */
export function withoutSetId(mode: number): number {
  return mode & ~(mode & 0o010 ? S_ISUID | S_ISGID : S_ISUID);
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
  const changed: Inode = {
    ...inode,
    mode: changes.dropSetId ? withoutSetId(mode) : mode,
    uid: changes.uid ?? inode.uid,
    gid: changes.gid ?? inode.gid,
    size,
    dataBytes: inode.dataBytes - bytes,
    atime: atime === 'now' ? now : (atime ?? inode.atime),
    mtime: mtime === 'now' ? now : mtime,
    ctime: now,
    readUs: atime ? 0 : inode.readUs,
  };
  editor.commit([...(holes.length > 0 ? [mapOp(ino, holes)] : []), inodeOp(changed), ...extra], uid, timeUs);
}

export function checkAttributeName(name: Bytes): void {
  if (name.length > LIMITS.attributeNameBytes) throw new Errno('ERANGE');
  if (!NAMESPACES.test(name)) throw new Errno('EOPNOTSUPP');
}

export function getXattr(view: View, inode: Inode, name: Bytes): Buffer | undefined {
  return inode.xattrs > 0 ? view.xattr(inode.ino, name) : undefined;
}

export interface XattrChange {
  readonly name: Bytes;
  /** Null removes the attribute. */
  readonly value: Buffer | null;
  readonly must?: 'exist' | 'be-new' | undefined;
}

export function setXattr(
  editor: Editor,
  ino: number,
  change: XattrChange,
  uid: number,
  extra: readonly TreeOp[],
): void {
  const { name, value, must } = change;
  checkAttributeName(name);
  if (name === STATE_ATTRIBUTE) throw new Errno('EPERM');
  if (value && value.length > LIMITS.attributeValueBytes) throw new Errno('E2BIG');
  const timeUs = editor.begin();
  const inode = requireInode(editor.view, ino);
  const exists = getXattr(editor.view, inode, name) !== undefined;
  if (exists && must === 'be-new') throw new Errno('EEXIST');
  if (!exists && (must === 'exist' || !value)) throw new Errno('ENODATA');
  if (!exists && inode.xattrs > 0) {
    const listBytes = editor.view.xattrNames(ino).reduce((sum, other) => sum + other.length + 1, name.length + 1);
    if (listBytes > LIMITS.attributeListBytes) throw new Errno('ENOSPC');
  }
  const xattrs = inode.xattrs + Number(value !== null) - Number(exists);
  const changed = inodeOp({ ...inode, xattrs, ctime: timespecOf(editor.wallUs(timeUs)) });
  editor.commit([['xattr', ino, name, value && Buffer.from(value)], changed, ...extra], uid, timeUs);
}
