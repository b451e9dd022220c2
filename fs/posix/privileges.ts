// What gives a program more rights than the user who runs it, and how a change to the file takes that away.
import { isRegular, S_ISGID, S_ISUID, type Inode } from '../inode.js';
import type { Caller } from '../tree.js';
import type { View } from '../view.js';
import { isCapable, isInGroup } from './credentials.js';

export const CAPABILITY_ATTRIBUTE = 'security.capability';
export const SET_ID_BITS = S_ISUID | S_ISGID;
const GROUP_EXECUTE = 0o010;

export function hasCapabilities(view: View, inode: Inode): boolean {
  return inode.xattrs > 0 && view.xattr(inode.ino, CAPABILITY_ATTRIBUTE) !== undefined;
}

/** Set-group-id without group execute is no privilege. */
function privilegeBits(mode: number): number {
  return mode & (mode & GROUP_EXECUTE ? SET_ID_BITS : S_ISUID);
}

export function isPrivileged(view: View, inode: Inode): boolean {
  return isRegular(inode) && (privilegeBits(inode.mode) !== 0 || hasCapabilities(view, inode));
}

export function keepsSetGid(caller: Caller, gid: number): boolean {
  return isInGroup(caller, gid) === true || isCapable(caller, 'keepSetId');
}

/** The mode once the caller has changed a file of group `gid`. As on ext4, an outsider clears any set-group-id bit. */
export function withoutSetId(mode: number, gid: number, caller: Caller | undefined): number {
  const left = mode & ~privilegeBits(mode);
  return left & S_ISGID && caller && !keepsSetGid(caller, gid) ? left & ~S_ISGID : left;
}
