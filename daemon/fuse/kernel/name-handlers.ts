// Requests about names and directories.
import { LRUCache } from 'lru-cache';
import { Errno } from '../../../base/errors.js';
import type { DirectoryStream } from '../../../fs/posix/directory-stream.js';
import { S_IFDIR, S_IFLNK } from '../../../fs/inode.js';
import type { Found, Listed, Node, Stat, TreeNode } from '../../../fs/node.js';
import type { NewNode, RenameMode } from '../../../fs/posix/namespace.js';
import type { Bytes } from '../../../base/text/names.js';
import type { Context, Handler, Handlers } from './context.js';
import { Handles } from './nodes.js';
import { dirent, direntBytes, ENTRY_BYTES, entryOut, openOut } from './replies.js';
import {
  batchForgetIn,
  forgetIn,
  forgetOne,
  linkIn,
  mkdirIn,
  mknodIn,
  readIn,
  releaseIn,
  rename2In,
  renameIn,
  symlinkIn,
} from './requests.js';
import { MAX_TRANSFER_BYTES, type Reply, type Request } from './wire.js';

const RENAME_MODES: readonly RenameMode[] = ['replace', 'no-replace', 'exchange'];
const RENAME_WHITEOUT = 4;
const DOTS = 2;

function writeNode({ vfs, nodes }: Context, reply: Reply, nodeid: number, found: Found, stat: Stat): void {
  const generation = nodes.generation(nodeid, stat);
  const attrValid = vfs.attributeSeconds(found.node);
  entryOut(reply, { nodeid, generation, entryValid: found.validSeconds, attrValid }, stat);
}

export function writeEntry(context: Context, reply: Reply, parent: number, name: Bytes, found: Found): number {
  const { vfs, nodes } = context;
  const stat = vfs.stat(found.node);
  const nodeid = nodes.remember(found.node, stat.mode, parent, name);
  writeNode(context, reply, nodeid, found, stat);
  return nodeid;
}

