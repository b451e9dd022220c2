import { Errno } from '../../../devices/errors.js';
import type { Vfs } from '../../../fs/vfs.js';
import { deferred, unlessAborted } from '../../../hsm/waiting.js';
import { errnoOf } from '../driver.js';
import { attributeHandlers } from './attribute-handlers.js';
import type { Context, Finish, Handler, Handlers } from './context.js';
import { fileHandlers } from './file-handlers.js';
import { Waits } from './interrupts.js';
import { nameHandlers } from './name-handlers.js';
import { Nodes } from './nodes.js';
import { MAX_TRANSFER_BYTES, OPCODES, Reply, type Request } from './wire.js';

// Asynchronous direct I/O is left out: a process that waits for it cannot be killed.
// prettier-ignore
const FEATURES = {
  asyncRead: 1 << 0, atomicTruncate: 1 << 3, bigWrites: 1 << 5, readdirplus: 1 << 13,
  parallelDirectoryOps: 1 << 18, maxPages: 1 << 22, cacheSymlinks: 1 << 23, handleKillPrivileges: 1 << 28,
};
const PROTOCOL = { major: 7, minor: 38, oldestMinor: 23 };
/** The default of 12 would let a few waits for tape hold up all read-ahead. */
const BACKGROUND_REQUESTS = 4096;
const UNANSWERED: ReadonlySet<number> = new Set([OPCODES.forget, OPCODES.batchForget, OPCODES.interrupt]);
/** After this many requests in a row from one process, it is taken to be the only one. */
const ALONE_AFTER = 8;

export interface Transport {
  send(bytes: Buffer, length: number): void;
  dropPages: Context['dropPages'];
}

/** Answers the requests of one mount. */
export class Session {
  readonly initialised = deferred();
  readonly #handlers: (Handler | undefined)[] = [];
  readonly #waits: Waits;
  readonly #closeFiles: () => void;
  #reply = new Reply(MAX_TRANSFER_BYTES);
  #lastPid = 0;
  #streak = 0;

  constructor(
    private readonly vfs: Vfs,
    private readonly transport: Transport,
  ) {
    const waits = (this.#waits = new Waits(vfs.fs.options.clock));
    const context: Context = {
      vfs,
      nodes: new Nodes(vfs.fs.present),
      signalOf: (request) => waits.signalOf(request),
      isAlone: () => this.#streak >= ALONE_AFTER && waits.size === 0,
      dropPages: transport.dropPages,
    };
    const files = fileHandlers(context);
    this.#closeFiles = files.closeAll;
    const handlers: Handlers = {
      ...nameHandlers(context),
      ...attributeHandlers(context),
      ...files.handlers,
      init: (request, reply) => this.#init(request, reply),
      interrupt: (request) => waits.interrupt(request.u64()),
      destroy: () => undefined,
    };
    for (const [name, opcode] of Object.entries(OPCODES)) this.#handlers[opcode] = handlers[name as keyof Handlers];
  }

  get hasWaiters(): boolean {
    return this.#waits.size > 0;
  }

  /** False if the answer will come later. The request's bytes are then in use until it does. */
  handle(request: Request): boolean {
    const { opcode, pid } = request;
    if (pid !== 0) [this.#streak, this.#lastPid] = [pid === this.#lastPid ? this.#streak + 1 : 0, pid];
    const reply = this.#reply.reset();
    let errno = 0;
    try {
      const handler = this.#handlers[opcode];
      if (!handler) throw new Errno('ENOSYS');
      const waiting = handler(request, reply);
      if (waiting) {
        if (opcode === OPCODES.read) this.#reply = new Reply(MAX_TRANSFER_BYTES);
        this.#answerLater(request, waiting);
        return false;
      }
    } catch (error) {
      errno = errnoOf(error, this.vfs.fs.options.log);
    }
    this.#send(request, errno);
    return true;
  }

  close(): void {
    this.#waits.abortAll();
    this.#closeFiles();
  }

  #send({ opcode, unique }: Request, errno: number): void {
    const reply = errno ? this.#reply.reset() : this.#reply;
    if (!UNANSWERED.has(opcode)) this.transport.send(reply.buffer, reply.seal(unique, -errno));
  }

  #answerLater(request: Request, waiting: Promise<Finish | void>): void {
    const signal = this.#waits.signalOf(request);
    // A write watches the signal itself, so that it is never both done and reported as interrupted.
    (request.opcode === OPCODES.write ? waiting : unlessAborted(waiting, signal))
      .then((finish) => {
        const reply = this.#reply.reset();
        finish?.(reply);
        this.#send(request, 0);
      })
      .catch((error: unknown) => this.#send(request, errnoOf(error, this.vfs.fs.options.log)))
      .finally(() => this.#waits.end(request.unique));
  }

  #init(request: Request, reply: Reply): void {
    const [major, minor, readAhead, offered] = [request.u32(), request.u32(), request.u32(), request.u32()];
    if (major !== PROTOCOL.major || minor < PROTOCOL.oldestMinor) {
      const error = new Errno('EPROTO', `This kernel speaks FUSE ${major}.${minor}. Try --driver fuse-native.`);
      this.initialised.reject(error);
      throw error;
    }
    const features = Object.values(FEATURES).reduce((all, bit) => all | bit) & offered;
    reply.u32(PROTOCOL.major).u32(PROTOCOL.minor).u32(readAhead).u32(features);
    reply
      .u32(BACKGROUND_REQUESTS * 0x1_0001)
      .u32(MAX_TRANSFER_BYTES)
      .u32(1)
      .u32(MAX_TRANSFER_BYTES / 4096)
      .zeros(32);
    this.initialised.resolve();
  }
}
