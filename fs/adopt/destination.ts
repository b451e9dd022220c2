// Where an adopted tree may go, and the one record that puts it there.
import { must } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { ownGid } from '../../base/own-ids.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import type { Op } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, newInode, ROOT_INO, S_IFDIR, S_IFLNK, timespecOf, typeOf, type Inode } from '../inode.js';
import { inodeOp, noteOp, type TreeOp } from '../ops.js';
import { modified } from '../posix/namespace.js';
import type { Publication } from '../publish.js';
import { isSpecialName } from '../special/names.js';
import type { View } from '../view.js';
import { isName } from './items.js';
import { unfinishedOp } from './unfinished.js';

interface Destination {
  /** The last directory on the way that exists, and the names below it. */
  readonly parent: Inode;
  readonly names: readonly Bytes[];
  /** The empty directory that is in the tree's place. */
  readonly replaced?: Inode;
}

/** Throws unless the path, which is relative to the root, is free or an empty directory. It follows no link. */
export function findDestination(view: View, path: Bytes): Destination {
  const names = splitPath(path);
  if (names.length === 0) {
    throw new UsageError('--to must name a directory below the root. To make a whole store, use `varve rebuild`.');
  }
  if (!names.every(isName)) throw new UsageError(`--to cannot have ".." or a name of more than 255 bytes in it.`);
  if (isSpecialName(names[0] ?? ''))
    throw new UsageError(`${display(path)} is a special path. Adopt into the present.`);
  let parent = must(view.inode(ROOT_INO), 'the present has a root');
  for (const [index, name] of names.entries()) {
    const entry = view.lookup(parent.ino, name);
    const inode = entry && view.inode(entry.ino);
    if (!inode) return { parent, names: names.slice(index) };
    const here = display(names.slice(0, index + 1).join('/'));
    if (typeOf(inode) === S_IFLNK) throw new Failure(`${here} is a symbolic link, which --to does not follow.`);
    if (!isDirectory(inode)) throw new Failure(`${here} exists, and is not a directory.`);
    if (index < names.length - 1) parent = inode;
    else if (view.list(inode.ino, '', 1).length === 0) return { parent, names: [name], replaced: inode };
  }
  throw new Failure(`${display(path)} exists, and is not empty. Choose another --to.`);
}

/** Gives the finished tree its name, and makes the directories that are missing above it. */
export function planArrival(fs: FileSystem, top: number, path: Bytes, uid: number): Publication {
  const { view } = fs.editorOf(fs.present);
  const timeUs = fs.hsm.journal.settle();
  const wallUs = fs.timeline.wallUs(timeUs);
  const ctime = timespecOf(wallUs);
  const { parent, names, replaced } = findDestination(view, path);
  const ops: Op[] = [unfinishedOp(undefined), modified(parent, wallUs, replaced ? 0 : 1)];
  let dir = parent.ino;
  for (const [index, name] of names.entries()) {
    if (replaced) {
      ops.push(['unlink', dir, name] satisfies TreeOp, inodeOp({ ...replaced, nlink: 0, ctime }));
      ops.push(noteOp('deleted', replaced.ino, { dir, name }));
    }
    const inode =
      index === names.length - 1
        ? { ...must(view.inode(top), 'the tree has a top'), ctime }
        : { ...newInode(fs.newIno(), S_IFDIR | 0o755, uid, ownGid(), wallUs), nlink: 3 };
    ops.push(inodeOp(inode), ['link', dir, name, inode.ino, S_IFDIR] satisfies TreeOp);
    ops.push(noteOp('created', inode.ino, { dir, name }));
    dir = inode.ino;
  }
  return { ops, uid, timeUs };
}
