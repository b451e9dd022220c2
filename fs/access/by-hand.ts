// Holds a record that brings files back to what an ordinary user could have done with `cp -a`, `ln` and `rm`.
import { constants } from 'node:fs';
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { display, joinPath, type Bytes } from '../../base/text/names.js';
import { opsNamed, readOp } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { READ, SEARCH } from '../history/access.js';
import { fromFields, isDirectory, isRegular, S_ISGID, typeOf, type Inode } from '../inode.js';
import { inodeOp, treeShapes, type TreeOp } from '../ops.js';
import { isAclName } from '../posix/acl.js';
import { CAPABILITY_ATTRIBUTE, isPrivileged, SET_ID_BITS } from '../posix/privileges.js';
import { INODE_BYTES } from '../space/capacity.js';
import type { Link } from '../tables/entries.js';
import { requireInode } from '../tree.js';
import { directoryPath, extentsOf } from '../view.js';
import { Rights, WRITE, type User } from './rights.js';
import type { Errand } from './scope.js';

const STICKY = 0o1000;

/** A record is planned and committed while the mount waits, so a user's must be small. */
export const STEPS = { most: 200_000, perName: 20, attributeBytes: 128 };

/** Whether the user could make a copy of an inode, or for a directory begin one. Nobody but root makes devices. */
export function mayCopy(rights: Rights, inode: Inode): boolean {
  if (typeOf(inode) === constants.S_IFCHR || typeOf(inode) === constants.S_IFBLK) return false;
  return isDirectory(inode) ? rights.mayList(inode) : rights.may(inode, isRegular(inode) ? READ : 0);
}

/** What a copy adds to a record. It stops counting once that is too much. */
export async function stepsToCopy({ view }: Rights, inode: Inode, errand: Errand): Promise<number> {
  let steps = STEPS.perName;
  for (const name of inode.xattrs > 0 ? view.xattrNames(inode.ino) : []) {
    steps += 1 + (view.xattr(inode.ino, name)?.length ?? 0) / STEPS.attributeBytes;
    await errand.pause();
  }
  const extents = extentsOf(view, inode);
  while (steps <= STEPS.most && !extents.next().done) if (Math.floor(++steps) % 64 === 0) await errand.pause();
  return steps;
}

export function denied(what: string, path: Bytes): Failure {
  return new Failure(`Permission denied: you may not ${what} ${display(path) || 'the root'}. Nothing was changed.`);
}

function isUsersAttribute(name: Bytes): boolean {
  return name.startsWith('user.') || isAclName(name);
}

class Hand {
  readonly #rights: Rights;
  /** What the record would make of each inode, were it the admin's. */
  readonly #wanted = new Map<number, Inode>();
  /** The new inodes, as the user makes them. */
  readonly #made = new Map<number, Inode>();
  readonly #attributes = new Map<number, Set<Bytes>>();
  readonly #changedDirectories = new Set<number>();
  /** The user's files that go for good and have no successor yet. */
  readonly #going = new Set<number>();
  /** For a new inode, the user's file whose place it takes. By hand they would have overwritten that one. */
  readonly #replaced = new Map<number, Inode>();

  constructor(
    private readonly fs: FileSystem,
    private readonly user: User,
    private readonly ops: readonly TreeOp[],
    private readonly earlier: ReadonlySet<number>,
  ) {
    this.#rights = new Rights(user, fs.present.view);
    for (const { ino, fields } of opsNamed(treeShapes, 'inode', ops)) this.#wanted.set(ino, fromFields(fields, 0));
  }

  record(): TreeOp[] {
    const kept = this.ops.filter((op) => this.#keeps(op));
    this.fs.reservations.spend(this.#made.size * INODE_BYTES);
    const inherited = [...this.#replaced].flatMap(([ino, old]) => this.#inheritAttributes(ino, old));
    return [
      ...kept,
      ...inherited,
      ...[...this.#wanted.values()].flatMap((inode) => this.#outcome(inode) ?? []).map(inodeOp),
    ];
  }

  /** Throws for what the user may not do, unless the rest makes sense without it. */
  #keeps(stored: TreeOp): boolean {
    const op = readOp(treeShapes, stored);
    switch (op.is) {
      case 'inode':
        return false;
      case 'link':
        this.#link(op, op.ino);
        return true;
      case 'unlink':
        this.#unlink(op);
        return true;
      case 'map':
        this.#rewrite(op.ino);
        return true;
      case 'xattr':
        return this.#setsAttribute(op.ino, op.name, op.value !== null);
      case 'note':
        return op.dir !== 0 || this.#owns(this.#existing(op.ino));
    }
  }

  #existing(ino: number): Inode | undefined {
    return this.#rights.view.inode(ino);
  }

  #owns(inode: Inode | undefined): boolean {
    return inode?.uid === this.user.uid;
  }

