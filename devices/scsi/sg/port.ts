// An open SCSI generic device.
//
// The sg driver takes SG_IO's structure in two halves as well: `write` queues the command, and `read` collects its reply
// once the descriptor is readable. Neither waits for the device, so a command of two hours holds no thread, and never
// keeps the process from ending. The ioctl is also unsafe for tape: a signal makes the kernel start it again while the
// first command still runs, which would write a record twice.
import { closeSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { codeOf, Errno } from '../../../base/errors.js';
import { lastError, sys, watchReadable, type Watch } from '../../../base/libc.js';
import { deferred, Turns, type Deferred } from '../../../base/waiting.js';
import type { ScsiCommand, ScsiPort, ScsiReply } from '../transport.js';
import { SgRequest } from './request.js';

const SG_SET_RESERVED_SIZE = 0x2275;
/** On an sg device this gives bytes, not sectors. */
const BLKSECTGET = 0x1267;
/** Room that the kernel sets aside once. Without it each record needs new pages, which a busy machine may refuse. */
const RESERVED_BYTES = 1024 * 1024;

interface InFlight {
  readonly request: SgRequest;
  readonly watch: Watch;
  readonly reply: Deferred<ScsiReply>;
}

export class SgPort implements ScsiPort {
  readonly #turns = new Turns();
  readonly #largestTransfer: number;
  #inFlight: InFlight | undefined;
  #closed = false;

  /** `fd` does not block, and was opened on this thread: the driver refuses other credentials than the opener's. */
  constructor(
    private readonly path: string,
    private readonly fd: number,
    private readonly tapeNode: FileHandle | undefined,
  ) {
    this.#control(SG_SET_RESERVED_SIZE, RESERVED_BYTES);
    this.#largestTransfer = this.#control(BLKSECTGET, 0);
  }

  /** One at a time, since the driver puts each command at the head of the device's queue. */
  execute(command: ScsiCommand): Promise<ScsiReply> {
    return this.#turns.take(() => this.#submit(command));
  }

  /** Does not wait for a command that is under way. The device finishes it, and the kernel drops the reply. */
  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#finish()?.reject(new Errno('ECANCELED', `${this.path} was closed before the device answered.`));
    closeSync(this.fd);
    await this.tapeNode?.close();
  }

  #control(request: number, value: number): number {
    const argument = Int32Array.of(value);
    if (sys.ioctl(this.fd, request, argument) < 0) throw lastError(`${this.path} is not a SCSI generic device`);
    return argument[0] ?? 0;
  }

  #submit(command: ScsiCommand): Promise<ScsiReply> {
    if (this.#closed) throw new Errno('EBADF', `${this.path} is closed.`);
    if (command.data.length > this.#largestTransfer) {
      throw new Errno(
        'EMSGSIZE',
        `The adapter of ${this.path} moves at most ${this.#largestTransfer} bytes in one command, ` +
          `and ${command.data.length} are needed. Connect the device to another adapter.`,
      );
    }
    const request = new SgRequest(command);
    const reply = deferred<ScsiReply>();
    this.#inFlight = { request, reply, watch: watchReadable(this.fd, () => this.#collect()) };
    if (sys.write(this.fd, request.header, request.header.length) < 0) {
      this.#fail(lastError(`Cannot send a command to ${this.path}`));
    }
    return reply.promise;
  }

  #collect(): void {
    const request = this.#inFlight?.request;
    if (!request) return;
    if (sys.read(this.fd, request.header, request.header.length) >= 0) return this.#finish()?.resolve(request.reply());
    const error = lastError(`Cannot read a reply from ${this.path}`);
    // Woken for nothing. To give up now would leave this reply to be taken for the next command's.
    if (codeOf(error) !== 'EAGAIN') this.#fail(error);
  }

  #fail(error: Error): void {
    const gone = `${this.path} has gone away. Check the device's power and cable.`;
    this.#finish()?.reject(codeOf(error) === 'ENODEV' ? new Errno('ENODEV', gone) : error);
  }

  #finish(): Deferred<ScsiReply> | undefined {
    const ended = this.#inFlight;
    this.#inFlight = undefined;
    ended?.watch.close();
    return ended?.reply;
  }
}
