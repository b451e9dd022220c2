// Mounts with the kernel driver, and carries its requests and replies through /dev/fuse.
import { closeSync, write } from 'node:fs';
import { constants } from 'node:os';
import { performance } from 'node:perf_hooks';
import { promisify } from 'node:util';
import { codeOf, messageOf } from '../../../base/errors.js';
import { lastErrno, sys, watchReadable, type Watch } from '../../../base/libc.js';
import type { Vfs } from '../../../fs/vfs.js';
import { deferred } from '../../../base/waiting.js';
import { behaviourOf, errnoOf, type Driver, type MountOptions } from '../driver.js';
import { statFromOutside } from '../mountpoint.js';
import { attach, setReadAhead } from './attach.js';
import { INVAL_INODE_BYTES, notifyInvalEntryOut, notifyInvalInodeOut } from './replies.js';
import { Session } from './session.js';
import { MAX_TRANSFER_BYTES, OPCODES, Reply, Request } from './wire.js';

const { EAGAIN, EINTR, ENOENT } = constants.errno;
const NOTIFY = { inode: 2, entry: 3 };
/** The name is looked up again at its next use. If it has not changed, what is mounted on it stays. */
const EXPIRE_ONLY = 1;
const NO_PAGES = -1;
/** The kernel refuses to deliver into less room than its largest request. */
const REQUEST_BYTES = MAX_TRANSFER_BYTES + 4096;
const ARENA_BYTES = 3 * REQUEST_BYTES;
/** A program's next request usually comes sooner than a sleeping daemon would wake. */
const SPIN_MS = 0.06;
/** For how long a stream of requests keeps other work out: longer if that work is nothing that a program waits for. */
const TURN_MS = { awaited: 1, background: 5 };

const writeAsync = promisify(write);

/** Reads requests from /dev/fuse on the main thread, and writes replies and notifications. */
class Channel implements Driver {
  readonly session: Session;
  readonly #ended = deferred();
  readonly #notice = new Reply(INVAL_INODE_BYTES);
  #watch: Watch | undefined;
  // Written data stays where it was received until the log has it, so the next request goes after it.
  #arena = Buffer.allocUnsafeSlow(ARENA_BYTES);
  #view = new DataView(this.#arena.buffer);
  #free = this.#arena;

  constructor(
    private readonly fd: number,
    private readonly vfs: Vfs,
    mountpoint: string,
  ) {
    this.session = new Session(vfs, {
      send: (bytes, length) => this.#send(bytes, length),
      askForSizes: (paths) => statFromOutside(mountpoint, paths),
      pageBytes: sys.getpagesize(),
      dropAttributes: (nodeid) => this.#dropAttributes(nodeid),
      dropPages: (ino, { start, end }) => {
        const range = { ino, off: start, len: end === Infinity ? 0 : end - start };
        return this.#notify(NOTIFY.inode, notifyInvalInodeOut(new Reply(INVAL_INODE_BYTES), range));
      },
      dropName: ({ dir, name }) =>
        this.#notify(NOTIFY.entry, notifyInvalEntryOut(name, { parent: dir, flags: EXPIRE_ONLY })),
    });
    this.#watch = watchReadable(fd, () => {
      this.#serve();
      this.session.answerAllQueued();
    });
  }

  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  close(): void {
    this.#stop();
    this.session.close();
  }

  #stop(): void {
    if (!this.#watch) return;
    this.#watch.close();
    this.#watch = undefined;
    closeSync(this.fd);
    this.#ended.resolve();
  }

  #serve(): void {
    const turnEnd = performance.now() + (this.session.hasWaiters ? TURN_MS.awaited : TURN_MS.background);
    for (let spinEnd = 0; this.#watch;) {
      const length = sys.read(this.fd, this.#free, REQUEST_BYTES);
      if (length < 0) {
        const errno = lastErrno();
        if (errno !== EAGAIN && errno !== EINTR && errno !== ENOENT) return this.#stop();
        if (this.session.answerQueued()) spinEnd = performance.now() + SPIN_MS;
        else if (performance.now() > spinEnd) return;
        else this.#useIdleMoment();
      } else {
        const answered = this.#take(length);
        const now = performance.now();
        if (!answered || now > turnEnd) return;
        spinEnd = now + SPIN_MS;
      }
    }
  }

  /** The program that was just answered runs meanwhile, on another core. */
  #useIdleMoment(): void {
    try {
      this.vfs.fs.tables.catalog.writeSomeHeld();
    } catch (error) {
      errnoOf(error, this.vfs.fs.options.log);
    }
  }

  #take(length: number): boolean {
    const { writes, hsm, options } = this.vfs.fs;
    const start = this.#free.byteOffset;
    let answered = true;
    let end = start;
    try {
      const request = new Request(this.#arena, start, start + length, this.#view);
      if (request.opcode === OPCODES.write) end += length;
      answered = this.session.take(request);
      writes.settleRipe();
    } catch (error) {
      errnoOf(error, options.log);
    }
    const held = writes.sizeBytes + hsm.journal.writer.pendingBytes > 0;
    if (end > start && (!answered || (held && end + REQUEST_BYTES > ARENA_BYTES))) {
      this.#free = this.#arena = Buffer.allocUnsafeSlow(ARENA_BYTES);
      this.#view = new DataView(this.#arena.buffer);
    } else if (!held) this.#free = this.#arena;
    else if (end > start) this.#free = this.#arena.subarray(end);
    return answered;
  }

  // ENOENT means that the request was given up, and ENODEV that the mount is gone; the next read finds that out.
  #send(bytes: Buffer, length: number): void {
    if (!this.#watch || sys.write(this.fd, bytes, length) >= 0) return;
    const errno = lastErrno();
    if (errno !== ENOENT) this.vfs.fs.options.log.warn({ errno }, 'the kernel refused a reply');
  }

  #dropAttributes(nodeid: number): void {
    const message = notifyInvalInodeOut(this.#notice.reset(), { ino: nodeid, off: NO_PAGES, len: 0 });
    this.#send(message.buffer, message.seal(0, NOTIFY.inode));
  }

  // The kernel may need an answer from this daemon before it can take a notification, so another thread writes it.
  async #notify(kind: number, message: Reply): Promise<void> {
    if (!this.#watch) return;
    await writeAsync(this.fd, message.buffer, 0, message.seal(0, kind)).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT')
        this.vfs.fs.options.log.warn({ cause: messageOf(error) }, 'cannot notify the kernel');
    });
  }
}

export async function mountKernel(vfs: Vfs, options: MountOptions): Promise<Driver> {
  vfs.behaviour = behaviourOf(options);
  const channel = new Channel(attach(options), vfs, options.mountpoint);
  vfs.fs.kernelCache = channel.session.coherence;
  await channel.session.initialised.promise;
  setReadAhead(options.mountpoint, MAX_TRANSFER_BYTES);
  return channel;
}
