// From the paths that a command names to regular files.
import { Failure, messageOf } from '../../base/errors.js';
import { READ } from '../history/access.js';
import { Access, type Rights } from '../access/rights.js';
import { Allowance, entering, scopeOf } from '../access/scope.js';
import { WINDOW_BYTES } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, isRegular, type Inode } from '../inode.js';
import { display, splitPath, toText, type Bytes } from '../../base/text/names.js';
import type { Tree } from '../tree.js';
import { resolvePath, walk } from '../view.js';

export interface Selected {
  readonly path: Bytes;
  readonly tree: Tree;
  /** As it was when it was selected. */
  readonly inode: Inode;
  /** The index of the named path that led here. */
  readonly origin: number;
}

export interface Refusal {
  readonly path: Bytes;
  readonly error: string;
}

const FILES_PER_BREATH = 128;
/** What a move keeps in memory for each file, and for each megabyte of it. */
const KEPT_BYTES = 32;

/** The tree that a path lies in, and the path within it. */
function locate(fs: FileSystem, path: Bytes): { tree: Tree; inner: Bytes } {
  const [first, second = '', ...rest] = splitPath(path);
  const inner = rest.join('/');
  if (first === '.at') return { tree: fs.timeline.tree(fs.timeline.resolve(toText(second))), inner };
  if (first === '.snapshots') {
    const timeUs = fs.timeline.snapshot(second);
    if (timeUs === undefined) throw new Failure(`There is no snapshot "${display(second)}".`);
    return { tree: fs.timeline.tree(timeUs), inner };
  }
  if (first === '.versions') throw new Failure('Name a version by its time, as .at/TIME/PATH.');
  const transaction = first === '.txn' ? fs.transactions.find(second) : undefined;
  const user = scopeOf(fs)?.user;
  const isOpen = transaction && (!user || user.uid === transaction.owner);
  return isOpen ? { tree: transaction.tree, inner } : { tree: fs.present, inner: path };
}

/**
 * The files at and below the paths, in the order given and with each directory's files together. An ordinary user gets
 * those that they can read, and a refusal for each other file or directory that they can see.
 */
export async function* select(
  fs: FileSystem,
  paths: readonly Bytes[],
  refuse: (refusal: Refusal) => void,
  signal?: AbortSignal,
): AsyncGenerator<Selected> {
  const scope = scopeOf(fs);
  const access = scope && new Access(fs.tables, scope.user);
  const allowance = scope && new Allowance();
  let steps = 0;
  const isDue = (): boolean => scope?.isDue() ?? ++steps % FILES_PER_BREATH === 0;
  const breathe = (): Promise<void> => fs.options.clock.breathe().then(() => signal?.throwIfAborted());
  fs.writes.settle();
  for (const [origin, named] of paths.entries()) {
    if (scope?.isDue()) await breathe();
    let start: { tree: Tree; inode: Inode; rights: Rights | undefined };
    try {
      const { tree, inner } = locate(fs, named);
      const rights = access?.in(tree.view, tree.kind === 'past');
      const inode = rights ? rights.require(inner) : resolvePath(tree.view, inner);
      if (!inode) throw new Failure('There is no such file or directory.');
      start = { tree, inode, rights };
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      refuse({ path: named, error: messageOf(error) });
      continue;
    }
    const { tree, rights } = start;
    const isOpen = (inode: Inode, path: Bytes): boolean =>
      !rights || (isDirectory(inode) ? rights.mayEnter(inode, path) : !isRegular(inode) || rights.may(inode, READ));
    for (const { path, inode } of walk(tree.view, start.inode, named, rights && entering(rights))) {
      if (!isOpen(inode, path)) {
        allowance?.spendOn(path);
        refuse({ path, error: 'Permission denied.' });
      } else if (isRegular(inode)) {
        if (scope?.keepsFiles) allowance?.spend(KEPT_BYTES * (1 + inode.dataBytes / WINDOW_BYTES));
        yield { path, tree, inode, origin };
      }
      if (isDue()) await breathe();
    }
  }
}

/** What the file is now. Undefined if it has been deleted since. */
export function current(fs: FileSystem, { tree, inode }: Selected): Inode | undefined {
  fs.writes.settle();
  const now = tree.view.inode(inode.ino);
  return now?.nlink ? now : undefined;
}