  #pathOf({ dir, name }: Link): Bytes {
    return joinPath(directoryPath(this.#rights.view, dir) ?? '', name);
  }

  /** A directory that the user has only just made may have got its final mode before all its entries. */
  #writableDirectory(dir: number): Inode {
    const directory = this.#existing(dir);
    if (!directory) return must(this.#made.get(dir), 'a directory is linked before its entries');
    const isFresh = this.earlier.has(dir) && this.#owns(directory);
    if (!isFresh && !this.#rights.may(directory, WRITE | SEARCH))
      throw denied('write in', this.#pathOf({ dir, name: '' }));
    this.#changedDirectories.add(dir);
    return directory;
  }

  #link(at: Link, ino: number): void {
    const parent = this.#writableDirectory(at.dir);
    const existing = this.#existing(ino);
    if (!existing) {
      this.#make(must(this.#wanted.get(ino), 'a record has each inode that it links'), at, parent);
    } else if (!this.#owns(existing)) {
      // As the kernel decides under fs.protected_hardlinks.
      const isHarmless = isRegular(existing) && !isPrivileged(this.#rights.view, existing);
      if (!isHarmless || !this.#rights.may(existing, READ | WRITE)) throw denied("link another's file as", at.name);
    }
  }

  /** Of a file's several names, any may be the one that lets it have its group. */
  #make(wanted: Inode, { dir, name }: Link, parent: Inode): void {
    const { ino, gid } = wanted;
    const entry = this.#replaced.has(ino) ? undefined : this.#rights.view.lookup(dir, name);
    const old = entry && this.#existing(entry.ino);
    if (old && typeOf(old) === typeOf(wanted) && this.#going.delete(old.ino)) this.#replaced.set(ino, old);
    if (this.#made.get(ino)?.gid === gid) return;
    const passedOn = parent.mode & S_ISGID ? parent : { gid: this.user.gid, mode: 0 };
    const replaced = this.#replaced.get(ino);
    this.#made.set(ino, this.#asUsers(wanted, replaced?.gid === gid ? replaced : passedOn));
  }

  #unlink(at: Link): void {
    const { view } = this.#rights;
    const parent = this.#writableDirectory(at.dir);
    const victim = requireInode(view, must(view.lookup(at.dir, at.name), 'what is unlinked is there').ino);
    if (this.#owns(victim)) {
      if (this.#wanted.get(victim.ino)?.nlink === 0) this.#going.add(victim.ino);
    } else if (parent.mode & STICKY && !this.#owns(parent)) throw denied('remove', this.#pathOf(at));
  }

  /** A file that a program appends to is rewritten where it is, attributes and all. It has one name. */
  #rewrite(ino: number): void {
    const { view } = this.#rights;
    const file = this.#existing(ino);
    if (!file || (this.#owns(file) && this.#rights.may(file, WRITE) && !isPrivileged(view, file))) return;
    throw denied('rewrite the open file', this.#pathOf(must(view.links(ino)[0], 'a file that is kept has a name')));
  }

  /** The system's attributes are not the user's to set or to remove. */
  #setsAttribute(ino: number, name: Bytes, isSet: boolean): boolean {
    const existing = this.#existing(ino);
    if (!isUsersAttribute(name) || (existing && !this.#owns(existing))) return false;
    const names = this.#attributes.get(ino) ?? new Set(existing ? this.#rights.view.xattrNames(ino) : []);
    this.#attributes.set(ino, names);
    if (isSet) names.add(name);
    else names.delete(name);
    return true;
  }

  /** The system's attributes outlast the overwriting of a file, except for its capabilities. */
  #inheritAttributes(ino: number, old: Inode): TreeOp[] {
    const { view } = this.#rights;
    const all = old.xattrs > 0 ? view.xattrNames(old.ino) : [];
    const names = all.filter((name) => !isUsersAttribute(name) && name !== CAPABILITY_ATTRIBUTE);
    this.#attributes.set(ino, new Set([...(this.#attributes.get(ino) ?? []), ...names]));
    return names.map((name) => ['xattr', ino, name, must(view.xattr(old.ino, name), 'a listed attribute has a value')]);
  }

  /**
   * Another's file becomes the user's copy, and their own stays as it was. But a group that they are not in, and a
   * directory's setgid bit with it, come only from `given`: what the inode has now, or would get in its directory.
   */
  #asUsers(inode: Inode, given: Pick<Inode, 'gid' | 'mode'>): Inode {
    const { uid } = this.user;
    const isMember = this.user.isIn(inode.gid) === true;
    if (this.#owns(inode)) {
      if (isMember) return inode;
      const staysSetgid = isDirectory(inode) && inode.gid === given.gid && (given.mode & S_ISGID) !== 0;
      return { ...inode, gid: given.gid, mode: staysSetgid ? inode.mode : inode.mode & ~S_ISGID };
    }
    const mode = isMember && isDirectory(inode) ? inode.mode : inode.mode & ~SET_ID_BITS;
    return { ...inode, uid, gid: isMember ? inode.gid : given.gid, mode };
  }

  /** Undefined if the inode stays as it is. */
  #outcome(wanted: Inode): Inode | undefined {
    const { ino, nlink, ctime } = wanted;
    const existing = this.#existing(ino);
    const xattrs = this.#attributes.get(ino)?.size ?? existing?.xattrs ?? 0;
    if (!existing) return { ...must(this.#made.get(ino), 'a new inode gets a name'), xattrs };
    if (this.#owns(existing)) {
      const keepsRights = wanted.mode === existing.mode && wanted.uid === existing.uid && wanted.gid === existing.gid;
      return { ...(keepsRights ? wanted : this.#asUsers(wanted, existing)), xattrs };
    }
    if (this.#changedDirectories.has(ino)) return { ...existing, nlink, ctime, mtime: ctime };
    return nlink === existing.nlink ? undefined : { ...existing, nlink, ctime };
  }
}

/**
 * The record as the user would have made it, or an error. The caller has seen to it that the user can read what is
 * copied, and reach each directory that is changed. `earlier` are the inodes that the same command has made before.
 */
export function byHand(
  fs: FileSystem,
  user: User,
  ops: readonly TreeOp[],
  earlier: ReadonlySet<number> = new Set(),
): TreeOp[] {
  fs.hsm.disks.assertRoom('grow');
  return new Hand(fs, user, ops, earlier).record();
}
