// Requests about an inode's attributes, and the file system's.
import { Errno } from '../../../base/errors.js';
import { capacityOf } from '../../../fs/space/capacity.js';
import { isDirectory, timespecOf } from '../../../fs/inode.js';
import { LIMITS } from '../../../fs/limits.js';
import type { Node } from '../../../fs/node.js';
import { ACCESS_ACL } from '../../../fs/posix/acl.js';
import type { AttributeChanges } from '../../../fs/posix/attributes.js';
import { keepsSetGid, SET_ID_BITS } from '../../../fs/posix/privileges.js';
import { toBuffer } from '../../../base/text/names.js';
import type { Context, Handlers } from './context.js';
import { attrOut, getxattrOut, statfsOut, statxOut } from './replies.js';
import { getxattrIn, listxattrIn, setattrIn, setxattrIn, setxattrInExtension } from './requests.js';
import { timespec, type Reply, type Request } from './wire.js';

const SET = { mode: 1, uid: 2, gid: 4, size: 8, atime: 16, mtime: 32, atimeNow: 128, mtimeNow: 256, killSetId: 2048 };
/** Made once: `ls -l` and the kernel ask each file for an ACL, and a stack trace costs more than the answer. */
const NO_SUCH_ATTRIBUTE = new Errno('ENODATA');
const XATTR_CONDITIONS = [undefined, 'be-new', 'exist'] as const;
const ACL_KILLS_SET_GID = 1;
const BLOCK_BYTES = 4096;

function changesOf(request: Request): AttributeChanges {
  const { valid, size, atime, mtime, atimensec, mtimensec, mode, uid, gid } = setattrIn(request);
  const changes: AttributeChanges = { dropSetId: (valid & SET.killSetId) !== 0 };
  if (valid & SET.mode) changes.mode = mode;
  if (valid & SET.uid) changes.uid = uid;
  if (valid & SET.gid) changes.gid = gid;
  if (valid & SET.size) changes.size = size;
  if (valid & SET.atime) changes.atime = valid & SET.atimeNow ? 'now' : timespec(atime, atimensec);
  if (valid & SET.mtime) changes.mtime = valid & SET.mtimeNow ? 'now' : timespec(mtime, mtimensec);
  return changes;
}

/** With no room the caller is asking for the size. */
function writeSized(reply: Reply, room: number, value: Buffer): void {
  if (room === 0) getxattrOut(reply, value.length);
  else if (value.length > room) throw new Errno('ERANGE');
  else reply.bytes(value);
}

export function attributeHandlers(context: Context): Handlers {
  const { vfs, nodes } = context;
  /**
   * chown(-1, -1) clears set-id bits, but arrives as a change of nothing. So does the notice that comes before a write
   * to a set-id file, and the write itself says what to clear.
   */
  const isBareChown = (node: Node, changes: AttributeChanges, request: Request): boolean => {
    if (node.kind !== 'inode' || Object.keys(changes).length > 1) return false;
    const { mode, uid } = vfs.stat(node);
    if (!(mode & SET_ID_BITS) || isDirectory({ mode }) || vfs.fs.openFiles.use(node.tree, node.ino)?.writers)
      return false;
    return request.uid === uid || request.uid === 0;
  };
  const writeAttributes = (reply: Reply, node: Node): void =>
    attrOut(reply, vfs.attributeSeconds(node), vfs.stat(node));

  return {
    getattr: (request, reply) => writeAttributes(reply, nodes.get(request.nodeid)),
    statx(request, reply) {
      const node = nodes.get(request.nodeid);
      const stat = vfs.stat(node);
      const birth = stat.createdUs ? timespecOf(vfs.fs.timeline.wallUs(stat.createdUs)) : undefined;
      statxOut(reply, vfs.attributeSeconds(node), stat, birth);
    },
    setattr(request, reply) {
      const node = nodes.get(request.nodeid);
      const changes = changesOf(request);
      changes.dropSetId ||= isBareChown(node, changes, request);
      // A copy gets its size and owner last, and the kernel asks to clear privileges at every change of owner.
      if (context.copiesUp.has(request.nodeid) && vfs.stat(node).nlink === 0) {
        [changes.dropSetId, changes.keepCapabilities] = [false, true];
      }
      vfs.setAttributes(node, changes, request);
      if (changes.size !== undefined) context.reads.restart(request.nodeid);
      writeAttributes(reply, node);
    },
    readlink: (request, reply) => void reply.text(vfs.readlink(nodes.get(request.nodeid))),
    getxattr(request, reply) {
      const { size: room, name } = getxattrIn(request);
      const value = vfs.getXattr(nodes.get(request.nodeid), name, request);
      if (!value) throw NO_SUCH_ATTRIBUTE;
      writeSized(reply, room, value);
    },
    listxattr(request, reply) {
      const names = vfs.listXattrs(nodes.get(request.nodeid), request);
      writeSized(reply, listxattrIn(request).size, toBuffer(names.map((name) => `${name}\0`).join('')));
    },
    setxattr(request) {
      const { size, flags } = setxattrIn(request);
      const more = context.has('longSetxattr') ? setxattrInExtension(request).setxattrFlags : undefined;
      const name = request.name();
      const node = nodes.get(request.nodeid);
      const dropSetGid =
        more === undefined
          ? name === ACCESS_ACL && !keepsSetGid(request, vfs.stat(node).gid)
          : (more & ACL_KILLS_SET_GID) !== 0;
      vfs.setXattr(node, { name, value: request.bytes(size), must: XATTR_CONDITIONS[flags], dropSetGid }, request);
    },
    removexattr: (request) => vfs.setXattr(nodes.get(request.nodeid), { name: request.name(), value: null }, request),
    statfs(_, reply) {
      const { totalBytes, freeBytes, usedInodes, freeInodes } = capacityOf(vfs.fs);
      const free = Math.floor(freeBytes / BLOCK_BYTES);
      statfsOut(reply, {
        blocks: Math.ceil(totalBytes / BLOCK_BYTES),
        bfree: free,
        bavail: free,
        files: usedInodes + freeInodes,
        ffree: freeInodes,
        bsize: BLOCK_BYTES,
        namelen: LIMITS.nameBytes,
        frsize: BLOCK_BYTES,
      });
    },
  };
}
