// What a tree of the mount is, and the means to change one.
import { Errno } from '../base/errors.js';
import type { Inode } from './inode.js';
import type { TreeOp } from './ops.js';
import type { View } from './view.js';

/** Who is asking. */
export interface Caller {
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
}

/** A view that can be changed: the present, or a transaction. */
export interface Editor {
  readonly view: View;
  /** Applies buffered writes, so that the view is current, and gives the time for the change that follows. */
  begin(): number;
  /** What the clock showed at a time that `begin` gave. An inode's times are set from this. */
  wallUs(timeUs: number): number;
  newIno(): number;
  commit(ops: readonly TreeOp[], uid: number, timeUs: number): void;
  /** Commits ops that refer to new slices, one for each piece, whose ids count up from `first`. */
  store(pieces: readonly Buffer[], opsFor: (first: number) => readonly TreeOp[], uid: number, timeUs: number): void;
}

/** A view as the mount shows it. */
export type Tree = { readonly key: string; readonly view: View } & (
  | { readonly kind: 'present'; readonly editor: Editor | undefined }
  | { readonly kind: 'following' }
  | { readonly kind: 'past'; readonly timeUs: number }
  | { readonly kind: 'transaction'; readonly editor: Editor; readonly timeUs: number; readonly use: () => void }
);

export function requireInode(view: View, ino: number): Inode {
  const inode = view.inode(ino);
  if (!inode) throw new Errno('ESTALE');
  return inode;
}
