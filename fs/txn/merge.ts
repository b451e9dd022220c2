// Turns a transaction's draft into ops on the present, or into the list of what stands in the way.
import { isDeepStrictEqual } from 'node:util';
import { must } from '../../base/assert.js';
import { joinPath, type Bytes } from '../../base/text/names.js';
import { opsNamed, readOp } from '../../hsm/index.js';
import { WINDOW_BYTES } from '../extents.js';
import { isDirectory, isRegular, microsecondsOf, S_IFDIR, type Inode } from '../inode.js';
import { inodeOp, mapOp, noteOp, treeShapes, versionOp, type TreeOp } from '../ops.js';
import type { Link } from '../tables/entries.js';
import { directoryPath, pathsOf, type View } from '../view.js';
import { Draft } from './draft.js';

export interface Merged {
  readonly ops: TreeOp[];
  /** Paths that another writer changed too. If there are any, the ops must not be used. */
  readonly conflicts: Bytes[];
}

class Merge {
  readonly ops: TreeOp[] = [];
  readonly conflicts = new Set<Bytes>();
  readonly #base: View;

  constructor(
    private readonly draft: Draft,
    private readonly present: View,
    private readonly timeUs: number,
  ) {
    this.#base = draft.base;
  }

  names(): void {
    const removed = new Map<number, Link[]>();
    const added: [ino: number, at: Link][] = [];
    for (const [dir, entries] of this.draft.entries) {
      for (const [name, entry] of entries) {
        const old = this.#base.lookup(dir, name);
        if (old?.ino === entry?.ino) continue;
        const now = this.present.lookup(dir, name);
        const orphaned = this.#base.inode(dir) && !this.present.inode(dir)?.nlink;
        if (now?.ino !== old?.ino || orphaned) this.conflicts.add(joinPath(this.#pathOf(dir), name));
        if (old) {
          this.ops.push(['unlink', dir, name]);
          removed.set(old.ino, [...(removed.get(old.ino) ?? []), { dir, name }]);
        }
        if (entry) {
          this.ops.push(['link', dir, name, entry.ino, entry.type]);
          added.push([entry.ino, { dir, name }]);
        }
      }
    }
    for (const [ino, at] of added) {
      const from = removed.get(ino)?.pop();
      this.ops.push(noteOp(from ? 'renamed' : 'created', ino, at, from));
    }
    for (const [ino, links] of removed) for (const at of links) this.ops.push(noteOp('deleted', ino, at));
  }

  inodes(): void {
    for (const [ino, ours] of this.draft.inodes) {
      const [old, theirs] = [this.#base.inode(ino), this.present.inode(ino)];
      if (!old && ours.nlink === 0) continue;
      const contested = old && theirs?.bornUs !== old.bornUs;
      const merged = !contested ? ours : theirs && isDirectory(ours) ? this.#directory(old, ours, theirs) : undefined;
      if (!merged) {
        this.conflicts.add(this.#pathOf(ino));
        continue;
      }
      if (ours.nlink === 0) {
        // What was written to a file before its deletion never became visible, so history need not keep it.
        this.ops.push(
          inodeOp({
            ...must(theirs, 'an old inode that is not in conflict is in the present'),
            nlink: 0,
            ctime: ours.ctime,
          }),
        );
        continue;
      }
      for (const [index, map] of this.draft.windows.get(ino) ?? []) {
        this.ops.push(mapOp(ino, [{ start: index * WINDOW_BYTES, length: WINDOW_BYTES, slice: 0, skip: 0 }, ...map]));
      }
      for (const [name, value] of this.draft.xattrs.get(ino) ?? []) this.ops.push(['xattr', ino, name, value]);
      this.ops.push(inodeOp(merged));
      if (!old) continue;
      if (isRegular(ours) && (this.draft.windows.has(ino) || ours.size !== old.size)) {
        this.ops.push(versionOp(ino, this.timeUs));
      } else if (this.draft.xattrs.has(ino) || !isDeepStrictEqual(ownership(ours), ownership(old))) {
        this.ops.push(noteOp('changed', ino));
      }
    }
  }

  /** Each side may be sound alone and yet leave a directory non-empty but removed, or inside itself. */
  shape(): void {
    const result = new Draft(this.present);
    for (const op of this.ops) {
      const { is } = readOp(treeShapes, op);
      if (is === 'link' || is === 'unlink') result.apply(op, this.timeUs);
    }
    for (const [ino, ours] of this.draft.inodes) {
      if (isDirectory(ours) && ours.nlink === 0 && result.list(ino, '', 1).length > 0)
        this.conflicts.add(this.#pathOf(ino));
    }
    for (const { ino, type } of opsNamed(treeShapes, 'link', this.ops)) {
      const movedDirectory = type === S_IFDIR && this.#base.inode(ino);
      if (movedDirectory && directoryPath(result, ino) === undefined) this.conflicts.add(this.#pathOf(ino));
    }
  }

  /** Both sides may change a directory's entries. Only one may change its owner, mode or attributes. */
  #directory(old: Inode, ours: Inode, theirs: Inode): Inode | undefined {
    const { ino } = old;
    const settings = (view: View, inode: Inode): unknown[] => [
      ownership(inode),
      view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)]),
    ];
    const before = settings(this.#base, old);
    const weSet = !isDeepStrictEqual(settings(this.draft, ours), before);
    const theySet = !isDeepStrictEqual(settings(this.present, theirs), before);
    if (theirs.nlink === 0 || (theySet && (weSet || ours.nlink === 0 || this.draft.xattrs.has(ino)))) return undefined;
    const later = (key: 'mtime' | 'ctime'): Inode['mtime'] =>
      (microsecondsOf(ours[key]) > microsecondsOf(theirs[key]) ? ours : theirs)[key];
    const nlink = ours.nlink === 0 ? 0 : theirs.nlink + ours.nlink - old.nlink;
    return { ...(weSet ? ours : theirs), nlink, mtime: later('mtime'), ctime: later('ctime') };
  }

  #pathOf(ino: number): Bytes {
    return pathsOf(this.draft, ino)[0] ?? pathsOf(this.#base, ino)[0] ?? `(inode ${ino})`;
  }
}

function ownership({ mode, uid, gid }: Inode): number[] {
  return [mode, uid, gid];
}

/** The first to commit wins: a file or name that both sides changed is a conflict. */
export function merge(draft: Draft, present: View, timeUs: number): Merged {
  const work = new Merge(draft, present, timeUs);
  work.names();
  work.inodes();
  if (work.conflicts.size === 0) work.shape();
  return { ops: work.ops, conflicts: [...work.conflicts].sort() };
}