export function nameHandlers(context: Context): Handlers {
  const { vfs, nodes } = context;
  const streams = new Handles<DirectoryStream>();
  /** The NFS server opens a directory anew for each part of a listing, while its client may be deleting the entries. */
  const closed = new LRUCache<number, DirectoryStream>({
    max: 256,
    maxSize: 2 ** 20,
    sizeCalculation: ({ length }) => length,
  });

  const make = (request: Request, reply: Reply, name: Bytes, what: NewNode): void => {
    const dir = nodes.get(request.nodeid);
    const node = vfs.make(dir, name, what, request);
    writeEntry(context, reply, request.nodeid, name, { node, validSeconds: vfs.entrySeconds(dir) });
  };

  const rename = (request: Request, { newdir, name, newName }: ReturnType<typeof renameIn>, flags: number): void => {
    const [mode, whiteout] = [RENAME_MODES[flags & ~RENAME_WHITEOUT], (flags & RENAME_WHITEOUT) !== 0];
    if (!mode || (whiteout && mode === 'exchange')) throw new Errno('EINVAL');
    vfs.rename(nodes.get(request.nodeid), name, nodes.get(newdir), newName, mode, request, whiteout);
  };

  /** For a file handle, which holds an id and no name. */
  const writeKnown = (reply: Reply, nodeid: number): void => {
    const node = nodes.get(nodeid);
    if (!vfs.isAlive(node)) throw new Errno('ESTALE');
    const stat = vfs.stat(node);
    nodes.rememberAgain(nodeid);
    writeNode(context, reply, nodeid, { node, validSeconds: 0 }, stat);
  };

  /** A handle that starts in the middle goes on from the last listing, whose positions stand for the same names. */
  const streamAt = (id: number, nodeid: number, position: number): DirectoryStream => {
    const own = streams.require(id);
    const earlier = position > DOTS && own.length === 0 ? closed.get(nodeid) : undefined;
    if (earlier) streams.set(id, earlier);
    return earlier ?? own;
  };

  const entryAt = (dir: Node, stream: DirectoryStream, position: number): Listed | undefined => {
    if (position >= DOTS) return stream.at(position - DOTS);
    return position === 0 ? { name: '.', node: dir } : { name: '..', node: vfs.parentOf(dir) };
  };

  const list =
    (plus: boolean): Handler =>
    (request, reply) => {
      const { fh, offset: start, size } = readIn(request);
      const room = Math.min(size, MAX_TRANSFER_BYTES);
      const stream = streamAt(fh, request.nodeid, start);
      const dir = nodes.get(request.nodeid);
      const seconds = vfs.entrySeconds(dir);
      for (let position = start; ; position++) {
        const entry = entryAt(dir, stream, position);
        if (!entry) return;
        const { name, node } = entry;
        if (reply.payloadBytes + (plus ? ENTRY_BYTES : 0) + direntBytes(name) > room) return;
        const stat = vfs.stat(node);
        if (plus && position >= DOTS && seconds > 0) {
          const nodeid = nodes.remember(node, stat.mode, request.nodeid, name);
          writeNode(context, reply, nodeid, { node, validSeconds: seconds }, stat);
        } else if (plus) reply.zeros(ENTRY_BYTES);
        dirent(reply, name, stat, position + 1);
      }
    };

  return {
    lookup(request, reply) {
      const dir = nodes.get(request.nodeid);
      const name = request.name();
      if (name === '.') return writeKnown(reply, request.nodeid);
      if (name === '..')
        return writeKnown(reply, nodes.parentOf(request.nodeid) ?? (vfs.parentOf(dir) as TreeNode).ino);
      const answer = (into: Reply, found: Found | undefined): void => {
        if (found) writeEntry(context, into, request.nodeid, name, found);
        else entryOut(into, { nodeid: 0, generation: 0, entryValid: vfs.entrySeconds(dir), attrValid: 0 });
      };
      const result = vfs.lookup(dir, name, request);
      return result instanceof Promise
        ? result.then((found) => (later) => answer(later, found))
        : answer(reply, result);
    },
    forget: (request) => nodes.forget(request.nodeid, forgetIn(request).nlookup),
    batchForget(request) {
      const { count } = batchForgetIn(request);
      for (let done = 0; done < count; done++) {
        const { nodeid, nlookup } = forgetOne(request);
        nodes.forget(nodeid, nlookup);
      }
    },
    symlink(request, reply) {
      const { name, target } = symlinkIn(request);
      make(request, reply, name, { mode: S_IFLNK | 0o777, target });
    },
    mknod(request, reply) {
      const { mode, rdev, umask, name } = mknodIn(request);
      make(request, reply, name, { mode, rdev, umask });
    },
    mkdir(request, reply) {
      const { mode, umask, name } = mkdirIn(request);
      make(request, reply, name, { mode: S_IFDIR | (mode & 0o7777), umask });
    },
    link(request, reply) {
      const { oldnodeid, name } = linkIn(request);
      const [node, dir] = [nodes.get(oldnodeid), nodes.get(request.nodeid)];
      vfs.link(node, dir, name, request);
      writeEntry(context, reply, request.nodeid, name, { node, validSeconds: vfs.entrySeconds(dir) });
    },
    unlink: (request) => vfs.remove(nodes.get(request.nodeid), request.name(), false, request),
    rmdir: (request) => vfs.remove(nodes.get(request.nodeid), request.name(), true, request),
    rename: (request) => rename(request, renameIn(request), 0),
    rename2(request) {
      const fields = rename2In(request);
      rename(request, fields, fields.flags);
    },
    opendir(request, reply) {
      const answer = (into: Reply, stream: DirectoryStream): void => openOut(into, streams.add(stream), 0);
      const result = vfs.openDirectory(nodes.get(request.nodeid), request);
      return result instanceof Promise
        ? result.then((stream) => (later) => answer(later, stream))
        : answer(reply, result);
    },
    readdir: list(false),
    readdirplus: list(true),
    releasedir(request) {
      const { fh } = releaseIn(request);
      const stream = streams.require(fh);
      streams.delete(fh);
      // What a folder lists depends on who asks.
      if (stream.length === 0 || nodes.get(request.nodeid).kind !== 'inode') return;
      // The cache measures a value again only if it is new to it.
      closed.delete(request.nodeid);
      closed.set(request.nodeid, stream);
    },
    fsyncdir: () => vfs.fsync(undefined, context.isAlone()),
  };
}
