// Requests about open files.
import { constants } from 'node:fs';
import { Errno } from '../../../devices/errors.js';
import type { FileHandle, WriteOptions } from '../../../fs/file-handle.js';
import { isCapable } from '../../../fs/posix/credentials.js';
import { SET_ID_BITS } from '../../../fs/posix/privileges.js';
import type { Context, Finish, Handler, Handlers } from './context.js';
import { writeEntry } from './name-handlers.js';
import { Handles } from './nodes.js';
import { MAX_TRANSFER_BYTES, OUT_HEADER_BYTES, type Reply, type Request } from './wire.js';

const OPENED = { directIo: 1, keepCache: 2 };
const OPEN_KILL_SET_ID = 1;
const WRITE = { fromMapping: 1, killSetId: 4 };
const FALLOCATE = { keepSize: 1, punchHole: 2, zeroRange: 16 };
const SEEKS: Readonly<Record<number, 'data' | 'hole'>> = { 3: 'data', 4: 'hole' };

interface OpenFile {
  readonly handle: FileHandle;
  readonly nodeid: number;
  /** Who opened it. Pages that were changed through a mapping are written back in nobody's name. */
  readonly uid: number;
  /** It bypasses the page cache. The kernel then sends no FSYNC after a write that must be durable. */
  readonly direct: boolean;
  /** It was opened with O_SYNC or O_DSYNC. */
  readonly synchronous: boolean;
  /** It bypasses the page cache, which another handle may have filled. */
  exposed: boolean;
}

