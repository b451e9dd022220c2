// Says which paths a record would change, before it is committed.
import { itemAt } from '../../base/assert.js';
import { joinPath, type Bytes } from '../../base/text/names.js';
import { opsNamed, readOp } from '../../hsm/index.js';
import { typeName } from '../inode.js';
import { CHANGE_KINDS, treeShapes, type TreeOp } from '../ops.js';
import { requireInode } from '../tree.js';
import { Draft } from '../txn/draft.js';
import { directoryPath, pathsOf, type View } from '../view.js';
import type { Difference } from './diff.js';

/** Sorted by path. A name that gets another file counts as changed. */
export function previewOf(present: View, ops: readonly TreeOp[], timeUs: number): Difference[] {
  const after = new Draft(present);
  for (const op of ops) if (['inode', 'link', 'unlink'].includes(readOp(treeShapes, op).is)) after.apply(op, timeUs);
  const found = new Map<Bytes, Difference>();
  for (const note of opsNamed(treeShapes, 'note', ops)) {
    const kind = itemAt(CHANGE_KINDS, note.kind);
    const view = kind === 'deleted' ? present : after;
    const paths = note.dir ? [joinPath(directoryPath(view, note.dir) ?? '', note.name)] : pathsOf(view, note.ino);
    const type = typeName(requireInode(view, note.ino).mode);
    for (const path of paths)
      found.set(path, { kind: found.has(path) ? 'changed' : kind, path, from: undefined, type });
  }
  return [...found.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
}
