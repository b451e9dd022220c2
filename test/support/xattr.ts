// Extended attributes without a process for each call.
import { constants } from 'node:os';
import koffi from 'koffi';

const libc = koffi.load('libc.so.6');
const lsetxattr = libc.func('int lsetxattr(const char *, const char *, const char *, size_t, int)');
const lgetxattr = libc.func('long lgetxattr(const char *, const char *, void *, size_t)');

export function setAttribute(path: string, name: string, value: string) {
  if (lsetxattr(path, name, value, Buffer.byteLength(value), 0) < 0) throw new Error(`${path}: errno ${koffi.errno()}`);
}

export function getAttribute(path: string, name: string) {
  const value = Buffer.alloc(4096);
  const length = Number(lgetxattr(path, name, value, value.length));
  if (length >= 0) return value.toString('utf8', 0, length);
  if (koffi.errno() === constants.errno.ENODATA) return undefined;
  throw new Error(`${path}: errno ${koffi.errno()}`);
}
