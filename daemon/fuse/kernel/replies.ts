// The structures of linux/fuse.h that this driver sends: `openOut` writes a `struct fuse_open_out`, and so on.
import type { Bytes } from '../../../base/text/names.js';
import { S_IFMT, type Timespec } from '../../../fs/inode.js';
import type { HintedStat } from '../../../fs/posix/stat.js';
import { PREFERRED_IO_BYTES } from '../driver.js';
import { Reply } from './wire.js';

const STATX = { basic: 0x7ff, birth: 0x800 };
const NEVER: Timespec = { sec: 0, nsec: 0 };

const ATTR_BYTES = 88;
export const ENTRY_BYTES = 40 + ATTR_BYTES;
const DIRENT_BYTES = 24;
export const INVAL_INODE_BYTES = 24;
const INVAL_ENTRY_BYTES = 16;

type Numbers<Name extends string> = Readonly<Record<Name, number>>;

type Init = Numbers<
  | 'major'
  | 'minor'
  | 'maxReadahead'
  | 'flags'
  | 'maxBackground'
  | 'congestionThreshold'
  | 'maxWrite'
  | 'timeGran'
  | 'maxPages'
  | 'flags2'
>;

export function initOut(reply: Reply, init: Init): void {
  const [mapAlignment, unusedBytes] = [0, 28];
  reply.u32(init.major).u32(init.minor).u32(init.maxReadahead).u32(init.flags);
  reply.u16(init.maxBackground).u16(init.congestionThreshold).u32(init.maxWrite).u32(init.timeGran);
  reply.u16(init.maxPages).u16(mapAlignment).u32(init.flags2).zeros(unusedBytes);
}

function attr(reply: Reply, stat: HintedStat): void {
  const { ino, size, blocks, atime, mtime, ctime, mode, nlink, uid, gid, rdev } = stat;
  const flags = 0;
  reply.u64(ino).u64(size).u64(blocks).u64(atime.sec).u64(mtime.sec).u64(ctime.sec);
  reply.u32(atime.nsec).u32(mtime.nsec).u32(ctime.nsec);
  reply
    .u32(mode)
    .u32(nlink)
    .u32(uid)
    .u32(gid)
    .u32(rdev)
    .u32(stat.ioBytes ?? PREFERRED_IO_BYTES)
    .u32(flags);
}

/** `attrValid` is in whole seconds, here and below. */
export function attrOut(reply: Reply, attrValid: number, stat: HintedStat): void {
  const attrValidNsec = 0;
  attr(reply.u64(attrValid).u32(attrValidNsec).padding(), stat);
}

export function statxOut(reply: Reply, attrValid: number, stat: HintedStat, birth: Timespec | undefined): void {
  const { ino, size, blocks, atime, mtime, ctime, mode, nlink, uid, gid, rdev } = stat;
  const [attrValidNsec, flags, spareBytes] = [0, 0, 16];
  reply.u64(attrValid).u32(attrValidNsec).u32(flags).zeros(spareBytes);

  // struct fuse_statx
  const mask = STATX.basic | (birth ? STATX.birth : 0);
  const [attributes, attributesMask, devMajor, devMinor, spare2Bytes] = [0, 0, 0, 0, 112];
  const [rdevMajor, rdevMinor] = [(rdev >>> 8) & 0xfff, (rdev & 0xff) | ((rdev >>> 12) & 0xfff00)];
  reply
    .u32(mask)
    .u32(stat.ioBytes ?? PREFERRED_IO_BYTES)
    .u64(attributes)
    .u32(nlink)
    .u32(uid)
    .u32(gid)
    .u32(mode);
  reply.u64(ino).u64(size).u64(blocks).u64(attributesMask);
  for (const { sec, nsec } of [atime, birth ?? NEVER, ctime, mtime]) reply.u64(sec).u32(nsec).padding();
  reply.u32(rdevMajor).u32(rdevMinor).u32(devMajor).u32(devMinor).zeros(spare2Bytes);
}

/** `entryValid` is in seconds, and may have a fraction. */
type Entry = Numbers<'nodeid' | 'generation' | 'entryValid' | 'attrValid'>;

/** Without `stat` it says that the name does not exist. */
export function entryOut(reply: Reply, { nodeid, generation, entryValid, attrValid }: Entry, stat?: HintedStat): void {
  const entryValidNsec = (entryValid % 1) * 1e9;
  const attrValidNsec = 0;
  reply.u64(nodeid).u64(generation).u64(Math.floor(entryValid)).u64(attrValid).u32(entryValidNsec).u32(attrValidNsec);
  if (stat) attr(reply, stat);
  else reply.zeros(ATTR_BYTES);
}

/** Each entry of a listing takes a multiple of 8 bytes. */
export function direntBytes(name: Bytes): number {
  return DIRENT_BYTES + name.length + (-name.length & 7);
}

/** `off` is the position of the entry after this one. */
export function dirent(reply: Reply, name: Bytes, { ino, mode }: HintedStat, off: number): void {
  const type = (mode & S_IFMT) >> 12;
  const paddingBytes = -name.length & 7;
  reply.u64(ino).u64(off).u32(name.length).u32(type).text(name).zeros(paddingBytes);
}

export function openOut(reply: Reply, fh: number, openFlags: number): void {
  reply.u64(fh).u32(openFlags).padding();
}

export function writeOut(reply: Reply, size: number): void {
  reply.u32(size).padding();
}

export function lseekOut(reply: Reply, offset: number): void {
  reply.u64(offset);
}

export function getxattrOut(reply: Reply, size: number): void {
  reply.u32(size).padding();
}

type Statfs = Numbers<'blocks' | 'bfree' | 'bavail' | 'files' | 'ffree' | 'bsize' | 'namelen' | 'frsize'>;

export function statfsOut(reply: Reply, { blocks, bfree, bavail, files, ffree, bsize, namelen, frsize }: Statfs): void {
  const spareBytes = 24;
  reply.u64(blocks).u64(bfree).u64(bavail).u64(files).u64(ffree);
  reply.u32(bsize).u32(namelen).u32(frsize).padding().zeros(spareBytes);
}

/** A negative `off` spares all pages, and a `len` of 0 reaches to the end. */
export function notifyInvalInodeOut(reply: Reply, { ino, off, len }: Numbers<'ino' | 'off' | 'len'>): Reply {
  return reply.u64(ino).u64(off).u64(len);
}

/** It makes a message of its own, since the name decides the size. */
export function notifyInvalEntryOut(name: Bytes, { parent, flags }: Numbers<'parent' | 'flags'>): Reply {
  return new Reply(INVAL_ENTRY_BYTES + name.length + 1).u64(parent).u32(name.length).u32(flags).text(`${name}\0`);
}
