// Reads, writes and syncs through an open file.
import { constants } from 'node:fs';
import { Errno, messageOf } from '../../base/errors.js';
import { WINDOW_BYTES } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import type { Inode } from '../inode.js';
import { LIMITS } from '../limits.js';
import type { TreeNode } from '../node.js';
import { versionOp } from '../ops.js';
import { setAttributes, setXattr } from './attributes.js';
import { allocate, checkSize, seek, share, type Allocation } from './contents.js';
import { CAPABILITY_ATTRIBUTE, hasCapabilities, withoutSetId } from './privileges.js';
import { Reader, Trail, type Origin } from './reader.js';
import { bytesAtHand, prefetchFile, readFile, seemsCold } from './reading.js';
import { display } from '../../base/text/names.js';
import { requireInode, type Caller, type Editor } from '../tree.js';
import { pathsOf } from '../view.js';

/** Once this much has been read in sequence, the disk is kept this far ahead. */
const SEQUENTIAL_BYTES = WINDOW_BYTES / 4;
const PREFETCH_BYTES = 8 * WINDOW_BYTES;
/** The most that one call shares, which bounds its record. Callers repeat a short copy. */
const SHARE_BYTES = 1024 * WINDOW_BYTES;

export interface WriteOptions {
  readonly uid: number;
  readonly dropSetId: boolean;
  readonly caller?: Caller;
  /** Called if the mode has changed, which the kernel does not expect of a write. */
  readonly onModeChange?: () => void;
  /** Whether the write belongs at the end. If it is not given, the flags of `open` decide. */
  readonly append?: boolean;
  /** Called if an append went elsewhere than the kernel thinks, whose pages are then wrong. */
  readonly onMisplaced?: () => void;
  /** Asked for only if the write must wait. Aborting it ends the wait, and nothing is written. */
  readonly signal?: () => AbortSignal;
}

/** An open regular file. */
export class FileHandle {
  /** Whether opening it changed the access time that `stat` shows. */
  movedAccessTime = false;
  readonly writable: boolean;
  #appends: boolean;
  readonly #use: ReturnType<FileSystem['openFiles']['open']>;
  readonly #letGo: (() => void) | undefined;
  readonly #trail = new Trail();
  #sequence = { start: 0, end: 0, prefetched: 0 };

