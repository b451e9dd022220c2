// The framing of the kernel's FUSE messages (linux/fuse.h, protocol 7.39), for little-endian machines. What they carry
// is in `requests.ts` and `replies.ts`.
import { Errno } from '../../../base/errors.js';
import type { Timespec } from '../../../fs/inode.js';
import type { Bytes } from '../../../base/text/names.js';
import type { Caller } from '../../../fs/tree.js';

// prettier-ignore
export const OPCODES = {
  lookup: 1, forget: 2, getattr: 3, setattr: 4, readlink: 5, symlink: 6, mknod: 8, mkdir: 9, unlink: 10, rmdir: 11,
  rename: 12, link: 13, open: 14, read: 15, write: 16, statfs: 17, release: 18, fsync: 20, setxattr: 21, getxattr: 22,
  listxattr: 23, removexattr: 24, init: 26, opendir: 27, readdir: 28, releasedir: 29, fsyncdir: 30, create: 35,
  interrupt: 36, destroy: 38, batchForget: 42, fallocate: 43, readdirplus: 44, rename2: 45, lseek: 46,
  copyFileRange: 47, tmpfile: 51, statx: 52,
} as const;

export const IN_HEADER_BYTES = 40;
export const OUT_HEADER_BYTES = 16;
export const MAX_TRANSFER_BYTES = 2 ** 20;

const HIGH = 2 ** 32;

function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** One request. Its fields are read in order, and reading past its end is EINVAL. */
export class Request implements Caller {
  readonly opcode: number;
  readonly unique: number;
  readonly nodeid: number;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  #at: number;

  constructor(
    private readonly buffer: Buffer,
    private readonly start: number,
    private readonly end: number,
    private readonly view = viewOf(buffer),
  ) {
    this.#at = start;
    if (this.u32() !== end - start) throw new Errno('EINVAL', 'A FUSE request has the wrong length.');
    this.opcode = this.u32();
    this.unique = this.u64();
    this.nodeid = this.u64();
    this.uid = this.u32();
    this.gid = this.u32();
    this.pid = this.u32();
    // The header ends with the length of extensions, of which this driver asks for none.
    this.#take(start + IN_HEADER_BYTES - this.#at);
  }

  /** The same request, unread, in bytes of its own. */
  copy(): Request {
    return new Request(Buffer.from(this.buffer.subarray(this.start, this.end)), 0, this.end - this.start);
  }

  /** Moves past some bytes, and returns where they begin. */
  #take(count: number): number {
    const at = this.#at;
    if (at + count > this.end) throw new Errno('EINVAL', 'A FUSE request is cut short.');
    this.#at += count;
    return at;
  }

  u32(): number {
    return this.view.getUint32(this.#take(4), true);
  }

  /** Inexact from 2^53, which is beyond every limit. */
  u64(): number {
    return this.u32() + this.u32() * HIGH;
  }

  seconds(): number {
    const value = this.u32() + (this.u32() | 0) * HIGH;
    return Math.max(Number.MIN_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, value));
  }

  name(): Bytes {
    const start = this.#at;
    const stop = this.buffer.indexOf(0, start);
    this.#take(stop < 0 ? Infinity : stop + 1 - start);
    return this.buffer.toString('latin1', start, stop);
  }

  /** Not a copy. */
  bytes(count: number): Buffer {
    const start = this.#take(count);
    return this.buffer.subarray(start, start + count);
  }
}

/** Builds one reply or notification at a time, after room for its header. */
export class Reply {
  readonly buffer: Buffer;
  length = OUT_HEADER_BYTES;
  readonly #view: DataView;

  constructor(payloadBytes: number) {
    this.buffer = Buffer.allocUnsafeSlow(OUT_HEADER_BYTES + payloadBytes);
    this.#view = viewOf(this.buffer);
  }

  get payloadBytes(): number {
    return this.length - OUT_HEADER_BYTES;
  }

  reset(): this {
    this.length = OUT_HEADER_BYTES;
    return this;
  }

  /** `status` is 0, a negative errno, or with `unique` 0 the kind of notification. */
  seal(unique: number, status: number): number {
    const { length } = this;
    this.length = 0;
    this.u32(length).u32(status).u64(unique);
    return (this.length = length);
  }

  u16(value: number): this {
    this.#view.setUint16(this.length, value, true);
    this.length += 2;
    return this;
  }

  u32(value: number): this {
    this.#view.setUint32(this.length, value, true);
    this.length += 4;
    return this;
  }

  /** A negative value is written in two's complement. */
  u64(value: number): this {
    return this.u32(value).u32(Math.floor(value / HIGH));
  }

  /** The four bytes that align what follows. */
  padding(): this {
    return this.u32(0);
  }

  zeros(count: number): this {
    for (const end = this.length + count; this.length < end;) this.buffer[this.length++] = 0;
    return this;
  }

  text(bytes: Bytes): this {
    this.length += this.buffer.write(bytes, this.length, 'latin1');
    return this;
  }

  bytes(bytes: Buffer): this {
    this.length += bytes.copy(this.buffer, this.length);
    return this;
  }
}

/** Writes a reply's payload, once a wait is over. */
export type Finish = (reply: Reply) => void;

export function timespec(sec: number, nsec: number): Timespec {
  if (nsec >= 1e9) throw new Errno('EINVAL');
  return { sec, nsec };
}
