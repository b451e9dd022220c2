// What differs between two instants for an ordinary user. It compares the two trees that they can walk, and so nothing
// that is hidden from them can bear on the answer.
import { isDeepStrictEqual } from 'node:util';
import { joinPath, splitLast, splitPath, type Bytes } from '../../base/text/names.js';
import { READ } from '../history/access.js';
import type { Difference } from '../history/diff.js';
import { isDirectory, typeName, typeOf, type Inode } from '../inode.js';
import type { Tables } from '../tables/tables.js';
import { requireInode } from '../tree.js';
import { entriesOf, extentsOf, walk } from '../view.js';
import { absentOrClosed, Access, type Rights } from './rights.js';
import { Allowance, type Errand } from './scope.js';

interface Place {
  readonly path: Bytes;
  readonly inode: Inode;
}

/** An inode costs this much memory beside its path. */
const INODE_BYTES = 400;

/** One of the two trees, as far as the user can walk it from the path that they named. */
class Side {
  readonly byPath = new Map<Bytes, Inode>();

  constructor(readonly rights: Rights) {}

  child(dir: Inode, name: Bytes): Inode | undefined {
    const { view } = this.rights;
    const entry = view.lookup(dir.ino, name);
    return entry && view.inode(entry.ino);
  }

  /** Where each inode lies that the other side lacks at that path. */
  byInode(): Map<number, Place[]> {
    const places = new Map<number, Place[]>();
    for (const [path, inode] of this.byPath) {
      if (!places.get(inode.ino)?.push({ path, inode })) places.set(inode.ino, [{ path, inode }]);
    }
    return places;
  }
}

class Comparison {
  readonly #found: Difference[] = [];
  readonly #allowance = new Allowance();

  constructor(
    private readonly before: Side,
    private readonly after: Side,
    private readonly errand: Errand,
  ) {}

