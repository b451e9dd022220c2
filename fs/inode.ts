// Inodes: their fields, the form in which they are stored, and their types.
import { constants } from 'node:fs';
import { z } from 'zod';
import type { Bytes } from '../base/text/names.js';
import { whole } from '../hsm/index.js';

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = constants;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const ROOT_INO = 1;

export interface Timespec {
  readonly sec: number;
  readonly nsec: number;
}

/** One version of an inode. With no links left it lives on until it is pruned, for those who still have it open. */
export interface Inode {
  readonly ino: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly nlink: number;
  readonly size: number;
  /** The part of `size` that is not holes, wherever it is stored. */
  readonly dataBytes: number;
  readonly rdev: number;
  readonly atime: Timespec;
  readonly mtime: Timespec;
  readonly ctime: Timespec;
  /** When it was last read, if that was after `atime` was set; otherwise 0. Changing this makes no version. */
  readonly readUs: number;
  /** How many extended attributes it has. */
  readonly xattrs: number;
  /** Of a symbolic link. */
  readonly target: Bytes;
  /** The time of the record that made this version. */
  readonly bornUs: number;
  /** The time of the record that made its first version, or 0 if a release that did not keep that made it. */
  readonly createdUs: number;
  /** The last read that `stat` shows, which `noatime` and `relatime` keep behind `readUs`. 0 if none. */
  readonly shownUs: number | typeof AS_READ;
}

/** For `shownUs`: it equals `readUs`. */
export const AS_READ = null;

const seconds = z.number();
const time = [seconds, whole] as const;

/** An inode as records hold it; the catalog's columns are the same, with `born` after them. */
export const inodeFieldsShape = z.tuple([
  ...([whole, whole, whole, whole, whole, whole, whole, whole] as const),
  ...time,
  ...time,
  ...time,
  whole,
  whole,
  z.string(),
]);
export type InodeFields = z.infer<typeof inodeFieldsShape>;

// prettier-ignore
export function toFields(inode: Inode): InodeFields {
  const { atime, mtime, ctime } = inode;
  return [
    inode.ino, inode.mode, inode.uid, inode.gid, inode.nlink, inode.size, inode.dataBytes, inode.rdev,
    atime.sec, atime.nsec, mtime.sec, mtime.nsec, ctime.sec, ctime.nsec, inode.readUs, inode.xattrs, inode.target,
  ];
}

// prettier-ignore
export function fromFields(f: readonly [...InodeFields, ...unknown[]], bornUs: number, createdUs = 0, shownUs: Inode['shownUs'] = AS_READ): Inode {
  return {
    ino: f[0], mode: f[1], uid: f[2], gid: f[3], nlink: f[4], size: f[5], dataBytes: f[6], rdev: f[7],
    atime: { sec: f[8], nsec: f[9] }, mtime: { sec: f[10], nsec: f[11] }, ctime: { sec: f[12], nsec: f[13] },
    readUs: f[14], xattrs: f[15], target: f[16], bornUs, createdUs, shownUs,
  };
}

/** The version that a record makes. Records do not hold `createdUs` and `shownUs`, which carry over from `before`. */
export function nextVersion(fields: InodeFields, timeUs: number, before: Inode | undefined): Inode {
  const inode = fromFields(fields, timeUs, before ? before.createdUs : timeUs);
  return before && before.shownUs !== AS_READ && inode.readUs ? { ...inode, shownUs: before.shownUs } : inode;
}

export function shownReadUs({ readUs, shownUs }: Inode): number {
  return shownUs ?? readUs;
}

export function timespecOf(timeUs: number): Timespec {
  const sec = Math.floor(timeUs / 1e6);
  return { sec, nsec: (timeUs - sec * 1e6) * 1000 };
}

export function microsecondsOf({ sec, nsec }: Timespec): number {
  return sec * 1e6 + Math.floor(nsec / 1000);
}

export function typeOf(inode: Pick<Inode, 'mode'>): number {
  return inode.mode & S_IFMT;
}

export function isDirectory(inode: Pick<Inode, 'mode'>): boolean {
  return typeOf(inode) === S_IFDIR;
}

export function isRegular(inode: Pick<Inode, 'mode'>): boolean {
  return typeOf(inode) === S_IFREG;
}

export function newInode(ino: number, mode: number, uid: number, gid: number, timeUs: number): Inode {
  const now = timespecOf(timeUs);
  const directory = isDirectory({ mode });
  return fromFields(
    [
      ino,
      mode,
      uid,
      gid,
      directory ? 2 : 1,
      directory ? 4096 : 0,
      0,
      0,
      now.sec,
      now.nsec,
      now.sec,
      now.nsec,
      now.sec,
      now.nsec,
      0,
      0,
      '',
    ],
    timeUs,
  );
}

const TYPE_NAMES: Readonly<Record<number, string>> = {
  [S_IFREG]: 'file',
  [S_IFDIR]: 'directory',
  [S_IFLNK]: 'symlink',
};

export function typeName(type: number): string {
  return TYPE_NAMES[type & S_IFMT] ?? 'special';
}
