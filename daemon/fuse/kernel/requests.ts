// The structures of linux/fuse.h that the kernel sends: `writeIn` reads a `struct fuse_write_in`, and so on. Each lists
// its fields in their order on the wire. One that nothing follows ends at the last field that this driver needs.
import type { Request } from './wire.js';

/** Gives a reader the type of the fields that it names. */
function struct<Fields>(read: (request: Request) => Fields): (request: Request) => Readonly<Fields> {
  return read;
}

export const initIn = struct((r) => ({ major: r.u32(), minor: r.u32(), maxReadahead: r.u32(), flags: r.u32() }));

/** It follows `initIn` if that says so. */
export const initInExtension = struct((r) => ({ flags2: r.u32() }));

export const interruptIn = struct((r) => ({ unique: r.u64() }));

export const forgetIn = struct((r) => ({ nlookup: r.u64() }));

/** `count` times `forgetOne` follow. */
export const batchForgetIn = struct((r) => ({ count: r.u32(), dummy: r.u32() }));

export const forgetOne = struct((r) => ({ nodeid: r.u64(), nlookup: r.u64() }));

export const setattrIn = struct((r) => ({
  valid: r.u32(),
  padding: r.u32(),
  fh: r.u64(),
  size: r.u64(),
  lockOwner: r.u64(),
  atime: r.seconds(),
  mtime: r.seconds(),
  ctime: r.seconds(),
  atimensec: r.u32(),
  mtimensec: r.u32(),
  ctimensec: r.u32(),
  mode: r.u32(),
  unused4: r.u32(),
  uid: r.u32(),
  gid: r.u32(),
}));

export const getxattrIn = struct((r) => ({ size: r.u32(), padding: r.u32(), name: r.name() }));

export const listxattrIn = struct((r) => ({ size: r.u32() }));

/** The name and the value follow, after `setxattrInExtension` if that was agreed. */
export const setxattrIn = struct((r) => ({ size: r.u32(), flags: r.u32() }));

export const setxattrInExtension = struct((r) => ({ setxattrFlags: r.u32(), padding: r.u32() }));

export const symlinkIn = struct((r) => ({ name: r.name(), target: r.name() }));

export const mknodIn = struct((r) => ({
  mode: r.u32(),
  rdev: r.u32(),
  umask: r.u32(),
  padding: r.u32(),
  name: r.name(),
}));

export const mkdirIn = struct((r) => ({ mode: r.u32(), umask: r.u32(), name: r.name() }));

export const linkIn = struct((r) => ({ oldnodeid: r.u64(), name: r.name() }));

export const renameIn = struct((r) => ({ newdir: r.u64(), name: r.name(), newName: r.name() }));

export const rename2In = struct((r) => ({
  newdir: r.u64(),
  flags: r.u32(),
  padding: r.u32(),
  name: r.name(),
  newName: r.name(),
}));

export const createIn = struct((r) => ({
  flags: r.u32(),
  mode: r.u32(),
  umask: r.u32(),
  openFlags: r.u32(),
  name: r.name(),
}));

export const openIn = struct((r) => ({ flags: r.u32(), openFlags: r.u32() }));

/** Also for a listing. */
export const readIn = struct((r) => ({ fh: r.u64(), offset: r.u64(), size: r.u32(), readFlags: r.u32() }));

/** `size` bytes of data follow. */
export const writeIn = struct((r) => ({
  fh: r.u64(),
  offset: r.u64(),
  size: r.u32(),
  writeFlags: r.u32(),
  lockOwner: r.u64(),
  flags: r.u32(),
  padding: r.u32(),
}));

export const fsyncIn = struct((r) => ({ fh: r.u64() }));

export const releaseIn = struct((r) => ({ fh: r.u64() }));

export const fallocateIn = struct((r) => ({ fh: r.u64(), offset: r.u64(), length: r.u64(), mode: r.u32() }));

export const lseekIn = struct((r) => ({ fh: r.u64(), offset: r.u64(), whence: r.u32() }));

export const copyFileRangeIn = struct((r) => ({
  fhIn: r.u64(),
  offIn: r.u64(),
  nodeidOut: r.u64(),
  fhOut: r.u64(),
  offOut: r.u64(),
  len: r.u64(),
}));
