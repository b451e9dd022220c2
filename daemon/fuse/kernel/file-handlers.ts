// Requests about open files.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { Errno } from '../../../base/errors.js';
import type { FileHandle, WriteOptions } from '../../../fs/posix/file-handle.js';
import { isCapable } from '../../../fs/posix/credentials.js';
import { SET_ID_BITS } from '../../../fs/posix/privileges.js';
import { OPEN_TO_RUN } from '../../../fs/vfs.js';
import type { Context, Handler, Handlers } from './context.js';
import { writeEntry } from './name-handlers.js';
import { Handles } from './nodes.js';
import { lseekOut, openOut, writeOut } from './replies.js';
import {
  copyFileRangeIn,
  createIn,
  fallocateIn,
  fsyncIn,
  lseekIn,
  openIn,
  readIn,
  releaseIn,
  writeIn,
} from './requests.js';
import type { Finish, Reply, Request } from './wire.js';

const OPENED = { directIo: 1, keepCache: 2 };
const OPEN_KILL_SET_ID = 1;
/** The bit of O_TMPFILE that every program's request for an unnamed file has. */
const OPEN_UNNAMED = 0o20000000;
/** The read names a lock owner, as only one does that goes straight to a process's memory. */
const READ_FOR_PROCESS = 2;
const SCATTERED_READ_BYTES = 128 * 1024;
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

export interface Files {
  readonly handlers: Handlers;
  /** Has the disk start on a READ. False if it is a large one, which has read-ahead of its own. */
  readonly expect: (request: Request) => boolean;
  readonly closeAll: () => void;
}

