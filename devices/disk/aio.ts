// Linux's asynchronous reads (linux/aio_abi.h), which need no thread. C libraries have no functions for them.
import { constants } from 'node:os';
import { addressOf, lastErrno, lastError, sys } from '../../base/libc.js';

const CALLS = {
  x64: { setup: 206, getEvents: 208, submit: 209 },
  arm64: { setup: 0, getEvents: 4, submit: 2 },
};
type Calls = (typeof CALLS)['x64'];

/** Offsets in `struct iocb`, whose operation 0 is a read, and in `struct io_event`. */
const IOCB = { tag: 0, fd: 20, memory: 24, length: 32, position: 40, bytes: 64 };
const EVENT = { tag: 0, result: 16, bytes: 32 };

/** Memory that the garbage collector does not move. */
function fixed(bytes: number): { bytes: Buffer; address: bigint } {
  const buffer = Buffer.allocUnsafeSlow(Math.max(bytes, 4096)).fill(0);
  return { bytes: buffer, address: addressOf(buffer) };
}

export class Aio {
  readonly #request = fixed(IOCB.bytes + 8);
  readonly #events: ReturnType<typeof fixed>;

  private constructor(
    private readonly calls: Calls,
    private readonly context: bigint,
    private readonly depth: number,
  ) {
    this.#events = fixed(depth * EVENT.bytes);
    this.#request.bytes.writeBigUInt64LE(this.#request.address, IOCB.bytes);
  }

  /** Undefined where the kernel or a sandbox refuses. It lasts as long as the process. */
  static open(depth: number): Aio | undefined {
    const calls = (CALLS as Partial<Record<string, Calls>>)[process.arch];
    const context = fixed(8);
    if (!calls || sys.syscall(calls.setup, depth, context.address, 0, 0, 0) !== 0) return undefined;
    return new Aio(calls, context.bytes.readBigUInt64LE(), depth);
  }

  /** False if the read was refused. Otherwise `into` must stay referenced until `collect` has given `tag`. */
  start(tag: number, fd: number, into: Buffer, position: number): boolean {
    const { bytes, address } = this.#request;
    bytes.writeUInt32LE(tag, IOCB.tag);
    bytes.writeUInt32LE(fd, IOCB.fd);
    bytes.writeBigUInt64LE(addressOf(into), IOCB.memory);
    bytes.writeUInt32LE(into.length, IOCB.length);
    bytes.writeUIntLE(position, IOCB.position, 6);
    return sys.syscall(this.calls.submit, this.context, 1, address + BigInt(IOCB.bytes), 0, 0) === 1;
  }

  /** The reads that have ended, each with its count or a negative errno. With `wait` it blocks until there is one. */
  collect(wait: boolean): { tag: number; result: number }[] {
    const { bytes, address } = this.#events;
    let count: number;
    do count = sys.syscall(this.calls.getEvents, this.context, Number(wait), this.depth, address, 0);
    while (count < 0 && lastErrno() === constants.errno.EINTR);
    if (count < 0) throw lastError('io_getevents');
    return Array.from({ length: count }, (_, index) => ({
      tag: bytes.readUInt32LE(index * EVENT.bytes + EVENT.tag),
      result: bytes.readInt32LE(index * EVENT.bytes + EVENT.result),
    }));
  }
}
