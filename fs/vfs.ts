// The operations of the file system, as the drivers call them.
import { constants } from 'node:fs';
import { Errno } from '../base/errors.js';
import { INODE_BYTES } from './space/capacity.js';
import { DirectoryStream, PAGE_ENTRIES } from './posix/directory-stream.js';
import { FileHandle } from './posix/file-handle.js';
import type { FileSystem } from './file-system.js';
import { assertLatestPermits, READ, SEARCH } from './history/access.js';
import { isRegular, ROOT_INO, S_IFDIR, type Inode } from './inode.js';
import { LIMITS } from './limits.js';
import { LONG_SECONDS, treeNode, type Folder, type Found, type Listed, type Node, type TreeNode } from './node.js';
import { noteOp, versionOp, type TreeOp } from './ops.js';
import * as attributes from './posix/attributes.js';
import * as namespace from './posix/namespace.js';
import { isPrivileged } from './posix/privileges.js';
import { QueriesFolder } from './query/folder.js';
import { isSpecialName, type SpecialName } from './special/names.js';
import { DOS_ATTRIBUTE, isSamba, markedOffline } from './special/samba.js';
import { atFolder, snapshotsFolder, transactionsFolder } from './special/roots.js';
import { VersionsFolder } from './special/versions.js';
import { statInode, statMadeUp, withinHead, type HintedStat } from './posix/stat.js';
import { byName, type Entry, type Link } from './tables/entries.js';
import type { Bytes } from '../base/text/names.js';
import type { AccessTimeRule } from './tiering/access-times.js';
import { pinsPassedOn } from './tiering/pins.js';
import { isOffline, stateOf } from './tiering/state.js';
import { requireInode, type Caller, type Editor, type Tree } from './tree.js';

const { O_WRONLY, O_RDWR, O_TRUNC, O_NOATIME } = constants;
/** The kernel adds this to the flags when it opens a program in order to run it. */
export const OPEN_TO_RUN = 0x20;

/** What a mount's options ask of the file system. A remount can change them. */
export interface Behaviour {
  /** The kernel honours set-id bits and file capabilities. */
  readonly grantsPrivilege: boolean;
  readonly opensDevices: boolean;
  /** A change to a name or an attribute is durable when its call returns. */
  readonly synchronous: boolean;
  readonly accessTimes: AccessTimeRule;
}

/**
 * The inode-based interface that both drivers translate to. The kernel checks each caller against the permissions
 * that `stat` reports; what is checked here is only what it cannot know.
 */
export class Vfs {
  behaviour: Behaviour = { grantsPrivilege: false, opensDevices: false, synchronous: false, accessTimes: 'relatime' };
  /** False while a commit or a restore is being prepared: the kernel must then remember nothing that it is told. */
  cacheable = true;
  readonly root: TreeNode;
  readonly special: Partial<Record<SpecialName, Folder>>;

  /** `shared` says that other users can reach the mount, so an answer given to one must not be cached for all. */
  constructor(
    readonly fs: FileSystem,
    private readonly shared: boolean,
  ) {
    this.root = treeNode(fs.present, ROOT_INO);
    this.special = {
      '.at': atFolder(fs),
      '.snapshots': snapshotsFolder(fs),
      '.versions': new VersionsFolder(fs),
      '.txn': transactionsFolder(fs),
      '.queries': new QueriesFolder(fs),
    };
  }

  /** For how long a node's attributes may be cached. */
  attributeSeconds(node: Node): number {
    return node.kind === 'inode' && this.#isChanging(node.tree) ? 0 : LONG_SECONDS;
  }