export function fileHandlers(context: Context): Files {
  const { vfs, nodes, kernel, reads } = context;
  const files = new Handles<OpenFile>();
  const bypassing = new Map<number, OpenFile>();
  /** Files of which the kernel may have pages. */
  const openedBefore = new LRUCache<number, true>({ max: 65_536 });
  const handleOf = (fh: number): FileHandle => files.require(fh).handle;
  const optionsFor = (
    { nodeid }: OpenFile,
    request: Request,
    uid: number,
    dropSetId: boolean,
    append = false,
  ): WriteOptions => ({
    uid,
    dropSetId,
    append,
    caller: request,
    signal: () => context.signalOf(request),
    onModeChange: () => kernel.dropAttributes(nodeid),
    // The write holds its last page locked until it is answered, so it cannot wait for this.
    onMisplaced: () => void kernel.dropPages(nodeid, { start: 0, end: Infinity }),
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
      writeOut(reply, count);

  const tellAccessTime = ({ handle, nodeid }: OpenFile): void => {
    if (handle.movedAccessTime) kernel.dropAttributes(nodeid);
    handle.movedAccessTime = false;
  };

  const writeOpened = (reply: Reply, handle: FileHandle, nodeid: number, flags: number, uid: number): void => {
    const other = bypassing.get(nodeid);
    if (other) other.exposed = true;
    // A file that is only being filled bypasses the page cache, which spares a copy and a request for each file.
    const filling = (flags & constants.O_WRONLY) !== 0 && !handle.shared && vfs.stat(handle.node).size === 0;
    // So does one that is read from the archive: the pages would stay locked meanwhile, and hold up its writers.
    const direct = filling || (!handle.writable && !(flags & OPEN_TO_RUN) && context.has('mapDirect') && handle.cold);
    const file = { handle, nodeid, uid, direct, synchronous: (flags & constants.O_DSYNC) !== 0, exposed: false };
    if (filling) bypassing.set(nodeid, file);
    // A READ makes the kernel ask for the access time again. If none may come, it has to be told.
    if (openedBefore.get(nodeid)) tellAccessTime(file);
    else if (!direct) openedBefore.set(nodeid, true);
    const { released } = vfs.fs.openFiles;
    const stale =
      released.has(handle.node.ino) && reads.locked(nodeid).length === 0 && released.delete(handle.node.ino);
    openOut(reply, files.add(file), (direct ? OPENED.directIo : 0) | (stale || filling ? 0 : OPENED.keepCache));
  };

  const create =
    (named: boolean): Handler =>
    (request, reply) => {
      const { flags, mode, umask, name } = createIn(request);
      const dir = nodes.get(request.nodeid);
      const handle = vfs.create(dir, named ? name : undefined, mode, flags, request, umask);
      const found = { node: handle.node, validSeconds: vfs.entrySeconds(dir) };
      const nodeid = writeEntry(context, reply, request.nodeid, name, found);
      if (!named && !(flags & OPEN_UNNAMED)) context.copiesUp.add(nodeid);
      writeOpened(reply, handle, nodeid, flags, request.uid);
    };

  const handlers: Handlers = {
    create: create(true),
    tmpfile: create(false),
    open(request, reply) {
      const { flags, openFlags } = openIn(request);
      const node = nodes.get(request.nodeid);
      const dropSetId = (openFlags & OPEN_KILL_SET_ID) !== 0 && (vfs.stat(node).mode & SET_ID_BITS) !== 0;
      const handle = vfs.open(node, flags, request, dropSetId);
      if (dropSetId) kernel.dropAttributes(request.nodeid);
      if (flags & constants.O_TRUNC) reads.restart(request.nodeid);
      writeOpened(reply, handle, request.nodeid, flags, request.uid);
    },
    read(request, reply) {
      const { fh, offset: start, size, readFlags } = readIn(request);
      const { handle, nodeid } = files.require(fh);
      handle.movedAccessTime = false;
      const paged = (readFlags & READ_FOR_PROCESS) === 0;
      const gone = (): AbortSignal => (paged ? context.watchReader(request) : context.signalOf(request));
      const kind = !paged ? 'process' : size > context.pageBytes ? 'ahead' : 'page';
      const origin = { uid: request.uid, pid: request.pid, kind } as const;
      return reads.answer({ handle, nodeid, start, end: start + size, paged, origin }, reply, gone);
    },
    write(request, reply) {
      const { fh, offset, size, writeFlags, flags: openFlags } = writeIn(request);
      const file = files.require(fh);
      const options =
        writeFlags & WRITE.fromMapping
          ? optionsFor(file, request, file.uid, false)
          : optionsFor(
              file,
              request,
              request.uid,
              (writeFlags & WRITE.killSetId) !== 0,
              (openFlags & constants.O_APPEND) !== 0,
            );
      const result = file.handle.write(offset, request.bytes(size), options);
      // O_SYNC includes this bit, and the kernel also sets it for RWF_DSYNC and for a mount with `sync`.
      const durable = file.direct && (openFlags & constants.O_DSYNC) !== 0;
      if (typeof result === 'number' && !file.exposed) {
        return syncIf(durable, file)?.then(() => written(result)) ?? writeOut(reply, result);
      }
      return Promise.resolve(result).then(async (count) => {
        if (file.exposed) await kernel.dropPages(file.nodeid, { start: offset, end: offset + count });
        await syncIf(durable, file);
        return written(count);
      });
    },
    fsync: (request) => vfs.fsync(handleOf(fsyncIn(request).fh), context.isAlone()),
    release(request) {
      const { fh } = releaseIn(request);
      const file = files.require(fh);
      files.delete(fh);
      context.copiesUp.delete(file.nodeid);
      if (bypassing.get(file.nodeid) === file) bypassing.delete(file.nodeid);
      tellAccessTime(file);
      file.handle.close();
    },
    fallocate(request) {
      const { fh, offset: start, length, mode } = fallocateIn(request);
      const file = files.require(fh);
      const { keepSize, punchHole, zeroRange } = FALLOCATE;
      if (mode & ~(keepSize | punchHole | zeroRange)) throw new Errno('EOPNOTSUPP');
      const zero = (mode & (punchHole | zeroRange)) !== 0;
      file.handle.allocate(
        { start, length, keepSize: (mode & keepSize) !== 0, zero, reserve: !(mode & punchHole) },
        byUser(file, request),
      );
      reads.restart(file.nodeid);
      return syncIf(file.synchronous, file);
    },
    lseek(request, reply) {
      const { fh, offset, whence } = lseekIn(request);
      const [handle, wanted] = [handleOf(fh), SEEKS[whence]];
      if (!wanted) throw new Errno('EINVAL');
      lseekOut(reply, handle.seek(offset, wanted));
    },
    copyFileRange(request, reply) {
      const { fhIn, offIn, fhOut, offOut, len } = copyFileRangeIn(request);
      const [source, target] = [handleOf(fhIn), files.require(fhOut)];
      const finish = written(target.handle.copyFrom(source, offIn, offOut, len, byUser(target, request)));
      reads.restart(target.nodeid);
      return syncIf(target.synchronous, target)?.then(() => finish) ?? finish(reply);
    },
  };

  const expect = (request: Request): boolean => {
    const { fh, offset, size } = readIn(request);
    if (size <= SCATTERED_READ_BYTES) handleOf(fh).expect(offset, size);
    return size <= SCATTERED_READ_BYTES;
  };
  const closeAll = (): void => {
    for (const { handle } of files.values()) handle.close();
    files.clear();
  };
  return { handlers, expect, closeAll };
}
