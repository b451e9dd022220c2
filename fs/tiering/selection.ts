// From the paths that an admin names to regular files.
import { Failure, messageOf } from '../../base/errors.js';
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
  return transaction ? { tree: transaction.tree, inner } : { tree: fs.present, inner: path };
}

/** The files at and below the paths, in the order given and with each directory's files together. */
export async function* select(
  fs: FileSystem,
  paths: readonly Bytes[],
  refuse: (refusal: Refusal) => void,
  signal?: AbortSignal,
): AsyncGenerator<Selected> {
  let steps = 0;
  fs.writes.settle();
  for (const [origin, named] of paths.entries()) {
    let start: { tree: Tree; inode: Inode };
    try {
      const { tree, inner } = locate(fs, named);
      const inode = resolvePath(tree.view, inner);
      if (!inode) throw new Failure('There is no such file or directory.');
      start = { tree, inode };
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      refuse({ path: named, error: messageOf(error) });
      continue;
    }
    const { tree } = start;
    for (const { path, inode } of isDirectory(start.inode)
      ? walk(tree.view, start.inode, named)
      : [{ path: named, ...start }]) {
      if (isRegular(inode)) yield { path, tree, inode, origin };
      if (++steps % FILES_PER_BREATH > 0) continue;
      await fs.options.clock.breathe();
      signal?.throwIfAborted();
    }
  }
}

/** What the file is now. Undefined if it has been deleted since. */
export function current(fs: FileSystem, { tree, inode }: Selected): Inode | undefined {
  fs.writes.settle();
  const now = tree.view.inode(inode.ino);
  return now?.nlink ? now : undefined;
}
