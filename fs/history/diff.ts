// Finds what differs between two instants.
import { isDeepStrictEqual } from 'node:util';
import { lastOf, must } from '../../base/assert.js';
import { isDirectory, typeName, typeOf, type Inode } from '../inode.js';
import type { ChangeKind } from '../ops.js';
import type { Tables } from '../tables/tables.js';
import { isWithin, joinPath, type Bytes } from '../../base/text/names.js';
import { directoryPath, extentsOf, pathsOf, resolvePath, viewAt, walk, type View, type Visit } from '../view.js';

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
    after = lastOf(rows).slice(0, 2);
  }
}

/** What a user would call the file: a link count, a change time or a directory's own time is no difference. */
function substance(view: View, inode: Inode): unknown[] {
  const { ino, mode, uid, gid, size, mtime, target, rdev } = inode;
  const xattrs = inode.xattrs > 0 ? view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)]) : [];
  return [mode, uid, gid, xattrs, ...(isDirectory(inode) ? [] : [size, mtime, target, rdev])];
}

/** One of the two trees, with the names that the other lacks, by directory and name. */
class Side {
  readonly names = new Map<string, Visit>();

  constructor(readonly view: View) {}

  /** What lies in a directory that is in both trees is left to that directory's own turn. */
  *gather(other: View, dir: number, name: Bytes): Generator<void> {
    const { view } = this;
    const entry = view.lookup(dir, name);
    const parent = entry && directoryPath(view, dir);
    if (!entry || parent === undefined || entry.ino === other.lookup(dir, name)?.ino) return;
    const enters = ({ ino }: Inode): boolean => !other.inode(ino)?.nlink;
    for (const below of walk(
      view,
      must(view.inode(entry.ino), 'a name leads to an inode'),
      joinPath(parent, name),
      enters,
    )) {
      const visit = below.dir === 0 ? { ...below, dir, name } : below;
      this.names.set(`${visit.dir}/${visit.name}`, visit);
      yield;
    }
  }

  byInode(): Map<number, Visit[]> {
    const visits = new Map<number, Visit[]>();
    for (const visit of this.names.values()) {
      if (!visits.get(visit.inode.ino)?.push(visit)) visits.set(visit.inode.ino, [visit]);
    }
    return visits;
  }
}

/**
 * Takes out of both sides the names that only got a new inode, as when an editor saves or a tree is restored, and
 * gives them in pairs. A new directory that is paired with an old one stands for it, so their entries pair up too.
 */
function* replacements(before: Side, after: Side): Generator<[old: Visit, now: Visit]> {
  const [leaving, arriving] = [before.byInode(), after.byInode()];
  const standsFor = new Map<number, number>();
  for (const [key, now] of after.names) {
    const oldKey = `${standsFor.get(now.dir) ?? now.dir}/${now.name}`;
    const old = before.names.get(oldKey);
    if (!old || typeOf(old.inode) !== typeOf(now.inode)) continue;
    const moves = arriving.has(old.inode.ino) || leaving.has(now.inode.ino);
    if (moves && old.inode.ino !== now.inode.ino) continue;
    standsFor.set(now.inode.ino, old.inode.ino);
    before.names.delete(oldKey);
    after.names.delete(key);
    yield [old, now];
  }
}

/**
 * What differs at or below a path between two instants, sorted by path. A moved directory is reported as that alone,
 * also when the path lies below it. It looks only at what changed in between; `pause` is awaited between steps.
 */
export async function diff(
  tables: Tables,
  scope: Bytes,
  [fromUs, toUs]: readonly [number, number],
  pause: () => Promise<void>,
): Promise<Difference[]> {
  const [before, after] = [new Side(viewAt(tables, fromUs)), new Side(viewAt(tables, toUs))];
  const [earlyUs, lateUs] = [Math.min(fromUs, toUs), Math.max(fromUs, toUs)];
  const differs = (old: Inode, now: Inode): boolean =>
    !isDeepStrictEqual(substance(before.view, old), substance(after.view, now)) ||
    !isDeepStrictEqual([...extentsOf(before.view, old)], [...extentsOf(after.view, now)]);
  const found = new Map<string, Difference>();
  const report = (kind: ChangeKind, path: Bytes, inode: Inode, from?: Bytes): void => {
    const concerns = (some: Bytes | undefined, { view }: Side): boolean =>
      some !== undefined &&
      (isWithin(some, scope) || (kind === 'renamed' && isWithin(scope, some) && !!resolvePath(view, scope)));
    if (concerns(path, after) || concerns(from, before)) {
      found.set(`${path}\0${kind}`, { kind, path, from, type: typeName(inode.mode) });
    }
  };

  let steps = 0;
  for (const inos of changedInodes(tables, earlyUs, lateUs)) {
    for (const ino of inos) {
      const [old, now] = [before.view.inode(ino), after.view.inode(ino)];
      if (!old?.nlink || !now?.nlink) continue;
      if (differs(old, now)) for (const path of pathsOf(after.view, ino)) report('changed', path, now);
      for (const name of isDirectory(now) ? tables.entries.namesChanged(ino, earlyUs, lateUs) : []) {
        for (const search of [before.gather(after.view, ino, name), after.gather(before.view, ino, name)]) {
          while (!search.next().done) if (++steps % PAGE === 0) await pause();
        }
      }
    }
    await pause();
  }

  for (const [old, now] of replacements(before, after)) {
    found.delete(`${now.path}\0changed`);
    if (differs(old.inode, now.inode)) report('changed', now.path, now.inode);
    if (++steps % PAGE === 0) await pause();
  }
  const leaving = before.byInode();
  for (const { path, inode } of after.names.values()) {
    const from = leaving.get(inode.ino)?.pop()?.path;
    if (from === undefined) {
      found.delete(`${path}\0changed`);
      report('created', path, inode);
    } else if (from !== path) report('renamed', path, inode, from);
  }
  for (const { path, inode } of [...leaving.values()].flat()) report('deleted', path, inode);
  return [...found.keys()].sort().map((key) => must(found.get(key), 'the key came from this map'));
}
