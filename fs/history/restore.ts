import { Failure } from '../../devices/errors.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, newInode, S_IFDIR, timespecOf, typeOf, type Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import { inodeOp, mapOp, noteOp, type TreeOp } from '../ops.js';
import { checkName } from '../posix/namespace.js';
import { isSpecialName } from '../special/names.js';
import { display, splitPath, type Bytes } from '../text/names.js';
import { extentsOf, resolvePath, viewAt, walk, type View } from '../view.js';

export interface RestoreRequest {
  readonly path: Bytes;
  readonly timeUs: number;
  readonly destination: Bytes;
  readonly force: boolean;
  readonly uid: number;
}

export interface Restored {
  readonly files: number;
  readonly bytes: number;
  /** Restoring this instant undoes the restore. */
  readonly undoUs: number;
}

/** The ops of one restore. Inodes are gathered apart, so that each is written once with its final link count. */
class Plan {
  readonly ops: TreeOp[] = [];
  readonly inodes = new Map<number, Inode>();

  constructor(
    private readonly fs: FileSystem,
    readonly timeUs: number,
  ) {}

  get wallUs(): number {
    return this.fs.timeline.wallUs(this.timeUs);
  }

  update(ino: number, change: (inode: Inode) => Partial<Inode>): void {
    const inode = this.inodes.get(ino) ?? this.fs.tables.inodes.latest(ino)!;
    this.inodes.set(ino, { ...inode, ...change(inode), ctime: timespecOf(this.wallUs) });
  }

  link(dir: number, name: Bytes, ino: number): void {
    const inode = this.inodes.get(ino)!;
    this.#add(['link', dir, name, ino, typeOf(inode)], noteOp('created', ino, { dir, name }));
    this.update(isDirectory(inode) ? dir : ino, ({ nlink }) => ({ nlink: nlink + 1 }));
  }

  unlink(dir: number, name: Bytes, inode: Inode): void {
    this.#add(['unlink', dir, name], noteOp('deleted', inode.ino, { dir, name }));
    this.update(inode.ino, ({ nlink }) => ({ nlink: isDirectory(inode) ? 0 : nlink - 1 }));
    if (isDirectory(inode)) this.update(dir, ({ nlink }) => ({ nlink: nlink && nlink - 1 }));
  }

  /** A new inode with the same attributes and slices, and no name yet. */
  copy(view: View, source: Inode): number {
    const ino = this.fs.newIno();
    this.inodes.set(ino, { ...source, ino, nlink: isDirectory(source) ? 2 : 0, ctime: timespecOf(this.wallUs) });
    if (source.dataBytes > 0) this.#add(mapOp(ino, [...extentsOf(view, source)]));
    this.copyXattrs(view, source, ino);
    return ino;
  }

  copyXattrs(view: View, source: Inode, ino: number): void {
    for (const name of source.xattrs > 0 ? view.xattrNames(source.ino) : []) {
      this.#add(['xattr', ino, name, view.xattr(source.ino, name)!]);
    }
  }

  #add(...ops: TreeOp[]): void {
    if (this.ops.push(...ops) + this.inodes.size > LIMITS.stepsPerRecord) {
      throw new Failure('That tree is too large to restore at once. Restore its directories one by one.');
    }
  }
}

/** The directory that is to hold the destination. Those that are missing on the way come back as they were. */
function parentOf(plan: Plan, fs: FileSystem, past: View, names: readonly Bytes[], uid: number): number {
  const { view } = fs.present;
  let dir = resolvePath(view, '')!;
  for (const [index, name] of names.slice(0, -1).entries()) {
    const path = names.slice(0, index + 1).join('/');
    const existing = resolvePath(view, path);
    if (existing && !isDirectory(existing)) throw new Failure(`${display(path)} is not a directory.`);
    if (!existing) {
      const old = resolvePath(past, path);
      const model = old && isDirectory(old) ? old : newInode(0, S_IFDIR | 0o755, uid, dir.gid, plan.wallUs);
      const ino = plan.copy(past, model);
      plan.link(dir.ino, name, ino);
      plan.update(dir.ino, () => ({ mtime: timespecOf(plan.wallUs) }));
      dir = plan.inodes.get(ino)!;
    } else dir = existing;
  }
  return dir.ino;
}

/** Makes the destination equal to what the path held at an instant, in one record and without touching data. */
export async function restore(fs: FileSystem, request: RestoreRequest): Promise<Restored> {
  const { path, destination, force, uid } = request;
  fs.editorOf(fs.present);
  const undoUs = fs.timeline.now();
  const plan = new Plan(fs, fs.hsm.journal.stamp());
  const { view } = fs.present;
  const past = viewAt(fs.tables, request.timeUs);
  const source = resolvePath(past, path);
  if (!source)
    throw new Failure(`${display(path)} did not exist at ${fs.timeline.name(request.timeUs)}. See \`varve log\`.`);
  const names = splitPath(destination);
  names.forEach(checkName);
  if (isSpecialName(names[0] ?? ''))
    throw new Failure(`${display(destination)} is a special path, which is read-only.`);

  const existing = resolvePath(view, destination);
  // An existing directory keeps its inode, so that shells inside it stay where they are.
  const inPlace = existing && isDirectory(existing) && isDirectory(source) ? existing : undefined;
  if (existing && !force && !(inPlace && view.list(inPlace.ino, '', 1).length === 0)) {
    throw new Failure(
      `${display(destination) || 'The root'} exists. Use --force to replace it, or --to for another place.`,
    );
  }
  if (!inPlace && names.length === 0) throw new Failure('Only a directory can take the place of the root.');
  for (const { dir, name, inode } of existing ? walk(view, existing, '') : []) if (dir) plan.unlink(dir, name, inode);

  const copies = new Map<number, number>();
  if (inPlace) {
    const { ino } = inPlace;
    for (const name of view.xattrNames(ino)) plan.ops.push(['xattr', ino, name, null]);
    plan.copyXattrs(past, source, ino);
    plan.update(ino, () => ({ ...source, ino, nlink: 2 }));
    copies.set(source.ino, ino);
  } else {
    const parent = parentOf(plan, fs, past, names, uid);
    if (existing) plan.unlink(parent, names.at(-1)!, existing);
    copies.set(source.ino, plan.copy(past, source));
    plan.link(parent, names.at(-1)!, copies.get(source.ino)!);
    plan.update(parent, () => ({ mtime: timespecOf(plan.wallUs) }));
  }

  let [files, bytes] = [0, 0];
  for (const { dir, name, inode } of walk(past, source, '')) {
    if (!isDirectory(inode)) [files, bytes] = [files + 1, bytes + inode.size];
    if (!dir) continue;
    if (names.length === 0 && dir === source.ino && isSpecialName(name)) {
      throw new Failure(`${display(name)} cannot be restored to the root, where that name is special.`);
    }
    if (!copies.has(inode.ino)) copies.set(inode.ino, plan.copy(past, inode));
    plan.link(copies.get(dir)!, name, copies.get(inode.ino)!);
  }
  await fs.publish([...plan.ops, ...[...plan.inodes.values()].map(inodeOp)], uid, plan.timeUs);
  return { files, bytes, undoUs };
}
