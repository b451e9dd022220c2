// Requests about names and directories.
import { LRUCache } from 'lru-cache';
import { Errno } from '../../../base/errors.js';
import type { DirectoryStream } from '../../../fs/posix/directory-stream.js';
import { S_IFDIR, S_IFLNK, S_IFMT } from '../../../fs/inode.js';
import type { Found, Listed, Node, TreeNode } from '../../../fs/node.js';
import type { NewNode, RenameMode } from '../../../fs/posix/namespace.js';
import type { Bytes } from '../../../base/text/names.js';
import type { Context, Handler, Handlers } from './context.js';
import { Handles } from './nodes.js';
import { ENTRY_BYTES, MAX_TRANSFER_BYTES, type Reply, type Request } from './wire.js';

const RENAME_MODES: readonly RenameMode[] = ['replace', 'no-replace', 'exchange'];
const RENAME_WHITEOUT = 4;
const DIRENT_BYTES = 24;
const DOTS = 2;

export function writeEntry({ vfs, nodes }: Context, reply: Reply, parent: number, name: Bytes, found: Found): number {
  const stat = vfs.stat(found.node);
  const nodeid = nodes.remember(found.node, stat.mode, parent, name);
  reply.entry(nodeid, nodes.generation(nodeid, stat), found.validSeconds, vfs.attributeSeconds(found.node), stat);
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

  const rename = (request: Request, to: number, flags: number): void => {
    const [mode, whiteout] = [RENAME_MODES[flags & ~RENAME_WHITEOUT], (flags & RENAME_WHITEOUT) !== 0];
    if (!mode || (whiteout && mode === 'exchange')) throw new Errno('EINVAL');
    const [name, newName] = [request.name(), request.name()];
    vfs.rename(nodes.get(request.nodeid), name, nodes.get(to), newName, mode, request, whiteout);
  };

  /** For a file handle, which holds an id and no name. */
  const writeKnown = (reply: Reply, nodeid: number): void => {
    const node = nodes.get(nodeid);
    if (!vfs.isAlive(node)) throw new Errno('ESTALE');
    const stat = vfs.stat(node);
    nodes.rememberAgain(nodeid);
    reply.entry(nodeid, nodes.generation(nodeid, stat), 0, vfs.attributeSeconds(node), stat);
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
      const [id, start, room] = [request.u64(), request.u64(), Math.min(request.u32(), MAX_TRANSFER_BYTES)];
      const stream = streamAt(id, request.nodeid, start);
      const dir = nodes.get(request.nodeid);
      const seconds = vfs.entrySeconds(dir);
      for (let position = start; ; position++) {
        const entry = entryAt(dir, stream, position);
        if (!entry) return;
        const { name, node } = entry;
        const padding = -name.length & 7;
        if (reply.payloadBytes + (plus ? ENTRY_BYTES : 0) + DIRENT_BYTES + name.length + padding > room) return;
        const stat = vfs.stat(node);
        if (plus && position >= DOTS && seconds > 0) {
          const nodeid = nodes.remember(node, stat.mode, request.nodeid, name);
          reply.entry(nodeid, nodes.generation(nodeid, stat), seconds, vfs.attributeSeconds(node), stat);
        } else if (plus) reply.zeros(ENTRY_BYTES);
        reply
          .u64(stat.ino)
          .u64(position + 1)
          .u32(name.length)
          .u32((stat.mode & S_IFMT) >> 12);
        reply.text(name).zeros(padding);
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
        else into.entry(0, 0, vfs.entrySeconds(dir), 0, undefined);
      };
      const result = vfs.lookup(dir, name, request);
      return result instanceof Promise
        ? result.then((found) => (later) => answer(later, found))
        : answer(reply, result);
    },
    forget: (request) => nodes.forget(request.nodeid, request.u64()),
    batchForget(request) {
      const count = request.u32();
      request.skip(4);
      for (let done = 0; done < count; done++) nodes.forget(request.u64(), request.u64());
    },
    symlink: (request, reply) =>
      make(request, reply, request.name(), { mode: S_IFLNK | 0o777, target: request.name() }),
    mknod(request, reply) {
      const [mode, rdev, umask] = [request.u32(), request.u32(), request.u32(), request.skip(4)];
      make(request, reply, request.name(), { mode, rdev, umask });
    },
    mkdir(request, reply) {
      const [mode, umask] = [S_IFDIR | (request.u32() & 0o7777), request.u32()];
      make(request, reply, request.name(), { mode, umask });
    },
    link(request, reply) {
      const [node, dir, name] = [nodes.get(request.u64()), nodes.get(request.nodeid), request.name()];
      vfs.link(node, dir, name, request);
      writeEntry(context, reply, request.nodeid, name, { node, validSeconds: vfs.entrySeconds(dir) });
    },
    unlink: (request) => vfs.remove(nodes.get(request.nodeid), request.name(), false, request),
    rmdir: (request) => vfs.remove(nodes.get(request.nodeid), request.name(), true, request),
    rename: (request) => rename(request, request.u64(), 0),
    rename2: (request) => rename(request, request.u64(), request.u64() % 2 ** 32),
    opendir(request, reply) {
      const answer = (into: Reply, stream: DirectoryStream): void => void into.u64(streams.add(stream)).u64(0);
      const result = vfs.openDirectory(nodes.get(request.nodeid), request);
      return result instanceof Promise
        ? result.then((stream) => (later) => answer(later, stream))
        : answer(reply, result);
    },
    readdir: list(false),
    readdirplus: list(true),
    releasedir(request) {
      const id = request.u64();
      const stream = streams.require(id);
      streams.delete(id);
      // What a folder lists depends on who asks.
      if (stream.length === 0 || nodes.get(request.nodeid).kind !== 'inode') return;
      // The cache measures a value again only if it is new to it.
      closed.delete(request.nodeid);
      closed.set(request.nodeid, stream);
    },
    fsyncdir: () => vfs.fsync(undefined, context.isAlone()),
  };
}
