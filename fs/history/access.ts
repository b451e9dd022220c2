// The past is open only to those whom both its permissions then and the latest ones admit.
import { Errno } from '../../base/errors.js';
import { isDirectory, ROOT_INO, type Inode } from '../inode.js';
import { ACCESS_ACL, aclGrants, aclOfMode, decodeAcl } from '../posix/acl.js';
import { isCapable, isInGroup } from '../posix/credentials.js';
import type { Link } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import type { Caller } from '../tree.js';
import { viewAt, type View } from '../view.js';
import { ancestry, successorsOf } from './successors.js';

export const READ = 4;
/** Of a directory. For a file the same bit lets it be run. */
export const SEARCH = 1;

/** Decides as the kernel would, by the mode, the ACL and the caller's capabilities. `inode` is one of `view`. */
export function permits(view: View, inode: Inode, caller: Caller, wanted: number): boolean {
  if (caller.uid === 0) return true;
  const stored = inode.xattrs > 0 ? view.xattr(inode.ino, ACCESS_ACL) : undefined;
  const who = { uid: caller.uid, isIn: (gid: number) => isInGroup(caller, gid) };
  if (aclGrants(stored ? decodeAcl(stored) : aclOfMode(inode.mode), inode, who, wanted)) return true;
  const runs = (wanted & SEARCH) !== 0 && !isDirectory(inode);
  if (runs) return (inode.mode & 0o111) !== 0 && isCapable(caller, 'overridePermissions');
  return isCapable(caller, 'readAndSearch') || isCapable(caller, 'overridePermissions');
}

/**
 * Whether the inode's latest version admits the caller, and so does some path to where it is or last was. Nobody can
 * change the permissions of what was replaced, so its successors must admit the caller too, unless the caller owns it.
 */
export function latestPermits(tables: Tables, ino: number, caller: Caller, wanted: number): boolean {
  if (caller.uid === 0) return true;
  const present = viewAt(tables, FOREVER);
  const admits = (inode: Inode, successors: readonly Inode[], access: number): boolean =>
    [inode, ...(inode.uid === caller.uid ? [] : successors)].every((each) => permits(present, each, caller, access));
  const isReachable = ({ dir }: Link): boolean =>
    ancestry(tables, dir).every(({ inode, successor }) => admits(inode, successor ? [successor] : [], SEARCH));

  const latest = tables.inodes.latest(ino);
  if (!latest || !admits(latest, successorsOf(tables, latest), wanted)) return false;
  const links = tables.entries.latestLinks(ino);
  return ino === ROOT_INO || links.length === 0 || links.some(isReachable);
}

export function assertLatestPermits(tables: Tables, ino: number, caller: Caller, wanted: number): void {
  if (!latestPermits(tables, ino, caller, wanted)) throw new Errno('EACCES');
}
