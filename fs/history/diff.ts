import { isDeepStrictEqual } from 'node:util';
import { isDirectory, typeName, type Inode } from '../inode.js';
import type { ChangeKind } from '../ops.js';
import type { Tables } from '../tables/tables.js';
import { isWithin, joinPath, type Bytes } from '../text/names.js';
import { directoryPath, extentsOf, pathsOf, resolvePath, viewAt, walk, type View } from '../view.js';

export interface Difference {
  readonly kind: ChangeKind;
  readonly path: Bytes;
  readonly from: Bytes | undefined;
  readonly type: string;
}

const PAGE = 500;

/** The inodes that existed at `fromUs` and had changed by `toUs`. */
function* changedInodes(tables: Tables, fromUs: number, toUs: number): Generator<number[]> {
  for (let after = [fromUs, Infinity]; ;) {
    const rows = tables.catalog.tuples<[died: number, ino: number, born: number]>(
      `SELECT died, ino, born FROM old_inodes INDEXED BY old_inodes_by_time
       WHERE (died, ino) > (?, ?) AND died <= ? ORDER BY died, ino LIMIT ${PAGE}`,
      ...after,
      toUs,
    );
    if (rows.length === 0) return;
    yield rows.filter((row) => row[2] <= fromUs).map((row) => row[1]);
    after = rows.at(-1)!.slice(0, 2);
  }
}

/** What a user would call the file: a link count, a change time or a directory's own time is no difference. */
function substance(view: View, inode: Inode): unknown[] {
  const { ino, mode, uid, gid, size, mtime, target, rdev } = inode;
  const xattrs = inode.xattrs > 0 ? view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)]) : [];
  return [mode, uid, gid, xattrs, ...(isDirectory(inode) ? [] : [size, mtime, target, rdev])];
}

/**
 * What differs at or below a path between two instants, sorted by path. It looks only at what changed in between.
 * `pause` is awaited between steps.
 */
export async function diff(
  tables: Tables,
  scope: Bytes,
  [fromUs, toUs]: readonly [number, number],
  pause: () => Promise<void>,
): Promise<Difference[]> {
  const [before, after] = [viewAt(tables, fromUs), viewAt(tables, toUs)];
  const [earlyUs, lateUs] = [Math.min(fromUs, toUs), Math.max(fromUs, toUs)];
  const differs = (old: Inode, now: Inode): boolean =>
    !isDeepStrictEqual(substance(before, old), substance(after, now)) ||
    !isDeepStrictEqual([...extentsOf(before, old)], [...extentsOf(after, now)]);
  const gone = new Map<Bytes, Inode>();
  const come = new Map<Bytes, Inode>();
  const found = new Map<string, Difference>();
  const report = (kind: ChangeKind, path: Bytes, inode: Inode, from?: Bytes): void => {
    if (isWithin(path, scope) || (from !== undefined && isWithin(from, scope))) {
      found.set(`${path}\0${kind}`, { kind, path, from, type: typeName(inode.mode) });
    }
  };

  // A directory that is on both sides has moved, and is reported as that alone; any other is reported with all below.
  const gather = (view: View, other: View, dir: number, name: Bytes, into: Map<Bytes, Inode>): void => {
    const entry = view.lookup(dir, name);
    const parent = entry && directoryPath(view, dir);
    if (!entry || parent === undefined || entry.ino === other.lookup(dir, name)?.ino) return;
    const path = joinPath(parent, name);
    // If the scope itself lies under a moved directory, all that it holds has come or gone.
    const start = isWithin(scope, path) && path !== scope ? scope : path;
    const inode = start === path ? view.inode(entry.ino) : resolvePath(view, scope);
    const enters = (below: Inode): boolean => start !== path || (other.inode(below.ino)?.nlink ?? 0) === 0;
    if (inode) for (const visit of walk(view, inode, start, enters)) into.set(visit.path, visit.inode);
  };

  for (const inos of changedInodes(tables, earlyUs, lateUs)) {
    for (const ino of inos) {
      const [old, now] = [before.inode(ino), after.inode(ino)];
      if (!old?.nlink || !now?.nlink) continue;
      if (differs(old, now)) for (const path of pathsOf(after, ino)) report('changed', path, now);
      for (const name of isDirectory(now) ? tables.entries.namesChanged(ino, earlyUs, lateUs) : []) {
        gather(before, after, ino, name, gone);
        gather(after, before, ino, name, come);
      }
    }
    await pause();
  }

  const sources = new Map([...gone].map(([path, { ino }]) => [ino, path]));
  for (const [path, now] of come) {
    const [old, from] = [gone.get(path), sources.get(now.ino)];
    if (from !== undefined && from !== path) {
      report('renamed', path, now, from);
      sources.delete(now.ino);
    } else if (
      old &&
      typeName(old.mode) === typeName(now.mode) &&
      (old.ino === now.ino || !after.inode(old.ino)?.nlink)
    ) {
      if (differs(old, now)) report('changed', path, now);
      gone.delete(path);
    } else {
      found.delete(`${path}\0changed`);
      report('created', path, now);
    }
  }
  const moved = new Set([...found.values()].map(({ from }) => from));
  for (const [path, old] of gone) if (!moved.has(path)) report('deleted', path, old);
  return [...found.keys()].sort().map((key) => found.get(key)!);
}
