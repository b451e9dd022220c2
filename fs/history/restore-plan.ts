// The steps of a restore: what must change so that a place in the present equals a file or tree of the past.
import { isDeepStrictEqual } from 'node:util';
import { Failure } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, timespecOf, typeOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, noteOp, versionOp, type TreeOp } from '../ops.js';
import { ACCESS_ACL } from '../posix/acl.js';
import { getXattr } from '../posix/attributes.js';
import { punch } from '../posix/contents.js';
import type { Link } from '../tables/entries.js';
import { entriesOf, extentsOf, walk, type View } from '../view.js';
import { requireInode } from '../tree.js';
import type { Bytes } from '../../base/text/names.js';

function xattrsOf(view: View, { ino, xattrs }: Inode): [Bytes, Buffer | undefined][] {
  return xattrs > 0 ? view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)]) : [];
}

/** The owner, the mode and the extended attributes. */
function settingsOf(view: View, inode: Inode): unknown[] {
  return [inode.mode, inode.uid, inode.gid, xattrsOf(view, inode)];
}

/** All that a restore brings back, but for a directory's entries. Bytes are compared by their slices, and not read. */
function substanceOf(view: View, inode: Inode): unknown[] {
  const { mtime, size, rdev, target } = inode;
  return [settingsOf(view, inode), mtime, size, rdev, target, [...extentsOf(view, inode)]];
}

/** Inodes are gathered apart from the other ops, so that each is written once with its final link count. */
export class RestorePlan {
  files = 0;
  bytes = 0;
  /** Those of the files that are equal already. */
  unchanged = 0;
  /** The files that are left alone and open for writing. */
  readonly reliesOn: number[] = [];
  readonly #ops: TreeOp[] = [];
  readonly #inodes = new Map<number, Inode>();
  /** For each file of the past, the inode that stands for it from now on. */
  readonly #successors = new Map<number, number>();
  readonly #kept = new Set<number>();
  readonly #rewritten = new Set<number>();
  readonly #present: View;

  constructor(
    private readonly fs: FileSystem,
    private readonly past: View,
    readonly timeUs: number,
    /** Whether a name that the past lacks is left alone all the same. */
    private readonly spares: (at: Link, inode: Inode) => boolean = () => false,
  ) {
    this.#present = fs.present.view;
  }

  get wallUs(): number {
    return this.fs.timeline.wallUs(this.timeUs);
  }