  constructor(
    private readonly fs: FileSystem,
    readonly node: TreeNode,
    /** Those of open(2). */
    flags: number,
    private readonly onRead: () => unknown,
  ) {
    this.writable = (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
    this.#appends = this.writable && (flags & constants.O_APPEND) !== 0;
    this.#use = fs.openFiles.open(node.tree, node.ino, this.writable);
    this.#use.appenders += Number(this.#appends);
    this.#letGo = node.tree.kind === 'past' ? fs.timeline.hold(node.tree.timeUs) : undefined;
  }

  /** Whether any other handle is open on the same file. */
  get shared(): boolean {
    return this.#use.handles > 1;
  }

  /** Whether reading is likely to wait for the archive. */
  get cold(): boolean {
    return seemsCold(this.fs.hsm, this.node.tree.view, this.#inode());
  }

  /**
   * Fills as much of `into` as the file has. If it returns a promise, `into` is in use until that settles. `signal` is
   * asked for only then, and aborting it withdraws the recall. With an `origin`, the rules for recalls apply.
   */
  read(offset: number, into: Buffer, signal?: () => AbortSignal, origin?: Origin): number | Promise<number> {
    const { tree, ino } = this.node;
    this.#settle();
    this.onRead();
    this.#prefetch(offset, into.length);
    const reader = origin && new Reader(this.fs, this.node, origin, offset + into.length, this.#trail);
    let result: number | Promise<number>;
    try {
      result = readFile(this.fs.hsm, tree.view, ino, offset, into, signal, reader);
    } catch (error) {
      if (reader?.bar === 'refused' && origin?.kind !== 'ahead') this.#logRefusal(reader);
      // The one short read. Many programs would take it for the end of the file, and so would the page cache.
      const isGlance = reader?.bar === 'head only' && origin?.kind === 'process' && this.#sequence.start === 0;
      const length = isGlance ? bytesAtHand(this.fs.hsm, tree.view, ino, offset, into.length) : 0;
      if (length === 0 || length === into.length) throw error;
      return readFile(this.fs.hsm, tree.view, ino, offset, into.subarray(0, length), signal, reader);
    }
    if (typeof result === 'number') return result;
    return result.catch((error: unknown) => {
      signal?.().throwIfAborted();
      const path = display(pathsOf(tree.view, ino)[0] ?? `(inode ${ino})`);
      this.fs.options.log.error({ path, offset, cause: messageOf(error) }, 'cannot read a file');
      throw new Errno('EIO', `${path}: ${messageOf(error)}`);
    });
  }

  /** Has the disk start on a read that must wait its turn. */
  expect(offset: number, length: number): void {
    prefetchFile(this.fs.hsm, this.node.tree.view, this.node.ino, offset, offset + length);
  }

  /** `data` is kept, and must not change afterwards. It returns a promise only if it must wait for room. */
  write(asked: number, data: Buffer, options: WriteOptions): number | Promise<number> {
    const { hsm, writes } = this.fs;
    const editor = this.#editor();
    // O_APPEND can also be set after opening, and only a write shows that.
    if (options.append && !this.#appends) [this.#appends, this.#use.appenders] = [true, this.#use.appenders + 1];
    const offset = this.#use.endMoved && (options.append ?? this.#appends) ? this.#size(editor) : asked;
    checkSize(offset + 1);
    const accepted = offset + data.length > LIMITS.fileBytes ? data.subarray(0, LIMITS.fileBytes - offset) : data;
    // A write that could never fit whole takes a tiny cache past its limit for a moment, rather than fail.
    const needed = Math.min(accepted.length, this.fs.options.limitBytes / 2);
    if (!hsm.cache.admits(writes.sizeBytes + needed)) {
      writes.settle();
      return hsm.cache.waitFor(needed, options.signal?.()).then(() => this.write(asked, data, options));
    }
    this.fs.reservations.admit(this.node, offset, accepted.length);
    this.#beforeChange(editor, options);
    writes.add(editor, this.node.ino, offset, accepted, options.uid);
    if (offset !== asked) options.onMisplaced?.();
    else if (options.append ?? this.#appends) this.#use.endMoved = false;
    return accepted.length;
  }

  allocate(allocation: Allocation, options: WriteOptions): void {
    const editor = this.#editor();
    const { reservations } = this.fs;
    const { start, length, reserve, zero } = allocation;
    const change = (): void => {
      this.#beforeChange(editor, options);
      allocate(editor, this.node.ino, allocation, options.uid);
    };
    if (reserve) return reservations.reserve(this.node, start, start + length, change);
    change();
    if (zero) reservations.release(this.node, start, start + length);
  }

  /** Copies by sharing slices, from any tree and without reading them. Returns how much it copied. */
  copyFrom(source: FileHandle, sourceStart: number, start: number, length: number, options: WriteOptions): number {
    const editor = this.#editor();
    source.#settle();
    this.#beforeChange(editor, options);
    const from = { view: source.node.tree.view, ino: source.node.ino, start: sourceStart };
    return share(editor, from, this.node.ino, start, Math.min(length, SHARE_BYTES), options.uid);
  }

  seek(from: number, wanted: 'data' | 'hole'): number {
    this.#settle();
    return seek(this.node.tree.view, this.#inode(), from, wanted);
  }

  /** Notes that the file has a change for its next version. */
  markChanged(uid: number): void {
    this.#use.changedBy = uid;
  }

  /** The caller then syncs the journal. */
  makeVersion(): void {
    const { changedBy } = this.#use;
    const { tree, ino } = this.node;
    if (changedBy === undefined || tree.kind !== 'present' || !tree.editor || this.fs.hsm.journal.readOnly) return;
    this.#use.changedBy = undefined;
    const timeUs = tree.editor.begin();
    const { nlink, bornUs } = this.#inode();
    if (nlink === 0) return;
    tree.editor.commit([versionOp(ino, bornUs)], changedBy, timeUs);
    this.fs.emit('version', ino);
  }

  close(): void {
    try {
      if (this.writable || !this.shared) this.makeVersion();
    } finally {
      this.#use.appenders -= Number(this.#appends);
      this.fs.openFiles.close(this.node.tree, this.node.ino, this.writable);
      this.fs.reservations.noteClosed(this.node);
      this.#letGo?.();
    }
  }

  #logRefusal(reader: Reader): void {
    const { clock, log } = this.fs.options;
    const { uid, pid, program } = reader;
    const reads = this.fs.openFiles.refusals.note(uid, program, clock.monotonicUs());
    if (reads === undefined) return;
    const path = display(reader.fileIn() ?? `(inode ${this.node.ino})`);
    log.warn({ uid, program, process: pid, path, reads }, 'refused to recall a file, as [recalls] in varve.toml says');
  }

  #inode(): Inode {
    return requireInode(this.node.tree.view, this.node.ino);
  }

  #size(editor: Editor): number {
    return this.fs.writes.overlay(editor, this.#inode()).size;
  }

  #editor(): Editor {
    const { tree } = this.node;
    if (tree.kind === 'transaction') tree.use();
    return this.fs.editorOf(tree);
  }

  #settle(): void {
    const { tree, ino } = this.node;
    if (tree.kind === 'transaction') tree.use();
    if ('editor' in tree && this.fs.writes.holds(tree.editor, ino)) this.fs.writes.settle();
  }

  #beforeChange(editor: Editor, { uid, dropSetId, caller, onModeChange }: WriteOptions): void {
    const inode = this.#inode();
    if (dropSetId && withoutSetId(inode.mode, inode.gid, caller) !== inode.mode) {
      setAttributes(editor, inode.ino, { dropSetId, caller }, uid, []);
      onModeChange?.();
    }
    if (hasCapabilities(editor.view, inode)) {
      setXattr(editor, inode.ino, { name: CAPABILITY_ATTRIBUTE, value: null }, uid, []);
    }
    this.markChanged(uid);
  }

  #prefetch(offset: number, length: number): void {
    if (offset !== this.#sequence.end) this.#sequence = { start: offset, end: offset, prefetched: offset };
    const sequence = this.#sequence;
    sequence.end += length;
    const run = sequence.end - sequence.start;
    const until = Math.ceil((sequence.end + Math.min(PREFETCH_BYTES, 2 * run)) / WINDOW_BYTES) * WINDOW_BYTES;
    if (run < SEQUENTIAL_BYTES || until <= sequence.prefetched) return;
    prefetchFile(this.fs.hsm, this.node.tree.view, this.node.ino, Math.max(offset, sequence.prefetched), until);
    sequence.prefetched = until;
  }
}
