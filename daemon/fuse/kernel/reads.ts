// Reads that cannot be answered at once: those that wait for the archive, and those held back for a commit.
import { asError, Errno } from '../../../base/errors.js';
import type { FileHandle } from '../../../fs/posix/file-handle.js';
import type { Origin } from '../../../fs/posix/reader.js';
import { deferred, unlessAborted, type Deferred } from '../../../base/waiting.js';
import { OUT_HEADER_BYTES, type Finish, type Reply } from './wire.js';

export interface Range {
  readonly start: number;
  readonly end: number;
}

export interface Read extends Range {
  readonly handle: FileHandle;
  readonly nodeid: number;
  /** It fills the page cache, and the kernel keeps those pages locked until it is answered. */
  readonly paged: boolean;
  readonly origin: Origin;
}

interface Attempt {
  readonly into: Buffer;
  readonly result: number | Promise<number>;
  readonly abort: AbortController | undefined;
}

interface Pending {
  readonly read: Read;
  /** Undefined while the read is held back. */
  attempt: Attempt | undefined;
  /** Resolved when `attempt` has been replaced. */
  again: Deferred<void>;
}

function attempt({ handle, start, origin }: Read, into: Buffer): Attempt {
  let abort: AbortController | undefined;
  const result = handle.read(start, into, () => (abort ??= new AbortController()).signal, origin);
  return { into, result, abort };
}

function giveUp(given: Attempt | undefined): void {
  if (!given || typeof given.result === 'number') return;
  given.result.catch(() => undefined);
  given.abort?.abort(new Errno('EINTR'));
}

export class Reads {
  readonly #pending = new Map<number, Set<Pending>>();
  /** The files whose pages are being kept out of the kernel, each with the ranges that it may hold all the same. */
  readonly sealed = new Map<number, Range[]>();

  /** `gone` is asked for only if the read must wait, and `reply`'s buffer is then in use until it ends. */
  answer(read: Read, reply: Reply, gone: () => AbortSignal): Promise<Finish> | undefined {
    const size = read.end - read.start;
    // The kernel would take a short answer for the end of the file.
    if (size > reply.buffer.length - OUT_HEADER_BYTES) throw new Errno('EINVAL');
    if (read.paged && this.sealed.has(read.nodeid)) return this.#wait(read, undefined, gone());
    const first = attempt(read, reply.buffer.subarray(OUT_HEADER_BYTES, OUT_HEADER_BYTES + size));
    if (typeof first.result !== 'number') return this.#wait(read, first, gone());
    reply.length += first.result;
    return undefined;
  }

  /** The pages of a file that are locked for want of an answer. They hold nothing yet, and dropping them would block. */
  locked(nodeid: number): Range[] {
    return [...(this.#pending.get(nodeid) ?? [])].map(({ read }) => read).filter(({ paged }) => paged);
  }

  /** Ends the holding back of reads. Returns the ranges that were answered in spite of it. */
  unseal(): Map<number, Range[]> {
    const cached = new Map(this.sealed);
    this.sealed.clear();
    for (const nodeid of cached.keys()) this.letThrough(nodeid);
    return cached;
  }

  /** Answers the reads of a file that are held back. */
  letThrough(nodeid: number): void {
    for (const pending of this.#pending.get(nodeid) ?? []) if (!pending.attempt) this.#retry(pending);
  }

  /** For when a file has changed: what its reads wait for may be no part of it any more. */
  restart(nodeid: number): void {
    for (const pending of this.#pending.get(nodeid) ?? []) if (pending.attempt) this.#retry(pending);
  }

  // The new attempt comes first, so that a recall that both need keeps its place in the queue.
  #retry(pending: Pending): void {
    const { read, attempt: old, again } = pending;
    const into = Buffer.allocUnsafeSlow(read.end - read.start);
    try {
      pending.attempt = attempt(read, into);
    } catch (error) {
      pending.attempt = { into, result: Promise.reject(asError(error)), abort: undefined };
    }
    giveUp(old);
    pending.again = deferred();
    again.resolve();
  }

  async #wait(read: Read, first: Attempt | undefined, gone: AbortSignal): Promise<Finish> {
    const pending: Pending = { read, attempt: first, again: deferred() };
    const ofFile = this.#pending.get(read.nodeid) ?? new Set();
    this.#pending.set(read.nodeid, ofFile.add(pending));
    try {
      for (;;) {
        const current = pending.attempt;
        const outcomes = [pending.again.promise, ...(current ? [Promise.resolve(current.result)] : [])];
        const count = await unlessAborted(Promise.race(outcomes), gone);
        if (current && current === pending.attempt && typeof count === 'number') {
          if (read.paged) this.sealed.get(read.nodeid)?.push(read);
          return (reply) => void reply.bytes(current.into.subarray(0, count));
        }
      }
    } finally {
      giveUp(pending.attempt);
      ofFile.delete(pending);
      if (ofFile.size === 0) this.#pending.delete(read.nodeid);
    }
  }
}