  /** For how long a directory's names, and their absence, may be cached. */
  entrySeconds(dir: Node): number {
    if (dir.kind !== 'inode' || this.#isChanging(dir.tree)) return 0;
    return dir.tree.kind === 'past' && this.shared ? 0 : LONG_SECONDS;
  }

  lookup(dir: Node, name: Bytes, caller: Caller): Found | undefined | Promise<Found | undefined> {
    if (name.length > LIMITS.nameBytes) throw new Errno('ENAMETOOLONG');
    if (dir.kind === 'folder') return dir.lookup(name, caller);
    const { tree, ino } = this.#enter(dir, caller, SEARCH);
    const folder = tree === this.fs.present && ino === ROOT_INO && isSpecialName(name) && this.special[name];
    if (folder) return { node: folder, validSeconds: LONG_SECONDS };
    const entry = tree.view.lookup(ino, name);
    return entry && { node: this.#child(tree, entry), validSeconds: this.entrySeconds(dir) };
  }

  stat(node: Node): HintedStat {
    if (node.kind !== 'inode') return statMadeUp(this.fs, node);
    const stat = withinHead(statInode(this.fs, this.#live(node).tree, node.ino), this.fs.options.keepHeadBytes);
    // The kernel opens a device without asking, so outside the present it gets the number that no device has.
    const { kind } = node.tree;
    return stat.rdev && this.behaviour.opensDevices && kind !== 'present' ? { ...stat, rdev: 0 } : stat;
  }

  readlink(node: Node): Bytes {
    return node.kind === 'shortcut' ? node.target : this.#inode(this.#live(node)).target;
  }

  setAttributes(node: Node, changes: attributes.AttributeChanges, caller: Caller): void {
    const { editor, ino } = this.#writable(node);
    const { fs } = this;
    const resized = changes.size !== undefined;
    if (!resized) fs.hsm.disks.assertRoom('change');
    if (changes.atime && editor === fs.editorOf(fs.present)) fs.accessTimes.drop(ino);
    const notes = this.#noteChange(node as TreeNode, caller, resized);
    const change = (): void =>
      attributes.setAttributes(editor, ino, { ...changes, caller }, caller.uid, resized ? [] : notes);
    if (changes.size === undefined) change();
    else fs.reservations.resize(node as TreeNode, changes.size, change);
    if (resized && notes.length > 0) {
      editor.commit([versionOp(ino, requireInode(editor.view, ino).bornUs)], caller.uid, editor.begin());
    }
  }

  /** Without a name it makes a file that has no links yet. */
  make(dir: Node, name: Bytes | undefined, what: namespace.NewNode, caller: Caller): TreeNode {
    const { editor, ino, tree } = this.#growable(dir, name);
    return treeNode(tree, namespace.make(this.#naming(editor), ino, name, what, caller));
  }

  link(node: Node, dir: Node, name: Bytes, caller: Caller): void {
    const { editor, ino, tree } = this.#growable(dir, name);
    if (node.kind !== 'inode' || node.tree !== tree) throw new Errno('EXDEV');
    namespace.link(this.#naming(editor), node.ino, { dir: ino, name }, caller);
  }

  remove(dir: Node, name: Bytes, asDirectory: boolean, caller: Caller): void {
    const { editor, at } = this.#place(dir, name);
    namespace.remove(this.#naming(editor), at, asDirectory, caller);
  }

  rename(
    from: Node,
    name: Bytes,
    to: Node,
    newName: Bytes,
    mode: namespace.RenameMode,
    caller: Caller,
    whiteout = false,
  ): void {
    const [source, destination] = [this.#place(from, name), this.#place(to, newName)];
    if (source.editor !== destination.editor) throw new Errno('EXDEV');
    this.fs.hsm.disks.assertRoom('change');
    namespace.rename(this.#naming(source.editor), source.at, destination.at, { mode, whiteout }, caller);
  }

  /** `flags` are those of open(2). */
  open(node: Node, flags: number, caller: Caller, dropSetId = false): FileHandle {
    const writable = (flags & (O_WRONLY | O_RDWR)) !== 0;
    if (writable || flags & O_TRUNC) this.#writable(node);
    const file = this.#enter(node, caller, flags & OPEN_TO_RUN ? SEARCH : READ);
    const inode = this.#inode(file);
    if (!isRegular(inode)) throw new Errno('EINVAL');
    if (this.fs.openFiles.isWithdrawn(file.tree, inode)) throw new Errno('ESTALE');
    // Only an overlay runs a program with O_NOATIME, and its own mount options then decide what is granted.
    const granting = this.behaviour.grantsPrivilege || flags & O_NOATIME;
    // Hiding the privilege instead would take it out of every backup that is made from a snapshot.
    const withheld = flags & OPEN_TO_RUN && granting && file.tree.kind !== 'present';
    if (withheld && isPrivileged(file.tree.view, inode)) throw new Errno('EACCES');
    const handle = this.#handle(file, flags);
    try {
      if (flags & O_TRUNC) {
        handle.markChanged(caller.uid);
        this.setAttributes(file, { size: 0, dropSetId }, caller);
      }
    } catch (error) {
      handle.close();
      throw error;
    }
    // Reads that the page cache serves never get here, so opening counts as reading.
    if (!(flags & (O_WRONLY | O_NOATIME))) {
      handle.movedAccessTime = this.#noteRead(file, writable ? 'noatime' : this.behaviour.accessTimes);
    }
    return handle;
  }

  create(dir: Node, name: Bytes | undefined, mode: number, flags: number, caller: Caller, umask = 0): FileHandle {
    const node = this.make(dir, name, { mode: constants.S_IFREG | (mode & 0o7777), umask }, caller);
    const handle = this.#handle(node, flags);
    handle.markChanged(caller.uid);
    return handle;
  }

  /** With `alone`, no other request is waiting, so the sync may block the thread. */
  fsync(handle: FileHandle | undefined, alone: boolean): Promise<void> | undefined {
    const { journal } = this.fs.hsm;
    handle?.makeVersion();
    return alone ? journal.syncSoon() : journal.sync();
  }

  openDirectory(dir: Node, caller: Caller): DirectoryStream | Promise<DirectoryStream> {
    if (dir.kind === 'folder') {
      const listed = dir.list(caller);
      return listed instanceof Promise ? listed.then(streamOf) : streamOf(listed);
    }
    const node = this.#enter(dir, caller, READ);
    const { tree, ino } = node;
    const page = (after: Bytes): Listed[] =>
      this.#live(node)
        .tree.view.list(ino, after, PAGE_ENTRIES)
        .map((entry) => ({ name: entry.name, node: this.#child(tree, entry) }));
    return new DirectoryStream(page, () => tree.view.inode(ino)?.bornUs ?? 0);
  }

  /** What `..` is, for a listing. */
  parentOf(dir: Node): Node {
    const link = dir.kind === 'inode' ? dir.tree.view.links(dir.ino)[0] : undefined;
    return link && dir.kind === 'inode' ? treeNode(dir.tree, link.dir) : this.root;
  }

  /** Whether a file handle may still lead to a node: it has a name, or it is open. */
  isAlive(node: Node): boolean {
    if (node.kind !== 'inode') return true;
    const { tree, ino } = this.#live(node);
    return Boolean(tree.view.inode(ino)?.nlink) || this.fs.openFiles.isOpen(tree, ino);
  }

  getXattr(node: Node, name: Bytes, caller: Caller): Buffer | undefined {
    attributes.checkAttributeName(name);
    if (node.kind !== 'inode') return undefined;
    const { tree } = this.#enter(node, caller, name.startsWith('user.') ? READ : 0);
    if (name === DOS_ATTRIBUTE && isSamba(caller)) return this.#dosAttributes(node);
    if (name !== attributes.STATE_ATTRIBUTE) return attributes.getXattr(tree.view, this.#inode(node), name);
    this.fs.writes.settle();
    const inode = this.#inode(node);
    return isRegular(inode) ? Buffer.from(stateOf(this.fs.locations, tree.view, inode).state) : undefined;
  }

  listXattrs(node: Node, caller: Caller): Bytes[] {
    if (node.kind !== 'inode' || this.#inode(this.#enter(node, caller, 0)).xattrs === 0) return [];
    return node.tree.view.xattrNames(node.ino).filter((name) => caller.uid === 0 || !name.startsWith('trusted.'));
  }

  setXattr(node: Node, change: attributes.XattrChange, caller: Caller): void {
    const { editor, ino } = change.value ? this.#growable(node, undefined) : this.#writable(node);
    attributes.setXattr(editor, ino, change, caller.uid, this.#noteChange(node as TreeNode, caller, false));
  }

  /** The mark is never stored, so that no copy of the file takes it along. */
  #dosAttributes(node: TreeNode): Buffer | undefined {
    const { view } = node.tree;
    this.fs.writes.settle();
    const inode = this.#inode(node);
    const stored = attributes.getXattr(view, inode, DOS_ATTRIBUTE);
    return isOffline(this.fs.locations, view, inode) ? markedOffline(stored) : stored;
  }

  /** For a change to names. In the present, pins follow it in the same record. */
  #naming(editor: Editor): Editor {
    const { fs } = this;
    if (fs.present.kind !== 'present' || editor !== fs.present.editor) return editor;
    return {
      ...editor,
      commit: (ops, uid, timeUs) => fs.hsm.journal.commit([...ops, ...pinsPassedOn(fs, ops, timeUs)], uid, timeUs),
    };
  }

  /** Whether the tree may change without the kernel's knowing. */
  #isChanging({ kind }: Tree): boolean {
    return kind === 'following' || (kind === 'present' && !this.cacheable);
  }

  #handle(node: TreeNode, flags: number): FileHandle {
    return new FileHandle(
      this.fs,
      node,
      flags,
      () => !(flags & O_NOATIME) && this.#noteRead(node, this.behaviour.accessTimes),
    );
  }

  #noteRead(node: TreeNode, rule: AccessTimeRule): boolean {
    const { tree } = node;
    if (tree.kind !== 'present' || !tree.editor) return false;
    return this.fs.accessTimes.note(this.fs.writes.overlay(tree.editor, this.#inode(node)), rule);
  }

  /** An open file's change joins the version made when it is closed. Any other goes in the log now. */
  #noteChange({ tree, ino }: TreeNode, caller: Caller, contents: boolean): TreeOp[] {
    const use = this.fs.openFiles.use(tree, ino);
    if (use?.changedBy !== undefined) return [];
    if (!contents || !use?.writers) return [noteOp('changed', ino)];
    use.changedBy = caller.uid;
    return [];
  }

  /** A follower shows each version of a file as a file of its own, so an open one never changes under its reader. */
  #child(tree: Tree, { ino, type }: Entry): TreeNode {
    if (tree.kind !== 'following' || type === S_IFDIR) return treeNode(tree, ino);
    const { timeline } = this.fs;
    const sinceUs = Math.max(requireInode(tree.view, ino).bornUs, timeline.horizonUs);
    return treeNode(timeline.tree(sinceUs), ino);
  }

  #inode({ tree, ino }: TreeNode): Inode {
    return requireInode(tree.view, ino);
  }

  #live(node: Node): TreeNode {
    if (node.kind !== 'inode') throw new Errno('EINVAL');
    const { tree } = node;
    if (tree.kind === 'past' && !this.fs.timeline.exists(tree.timeUs)) throw new Errno('ESTALE');
    if (tree.kind === 'transaction') tree.use();
    // SQLite rolls back by itself after some errors, and the tables then show an earlier tree.
    if (this.fs.hsm.journal.failed && !this.fs.tables.catalog.inTransaction) throw new Errno('EIO');
    return node;
  }

  #enter(node: Node, caller: Caller, wanted: number): TreeNode {
    const live = this.#live(node);
    if (live.tree.kind === 'past') assertLatestPermits(this.fs.tables, live.ino, caller, wanted);
    return live;
  }

  #writable(node: Node): TreeNode & { editor: Editor } {
    if (node.kind !== 'inode') throw new Errno('EROFS');
    const { tree, ino } = this.#live(node);
    return { kind: 'inode', tree, ino, editor: this.fs.editorOf(tree) };
  }

  #growable(dir: Node, name: Bytes | undefined): TreeNode & { editor: Editor } {
    if (name !== undefined) this.#place(dir, name);
    const writable = this.#writable(dir);
    this.fs.hsm.disks.assertRoom('grow');
    this.fs.reservations.spend(INODE_BYTES);
    return writable;
  }

  #place(dir: Node, name: Bytes): { editor: Editor; at: Link } {
    const { editor, ino } = this.#writable(dir);
    if (ino === ROOT_INO && isSpecialName(name)) throw new Errno('EPERM');
    return { editor, at: { dir: ino, name } };
  }
}

function streamOf(listed: Listed[]): DirectoryStream {
  const sorted = listed.toSorted(byName);
  const page = (after: Bytes): Listed[] => {
    const start = sorted.findIndex(({ name }) => name > after);
    return start < 0 ? [] : sorted.slice(start, start + PAGE_ENTRIES);
  };
  return new DirectoryStream(page, () => 0);
}