  /** Goes down both trees for as long as a path leads to one inode. Where they part, it notes all that lies below. */
  async gather(path: Bytes, old: Inode | undefined, now: Inode | undefined): Promise<void> {
    const { before, after } = this;
    const pending: (Place & { old: Inode })[] = [];
    const visit = async (at: Bytes, was: Inode | undefined, is: Inode | undefined): Promise<void> => {
      await this.errand.pause();
      if (was && was.ino === is?.ino) {
        if (this.#differs(was, is)) this.#report('changed', at, is);
        // Of a directory that cannot be listed at one end, nothing is known to have come or gone.
        if (!before.rights.mayList(was) || !after.rights.mayList(is)) return;
        this.#allowance.spend(2 * INODE_BYTES);
        pending.push({ path: at, inode: is, old: was });
      } else {
        if (was) await this.#note(before, at, was);
        if (is) await this.#note(after, at, is);
      }
    };
    await visit(path, old, now);
    for (let next = pending.pop(); next; next = pending.pop()) {
      this.#allowance.refund(2 * INODE_BYTES);
      for (const { name, ino } of entriesOf(after.rights.view, next.inode.ino)) {
        await visit(joinPath(next.path, name), before.child(next.old, name), requireInode(after.rights.view, ino));
      }
      for (const { name, ino } of entriesOf(before.rights.view, next.old.ino)) {
        const isGone = !after.rights.view.lookup(next.inode.ino, name);
        await (isGone
          ? visit(joinPath(next.path, name), before.rights.view.inode(ino), undefined)
          : this.errand.pause());
      }
    }
  }

  /** Pairs what left with what came: by inode if it moved, and by path if it was replaced. Sorted by path. */
  async settle(): Promise<Difference[]> {
    const { before, after } = this;
    const [leaving, arriving] = [before.byInode(), after.byInode()];
    /** For each directory that has a counterpart, where that was. A moved directory is reported as that alone. */
    const origins = new Map<Bytes, Bytes>();
    const unlisted = { before: new Set<Bytes>(), after: new Set<Bytes>() };
    for (const [path, inode] of after.byPath) {
      await this.errand.pause();
      const [parent, name] = splitLast(path);
      const inPlace = joinPath(origins.get(parent) ?? parent, name);
      const there = before.byPath.get(inPlace);
      const isReplaced =
        there && typeOf(there) === typeOf(inode) && !arriving.has(there.ino) && !leaving.has(inode.ino);
      const from =
        there?.ino === inode.ino || isReplaced
          ? inPlace
          : leaving.get(inode.ino)?.find((place) => this.#isFree(place))?.path;
      const old = from === undefined ? undefined : before.byPath.get(from);
      if (from === undefined || !old) {
        if (unlisted.after.has(parent)) unlisted.after.add(path);
        else this.#report('created', path, inode);
        continue;
      }
      before.byPath.delete(from);
      if (from !== inPlace && from !== path) this.#report('renamed', path, inode, from);
      if (this.#differs(old, inode)) this.#report('changed', path, inode);
      if (!isDirectory(inode)) continue;
      origins.set(path, from);
      if (!before.rights.mayList(old)) unlisted.after.add(path);
      if (!after.rights.mayList(inode)) unlisted.before.add(from);
    }
    for (const [path, inode] of before.byPath) {
      await this.errand.pause();
      if (unlisted.before.has(splitLast(path)[0])) unlisted.before.add(path);
      else this.#report('deleted', path, inode);
    }
    const keyOf = ({ path, kind }: Difference): string => `${path}\0${kind}`;
    return this.#found.sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));
  }

  #isFree({ path }: Place): boolean {
    return this.before.byPath.has(path);
  }

  async #note({ rights, byPath }: Side, top: Bytes, start: Inode): Promise<void> {
    for (const { path, inode } of walk(rights.view, start, top, (directory) => rights.mayList(directory))) {
      this.#allowance.spend(INODE_BYTES + path.length);
      byPath.set(path, inode);
      await this.errand.pause();
    }
  }

  #report(kind: Difference['kind'], path: Bytes, inode: Inode, from?: Bytes): void {
    this.#allowance.spendOn(path);
    this.#found.push({ kind, path, from, type: typeName(inode.mode) });
  }

  /** Contents and attributes count only where the user can read them at both ends. */
  #differs(old: Inode, now: Inode): boolean {
    if (old.ino === now.ino && old.bornUs === now.bornUs) return false;
    const [before, after] = [this.before.rights, this.after.rights];
    const isReadable = before.may(old, READ) && after.may(now, READ);
    const substance = ({ view }: Rights, inode: Inode): unknown[] => {
      const { ino, mode, uid, gid, size, mtime, target, rdev } = inode;
      const xattrs = (inode.xattrs > 0 ? view.xattrNames(ino) : [])
        .filter((name) => before.mayReadAttribute(old, name) && after.mayReadAttribute(now, name))
        .map((name) => [name, view.xattr(ino, name)]);
      const data = isDirectory(inode) ? [] : [size, mtime, target, rdev, isReadable && [...extentsOf(view, inode)]];
      return [mode, uid, gid, xattrs, data];
    };
    return !isDeepStrictEqual(substance(before, old), substance(after, now));
  }
}

/** What came from outside the path, or from a closed directory, counts as created. Both instants must be held. */
export async function visibleDiff(
  tables: Tables,
  errand: Errand,
  named: Bytes,
  [fromUs, toUs]: readonly [number, number],
): Promise<Difference[]> {
  const path = splitPath(named).join('/');
  const access = new Access(tables, errand.user);
  const [before, after] = [access.at(fromUs), access.at(toUs)];
  const [old, now] = [before.find(path), after.find(path)];
  if (!old && !now) throw absentOrClosed();
  const comparison = new Comparison(new Side(before), new Side(after), errand);
  await comparison.gather(path, old, now);
  return comparison.settle();
}
