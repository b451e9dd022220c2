// The system calls that Node lacks. Only this file and catalog/native.ts know koffi.
import { getSystemErrorMap, promisify } from 'node:util';
import koffi from 'koffi';

const libc = koffi.load(null);

type Call<Args extends unknown[]> = (...args: Args) => number;
type Word = number | bigint;

function bind<Args extends unknown[]>(signature: string): Call<Args> {
  return libc.func(signature) as Call<Args>;
}

/** For what only some C libraries have. */
function bindIfPresent<Args extends unknown[]>(signature: string): Call<Args> | undefined {
  try {
    return bind(signature);
  } catch {
    return undefined;
  }
}

/** Each returns -1 on failure, with the cause in `lastErrno()`. */
export const sys = {
  clockGettime: bind<[number, Uint32Array]>('int clock_gettime(int, void *)'),
  read: bind<[number, Buffer, number]>('long read(int, void *, size_t)'),
  write: bind<[number, Buffer, number]>('long write(int, const void *, size_t)'),
  preadv2: bindIfPresent<[number, Buffer, number, number, number]>(
    'long preadv2(int, const void *, int, int64_t, int)',
  ),
  syscall: bind<[number, Word, Word, Word, Word, Word]>(
    'long syscall(long, uint64_t, uint64_t, uint64_t, uint64_t, uint64_t)',
  ),
  mallopt: bindIfPresent<[number, number]>('int mallopt(int, int)'),
  madvise: bind<[Buffer, number, number]>('int madvise(void *, size_t, int)'),
  getpagesize: bind<[]>('int getpagesize()'),
  flock: bind<[number, number]>('int flock(int, int)'),
  fcntl: bind<[number, number, number]>('int fcntl(int, int, long)'),
  ioctl: bind<[number, number, Int32Array]>('int ioctl(int, unsigned long, void *)'),
  fadvise: bind<[number, number, number, number]>('int posix_fadvise(int, int64_t, int64_t, int)'),
  fallocate: bind<[number, number, number, number]>('int fallocate(int, int, int64_t, int64_t)'),
  memfdCreate: bindIfPresent<[string, number]>('int memfd_create(const char *, unsigned int)'),
  mount: bind<[string, Buffer, string, number, string]>(
    'int mount(const char *, const void *, const char *, unsigned long, const char *)',
  ),
  umount2: bind<[Buffer, number]>('int umount2(const void *, int)'),
  socket: bind<[number, number, number]>('int socket(int, int, int)'),
  socketpair: bind<[number, number, number, Int32Array]>('int socketpair(int, int, int, void *)'),
  sendto: bind<[number, Buffer, number, number, Buffer, number]>(
    'long sendto(int, const void *, size_t, int, const void *, unsigned int)',
  ),
  recvmsg: bind<[number, Buffer, number]>('long recvmsg(int, void *, int)'),
  getsockopt: bind<[number, number, number, Uint32Array, Uint32Array]>('int getsockopt(int, int, int, void *, void *)'),
  getxattr: bind<[Buffer, string, Buffer, number]>('long getxattr(const void *, const char *, void *, size_t)'),
};

function bindThreaded<Args extends unknown[]>(signature: string): (...args: Args) => Promise<number> {
  const call = libc.func(signature);
  return promisify(call.async.bind(call)) as (...args: Args) => Promise<number>;
}

/** Calls that may take long, and so run on libuv's threads. */
export const threadedSys = {
  memcpy: bindThreaded<[Buffer, Buffer, number]>('void memcpy(void *, const void *, size_t)'),
  fadvise: bindThreaded<[number, number, number, number]>('int posix_fadvise(int, int64_t, int64_t, int)'),
  syncFileRange: bindThreaded<[number, number, number, number]>('int sync_file_range(int, int64_t, int64_t, int)'),
};

export function lastErrno(): number {
  return koffi.errno();
}

/** The last failure as Node would report it, with `code` set. */
export function lastError(call: string): Error {
  const errno = lastErrno();
  const [code, text] = getSystemErrorMap().get(-errno) ?? ['EIO', `error ${errno}`];
  return Object.assign(new Error(`${call}: ${text}`), { code });
}

/** Where a buffer's bytes are, for structures that hold pointers. */
export function addressOf(buffer: Buffer): bigint {
  return koffi.address(buffer);
}

const mmap = libc.func('void *mmap(void *, size_t, int, int, int, int64_t)') as (...args: unknown[]) => unknown;
const MAP = { readAndWrite: 3, shared: 1, failed: -1n };

/** A part of a file as memory that other processes share. It stays mapped until this process ends. */
export function mapShared(fd: number, position: number, lengthBytes: number): Buffer {
  const pointer = mmap(null, lengthBytes, MAP.readAndWrite, MAP.shared, fd, position);
  if (BigInt.asIntN(64, koffi.address(pointer)) === MAP.failed) throw lastError('mmap');
  return Buffer.from(koffi.view(pointer, lengthBytes));
}

/** Runs `use` with a shared library loaded, so that an addon that needs it by name finds it. */
export function withLibrary<T>(path: string, use: () => T): T {
  const library = koffi.load(path);
  try {
    return use();
  } finally {
    library.unload();
  }
}

export interface Watch {
  close(): void;
}

/**
 * Calls back on the event loop whenever `fd` is readable or has failed. `koffi.node.poll` is undocumented, which is
 * why koffi is pinned. The caller must keep the result referenced: once collected, it stops calling back.
 */
export function watchReadable(fd: number, onReady: () => void): Watch {
  return koffi.node.poll(fd, { readable: true }, onReady);
}
