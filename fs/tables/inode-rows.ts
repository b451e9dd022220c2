// An inode as a row of `inodes` or `old_inodes`. Its times are mostly those of its own record, so they are kept as
// distances from `born`, which SQLite stores in a byte or none. See docs/internals/format.md.
import type { SqlValue } from '../../devices/catalog/catalog.js';
import { microsecondsOf, timespecOf, type Inode, type Timespec } from '../inode.js';

export const INODE_COLUMNS = `ino, mode, uid, gid, nlink, size, data_bytes, rdev, atime, atime_ns, mtime, mtime_ns, ctime,
  ctime_ns, read_us, xattrs, target, born`;

// prettier-ignore
export type InodeRow = [
  ino: number, mode: number, uid: number, gid: number, nlink: number, size: number, dataBytes: number, rdev: number,
  atime: number, atimeNs: number, mtime: number, mtimeNs: number, ctime: number, ctimeNs: number,
  readUs: number, xattrs: number, target: string, bornUs: number, created: number, shownUs: number | null,
];

/** In place of nanoseconds: the seconds beside it are microseconds after `born`. */
const RELATIVE = -1;
/** A greater distance would take as much room as the time itself. */
const FARTHEST_US = 2 ** 47;

/** SQL for one of a row's times, in microseconds. */
export function microsecondsIn(column: 'atime' | 'mtime' | 'ctime'): string {
  return `iif(${column}_ns = ${RELATIVE}, born + ${column}, ${column} * 1e6 + ${column}_ns / 1000)`;
}

function addTime(values: SqlValue[], time: Timespec, bornUs: number): void {
  const afterUs = microsecondsOf(time) - bornUs;
  if (time.nsec % 1000 === 0 && Math.abs(afterUs) < FARTHEST_US) values.push(afterUs, RELATIVE);
  else values.push(time.sec, time.nsec);
}

function timeOf(sec: number, nsec: number, bornUs: number): Timespec {
  return nsec === RELATIVE ? timespecOf(bornUs + sec) : { sec, nsec };
}

/** Adds the values of `INODE_COLUMNS`. */
export function addRow(values: SqlValue[], inode: Inode): SqlValue[] {
  const { bornUs } = inode;
  values.push(inode.ino, inode.mode, inode.uid, inode.gid, inode.nlink, inode.size, inode.dataBytes, inode.rdev);
  addTime(values, inode.atime, bornUs);
  addTime(values, inode.mtime, bornUs);
  addTime(values, inode.ctime, bornUs);
  values.push(inode.readUs, inode.xattrs, inode.target, bornUs);
  return values;
}

/** For the column `created`, where a negative value counts back from the microsecond after `born`. */
export function createdValue({ createdUs, bornUs }: Inode): number {
  return createdUs && createdUs - bornUs - 1;
}

export function fromRow(row: InodeRow): Inode {
  // prettier-ignore
  const [
    ino, mode, uid, gid, nlink, size, dataBytes, rdev, atime, atimeNs, mtime, mtimeNs, ctime, ctimeNs,
    readUs, xattrs, target, bornUs, created, shownUs,
  ] = row;
  // prettier-ignore
  return {
    ino, mode, uid, gid, nlink, size, dataBytes, rdev,
    atime: timeOf(atime, atimeNs, bornUs), mtime: timeOf(mtime, mtimeNs, bornUs), ctime: timeOf(ctime, ctimeNs, bornUs),
    readUs, xattrs, target, bornUs, createdUs: created < 0 ? bornUs + 1 + created : created, shownUs,
  };
}
