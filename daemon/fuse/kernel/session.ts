// Hands each FUSE request to its handler, and sends the reply.
import { Errno } from '../../../base/errors.js';
import type { Vfs } from '../../../fs/vfs.js';
import { foreground } from '../../../base/foreground.js';
import { deferred, unlessAborted } from '../../../base/waiting.js';
import { errnoOf } from '../driver.js';
import { attributeHandlers } from './attribute-handlers.js';
import { Coherence } from './coherence.js';
import type { Context, Handler, Handlers, Notifier } from './context.js';
import { fileHandlers, type Files } from './file-handlers.js';
import { largestRead, negotiate, type Feature } from './init.js';
import { Waits } from './interrupts.js';
import { nameHandlers } from './name-handlers.js';
import { Nodes } from './nodes.js';
import { Reads } from './reads.js';
import { interruptIn } from './requests.js';
import { OPCODES, OUT_HEADER_BYTES, Reply, type Finish, type Request } from './wire.js';

const UNANSWERED: ReadonlySet<number> = new Set([OPCODES.forget, OPCODES.batchForget, OPCODES.interrupt]);
/** Writes are not among these: each carries its own flags. */
// prettier-ignore
const CHANGING = new Set<keyof Handlers>([
  'setattr', 'symlink', 'mknod', 'mkdir', 'unlink', 'rmdir', 'rename', 'rename2', 'link', 'open', 'create', 'setxattr',
  'removexattr', 'fallocate', 'copyFileRange',
]);
/** After this many requests in a row from one process, it is taken to be the only one. */
const ALONE_AFTER = 8;
const MOST_QUEUED = 32;

export interface Transport extends Notifier {
  readonly pageBytes: number;
  send(bytes: Buffer, length: number): void;
}

/** Answers the requests of one mount. */
export class Session {
  readonly initialised = deferred();
  readonly coherence: Coherence;
  readonly #handlers: (Handler | undefined)[] = [];
  readonly #waits: Waits;
  readonly #files: Files;
  /** Reads that the disk has started on, while the requests behind them are taken. */
  readonly #queued: Request[] = [];
  #reply: Reply;
  #features = new Set<Feature>();
  #lastPid = 0;
  #streak = 0;

  constructor(
    private readonly vfs: Vfs,
    private readonly transport: Transport,
  ) {
    const waits = (this.#waits = new Waits(vfs.fs.options.clock));
    const reads = new Reads();
    this.coherence = new Coherence(vfs, reads, transport);
    this.#reply = new Reply(largestRead(transport.pageBytes));
    const context: Context = {
      vfs,
      reads,
      pageBytes: transport.pageBytes,
      copiesUp: new Set(),
      watchReader: (request) => waits.watch(request),
      nodes: new Nodes(vfs.fs.present),
      signalOf: (request) => waits.signalOf(request),
      isAlone: () => this.#isAlone(),
      kernel: transport,
      has: (feature) => this.#features.has(feature),
    };
    const files = (this.#files = fileHandlers(context));
    const handlers: Handlers = {
      ...nameHandlers(context),
      ...attributeHandlers(context),
      ...files.handlers,
      init: (request, reply) => this.#init(request, reply),
      interrupt: (request) => waits.interrupt(interruptIn(request).unique),
      destroy: () => undefined,
    };
    for (const [name, opcode] of Object.entries(OPCODES) as [keyof Handlers, number][]) {
      const handler = handlers[name];
      this.#handlers[opcode] = handler && CHANGING.has(name) ? this.#durably(handler) : handler;
    }
  }

  get hasWaiters(): boolean {
    return this.#waits.size > 0;
  }

  /** False if the answer will come later. The request's bytes are then in use until it does. */
  handle(request: Request): boolean {
    const { opcode } = request;
    const reply = this.#reply.reset();
    let errno = 0;
    foreground.requests++;
    try {
      const handler = this.#handlers[opcode];
      if (!handler) throw new Errno('ENOSYS');
      const waiting = handler(request, reply);
      if (waiting) {
        if (opcode === OPCODES.read) this.#reply = new Reply(largestRead(this.transport.pageBytes));
        this.#answerLater(request, waiting);
        return false;
      }
    } catch (error) {
      errno = errnoOf(error, this.vfs.fs.options.log);
    }
    this.#send(request, errno);
    return true;
  }

  /** As `handle`, but a read may only be queued, and the caller must go on to `answerQueued`. */
  take(request: Request): boolean {
    const { opcode, pid } = request;
    if (pid !== 0) [this.#streak, this.#lastPid] = [pid === this.#lastPid ? this.#streak + 1 : 0, pid];
    if (opcode === OPCODES.read && !this.#isAlone() && this.#enqueue(request)) return true;
    this.answerAllQueued();
    return this.handle(request);
  }

  /** Answers the read that has been queued longest. False if there is none. */
  answerQueued(): boolean {
    const request = this.#queued.shift();
    if (request) this.handle(request);
    return request !== undefined;
  }

  answerAllQueued(): void {
    while (this.#queued.length > 0) this.answerQueued();
  }

  close(): void {
    this.#waits.abortAll();
    this.#files.closeAll();
  }

  /** One thread thus keeps the disk busy for several readers. */
  #enqueue(request: Request): boolean {
    if (this.#queued.length >= MOST_QUEUED) this.answerQueued();
    try {
      if (!this.#files.expect(request.copy())) return false;
    } catch {
      // Only a hint: the answer says what is wrong.
      return false;
    }
    this.#queued.push(request.copy());
    return true;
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
    try {
      this.#features = negotiate(request, reply, this.transport.pageBytes);
    } catch (error) {
      this.initialised.reject(error);
      throw error;
    }
    this.initialised.resolve();
  }

  /** For a mount with `sync` or `dirsync`, where the kernel does nothing of its own for names and attributes. */
  #durably(handler: Handler): Handler {
    const { journal } = this.vfs.fs.hsm;
    return (request, reply) => {
      const before = journal.lastRecordUs;
      const waiting = handler(request, reply);
      if (waiting || !this.vfs.behaviour.synchronous || journal.lastRecordUs === before) return waiting;
      const payload = Buffer.from(reply.buffer.subarray(OUT_HEADER_BYTES, reply.length));
      return this.vfs.fsync(undefined, this.#isAlone())?.then(() => (later) => void later.bytes(payload));
    };
  }

  #isAlone(): boolean {
    return this.#streak >= ALONE_AFTER && this.#waits.size === 0;
  }
}