  ops(): TreeOp[] {
    return [...this.#ops, ...[...this.#inodes.values()].map(inodeOp)];
  }

  /** How many files lose their last name while a program has them open for writing. */
  get cutOff(): number {
    const { openFiles, present } = this.fs;
    return [...this.#inodes.values()].filter(({ ino, nlink }) => nlink === 0 && openFiles.use(present, ino)?.writers)
      .length;
  }

  /** Makes a name hold what `source` was. */
  place(at: Link, source: Inode): void {
    const existing = this.#named(at);
    const ino = this.#settle(at, source, existing);
    if (ino !== existing?.ino) this.touch(at.dir);
    if (isDirectory(source)) this.fill(ino, source);
  }

  /** An empty directory with the attributes of `model`, which is the latest version of an inode. */
  makeDirectory(at: Link, model: Inode): Inode {
    const ino = this.copy(model, this.#present);
    this.link(at, ino);
    this.touch(at.dir);
    return this.#inode(ino);
  }

  /** Makes a directory, and all below it, equal to `top`. It keeps its inode, so shells inside stay where they are. */
  fill(start: number, top: Inode): void {
    const pending = [{ dir: start, source: top }];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { dir, source } = next;
      const old = this.#present.inode(dir);
      for (const { name, ino } of old ? entriesOf(this.#present, dir) : []) {
        const inode = requireInode(this.#present, ino);
        if (!this.past.lookup(source.ino, name) && !this.spares({ dir, name }, inode))
          this.#remove({ dir, name }, inode);
      }
      let changed = this.#inodes.has(dir);
      for (const { name, ino } of entriesOf(this.past, source.ino)) {
        const [child, existing] = [requireInode(this.past, ino), old && this.#named({ dir, name })];
        const successor = this.#settle({ dir, name }, child, existing);
        changed ||= successor !== existing?.ino;
        if (isDirectory(child)) pending.push({ dir: successor, source: child });
      }
      if (!old || !(changed || !this.#isEqual(source, old))) continue;
      if (!isDeepStrictEqual(settingsOf(this.past, source), settingsOf(this.#present, old)))
        this.#add(noteOp('changed', dir));
      this.#assume(old, source);
    }
  }

  /** Returns the inode that the name leads to afterwards. */
  #settle(at: Link, source: Inode, existing: Inode | undefined): number {
    if (isDirectory(source) && existing && isDirectory(existing)) return existing.ino;
    if (!isDirectory(source)) [this.files, this.bytes] = [this.files + 1, this.bytes + source.size];
    const ino = this.#successors.get(source.ino) ?? (existing && this.#keep(source, existing)) ?? this.copy(source);
    this.#successors.set(source.ino, ino);
    if (ino === existing?.ino) {
      if (!this.#rewritten.has(ino)) this.unchanged++;
      return ino;
    }
    if (existing) this.#remove(at, existing);
    this.link(at, ino);
    return ino;
  }

  /**
   * A file that differs is replaced as by a rename, so whoever reads or runs it goes on undisturbed. But what a program
   * appends to a replaced file would be lost, so such a file is rewritten where it is.
   */
  #keep(source: Inode, existing: Inode): number | undefined {
    const { ino } = existing;
    if (this.#kept.has(ino)) return undefined;
    const use = this.fs.openFiles.use(this.fs.present, ino);
    if (this.#isEqual(source, existing)) {
      if (use?.writers) this.reliesOn.push(ino);
    } else if (use?.appenders && existing.nlink === 1 && this.#admitsTheSame(source, existing)) {
      const { holes } = punch(this.#present, existing, 0, existing.size);
      this.#add(mapOp(ino, [...holes, ...extentsOf(this.past, source)]), versionOp(ino, this.timeUs));
      this.#assume(existing, source);
      this.#rewritten.add(ino);
    } else return undefined;
    this.#kept.add(ino);
    return ino;
  }

  /** Whoever has the file open would otherwise reach bytes that were closed to them. */
  #admitsTheSame(source: Inode, existing: Inode): boolean {
    const rights = (view: View, inode: Inode): unknown[] => [
      inode.mode,
      inode.uid,
      inode.gid,
      getXattr(view, inode, ACCESS_ACL),
    ];
    return isDeepStrictEqual(rights(this.past, source), rights(this.#present, existing));
  }

  #isEqual(source: Inode, existing: Inode): boolean {
    if (source.ino === existing.ino && source.bornUs === existing.bornUs) return true;
    if (source.size !== existing.size || !isDeepStrictEqual(source.mtime, existing.mtime)) return false;
    return isDeepStrictEqual(substanceOf(this.past, source), substanceOf(this.#present, existing));
  }

  /** Gives an inode of the present the attributes of one of the past. */
  #assume(existing: Inode, source: Inode): void {
    const { ino } = existing;
    const [had, wanted] = [xattrsOf(this.#present, existing), xattrsOf(this.past, source)];
    if (!isDeepStrictEqual(had, wanted)) {
      for (const [name] of had) this.#add(['xattr', ino, name, null]);
      this.#copyXattrs(source, ino);
    }
    this.#update(ino, ({ nlink }) => ({ ...source, ino, nlink }));
  }

  #named({ dir, name }: Link): Inode | undefined {
    const entry = this.#present.lookup(dir, name);
    return entry && requireInode(this.#present, entry.ino);
  }

  #inode(ino: number): Inode {
    return this.#inodes.get(ino) ?? requireInode(this.#present, ino);
  }

  #update(ino: number, change: (inode: Inode) => Partial<Inode>): void {
    const inode = this.#inode(ino);
    this.#inodes.set(ino, { ...inode, ...change(inode), ctime: timespecOf(this.wallUs) });
  }

  /** Sets the time of a directory whose entries have changed. */
  touch(dir: number): void {
    this.#update(dir, () => ({ mtime: timespecOf(this.wallUs) }));
  }

  /** The name must be free. */
  link(at: Link, ino: number): void {
    const inode = this.#inode(ino);
    this.#add(['link', at.dir, at.name, ino, typeOf(inode)], noteOp('created', ino, at));
    this.#update(isDirectory(inode) ? at.dir : ino, ({ nlink }) => ({ nlink: nlink + 1 }));
  }

  /** With all that is below it. */
  #remove(top: Link, start: Inode): void {
    for (const { inode, ...below } of walk(this.#present, start, '')) {
      const { dir, name } = below.dir ? below : top;
      this.#add(['unlink', dir, name], noteOp('deleted', inode.ino, { dir, name }));
      this.#update(inode.ino, ({ nlink }) => ({ nlink: isDirectory(inode) ? 0 : nlink - 1 }));
      this.#update(dir, ({ nlink }) => ({ nlink: nlink && nlink - Number(isDirectory(inode)) }));
    }
  }

  /** A new inode with the same attributes and slices, and no name yet. */
  copy(source: Inode, view = this.past): number {
    const ino = this.fs.newIno();
    this.#inodes.set(ino, { ...source, ino, nlink: isDirectory(source) ? 2 : 0, ctime: timespecOf(this.wallUs) });
    if (source.dataBytes > 0) this.#add(mapOp(ino, [...extentsOf(view, source)]));
    this.#copyXattrs(source, ino, view);
    return ino;
  }

  #copyXattrs(source: Inode, ino: number, view = this.past): void {
    for (const [name, value = null] of xattrsOf(view, source)) this.#add(['xattr', ino, name, value]);
  }

  #add(...ops: TreeOp[]): void {
    if (this.#ops.push(...ops) + this.#inodes.size > LIMITS.stepsPerRecord) {
      throw new Failure('That tree is too large to restore at once. Restore its directories one by one.');
    }
  }
}