export function fileHandlers(context: Context): { handlers: Handlers; closeAll: () => void } {
  const { vfs, nodes, kernel } = context;
  const files = new Handles<OpenFile>();
  const bypassing = new Map<number, OpenFile>();
  const handleOf = (request: Request): FileHandle => files.require(request.u64()).handle;
  const optionsFor = ({ nodeid }: OpenFile, request: Request, uid: number, dropSetId: boolean): WriteOptions => ({
    uid,
    dropSetId,
    caller: request,
    signal: () => context.signalOf(request),
    onModeChange: () => kernel.dropAttributes(nodeid),
  });
  /** For a change whose request does not say whether it clears set-id bits. */
  const byUser = (file: OpenFile, request: Request): WriteOptions => {
    const dropSetId = (vfs.stat(file.handle.node).mode & SET_ID_BITS) !== 0 && !isCapable(request, 'keepSetId');
    return optionsFor(file, request, request.uid, dropSetId);
  };
  const syncIf = (wanted: boolean, { handle }: OpenFile): Promise<void> | undefined =>
    wanted ? vfs.fsync(handle, context.isAlone()) : undefined;
  const written =
    (count: number): Finish =>
    (reply) =>
      void reply.u32(count).u32(0);

  // A file that is only being filled bypasses the page cache, which spares a copy and a request for each file.
  const writeOpened = (reply: Reply, handle: FileHandle, nodeid: number, flags: number, uid: number): void => {
    const other = bypassing.get(nodeid);
    if (other) other.exposed = true;
    const direct = (flags & constants.O_WRONLY) !== 0 && !handle.shared && vfs.stat(handle.node).size === 0;
    const file = { handle, nodeid, uid, direct, synchronous: (flags & constants.O_DSYNC) !== 0, exposed: false };
    if (direct) bypassing.set(nodeid, file);
    const released = vfs.fs.openFiles.released.delete(handle.node.ino);
    reply
      .u64(files.add(file))
      .u32(direct ? OPENED.directIo : released ? 0 : OPENED.keepCache)
      .u32(0);
  };

  const create =
    (named: boolean): Handler =>
    (request, reply) => {
      const [flags, mode, umask, , name] = [
        request.u32(),
        request.u32(),
        request.u32(),
        request.skip(4),
        request.name(),
      ];
      const dir = nodes.get(request.nodeid);
      const handle = vfs.create(dir, named ? name : undefined, mode, flags, request, umask);
      const found = { node: handle.node, validSeconds: vfs.entrySeconds(dir) };
      writeOpened(reply, handle, writeEntry(context, reply, request.nodeid, name, found), flags, request.uid);
    };

  const handlers: Handlers = {
    create: create(true),
    tmpfile: create(false),
    open(request, reply) {
      const [flags, extra] = [request.u32(), request.u32()];
      const handle = vfs.open(nodes.get(request.nodeid), flags, request, (extra & OPEN_KILL_SET_ID) !== 0);
      writeOpened(reply, handle, request.nodeid, flags, request.uid);
    },
    read(request, reply) {
      const [handle, offset, size] = [handleOf(request), request.u64(), Math.min(request.u32(), MAX_TRANSFER_BYTES)];
      const into = reply.buffer.subarray(OUT_HEADER_BYTES, OUT_HEADER_BYTES + size);
      const result = handle.read(offset, into);
      if (typeof result !== 'number')
        return result.then((count) => (later) => void later.bytes(into.subarray(0, count)));
      reply.length += result;
      return undefined;
    },
    write(request, reply) {
      const [file, offset, size, flags] = [files.require(request.u64()), request.u64(), request.u32(), request.u32()];
      const [, openFlags] = [request.skip(8), request.u32(), request.skip(4)];
      const uid = flags & WRITE.fromMapping ? file.uid : request.uid;
      const options = optionsFor(file, request, uid, (flags & WRITE.killSetId) !== 0);
      const result = file.handle.write(offset, request.bytes(size), options);
      // O_SYNC includes this bit, and the kernel also sets it for RWF_DSYNC and for a mount with `sync`.
      const durable = file.direct && (openFlags & constants.O_DSYNC) !== 0;
      if (typeof result === 'number' && !file.exposed) {
        return syncIf(durable, file)?.then(() => written(result)) ?? void reply.u32(result).u32(0);
      }
      return Promise.resolve(result).then(async (count) => {
        if (file.exposed) await kernel.dropPages(file.nodeid, { start: offset, end: offset + count });
        await syncIf(durable, file);
        return written(count);
      });
    },
    fsync: (request) => vfs.fsync(handleOf(request), context.isAlone()),
    release(request) {
      const id = request.u64();
      const file = files.require(id);
      files.delete(id);
      if (bypassing.get(file.nodeid) === file) bypassing.delete(file.nodeid);
      file.handle.close();
    },
    fallocate(request) {
      const [file, start, length, mode] = [files.require(request.u64()), request.u64(), request.u64(), request.u32()];
      const { keepSize, punchHole, zeroRange } = FALLOCATE;
      if (mode & ~(keepSize | punchHole | zeroRange)) throw new Errno('EOPNOTSUPP');
      const zero = (mode & (punchHole | zeroRange)) !== 0;
      file.handle.allocate(
        { start, length, keepSize: (mode & keepSize) !== 0, zero, reserve: !(mode & punchHole) },
        byUser(file, request),
      );
      return syncIf(file.synchronous, file);
    },
    lseek(request, reply) {
      const [handle, offset, wanted] = [handleOf(request), request.u64(), SEEKS[request.u32()]];
      if (!wanted) throw new Errno('EINVAL');
      reply.u64(handle.seek(offset, wanted));
    },
    copyFileRange(request, reply) {
      const [source, from, , target, to] = [
        handleOf(request),
        request.u64(),
        request.skip(8),
        files.require(request.u64()),
        request.u64(),
      ];
      const finish = written(target.handle.copyFrom(source, from, to, request.u64(), byUser(target, request)));
      return syncIf(target.synchronous, target)?.then(() => finish) ?? finish(reply);
    },
  };

  const closeAll = (): void => {
    for (const { handle } of files.values()) handle.close();
    files.clear();
  };
  return { handlers, closeAll };
}
