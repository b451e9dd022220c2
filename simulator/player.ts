// Plays a trace's accesses on a file system.
import { constants } from 'node:fs';
import { lastOf } from '../base/assert.js';
import { UsageError } from '../base/errors.js';
import { display, splitPath, type Bytes } from '../base/text/names.js';
import type { FileSystem } from '../fs/file-system.js';
import { isDirectory, isRegular, S_IFDIR, type Inode } from '../fs/inode.js';
import { treeNode, type Found, type Node } from '../fs/node.js';
import { Vfs } from '../fs/vfs.js';
import { extentsOf, resolvePath, walk } from '../fs/view.js';
import type { Access } from './trace.js';

const CALLER = { uid: 0, gid: 0, pid: process.pid };
const CALL_BYTES = 2 ** 17;

/**
 * Makes the calls that a trace's programs would. A file has its true size, so that rules see it, but only its first
 * part, to scale, holds data: the rest is a hole.
 */
export class Player {
  readonly tally = { filesRead: 0, hits: 0 };
  readonly #vfs: Vfs;
  readonly #zeros: Buffer;
  readonly #scratch: Buffer;

  constructor(
    private readonly fs: FileSystem,
    private readonly scale: number,
  ) {
    this.#vfs = new Vfs(fs, false);
    this.#zeros = Buffer.alloc(Math.min(CALL_BYTES, fs.hsm.data.maxSliceBytes));
    this.#scratch = Buffer.alloc(this.#zeros.length);
  }

  /** Without an offset it replaces the file. */
  async write({ path, size = 0, offset }: Pick<Access, 'path' | 'size' | 'offset'>): Promise<void> {
    const { dir, name } = this.#place(path);
    const old = this.#child(dir, name);
    if (old && isDirectory(this.#vfs.stat(old))) throw new UsageError(`${display(path)} is a directory.`);
    const flags = constants.O_WRONLY | (offset === undefined ? constants.O_TRUNC : 0);
    const handle = old ? this.#vfs.open(old, flags, CALLER) : this.#vfs.create(dir, name, 0o644, flags, CALLER);
    try {
      for (const [at, length] of this.#calls(offset ?? 0, size)) {
        await handle.write(at, this.#zeros.subarray(0, length), { uid: 0, dropSetId: false });
      }
      const end = (offset ?? 0) + size;
      if (end > this.#vfs.stat(handle.node).size) this.#vfs.setAttributes(handle.node, { size: end }, CALLER);
    } finally {
      handle.close();
    }
  }

  /** A directory's files are read one after another, as tar does. */
  async read({ path, size = Infinity, offset = 0 }: Access): Promise<void> {
    const start = this.#resolve(path);
    for (const inode of this.#filesAt(start)) {
      const [from, most] = isRegular(start) ? [offset, size] : [0, Infinity];
      const handle = this.#vfs.open(treeNode(this.fs.present, inode.ino), constants.O_RDONLY, CALLER);
      let waited = false;
      try {
        for (const [at, length] of this.#calls(from, Math.min(most, inode.size - from))) {
          const reading = handle.read(at, this.#scratch.subarray(0, length));
          if (typeof reading === 'number') continue;
          waited = true;
          await reading;
        }
      } finally {
        handle.close();
      }
      this.tally.filesRead++;
      if (!waited) this.tally.hits++;
    }
  }

  /** As `varve recall`: all at once, in tape order. */
  async recall({ path }: Access): Promise<void> {
    const extents = this.#filesAt(this.#resolve(path)).flatMap((inode) => [...extentsOf(this.fs.present.view, inode)]);
    for (const failure of (await this.fs.hsm.cache.recall(new Set(extents.map(({ slice }) => slice)))).values())
      throw failure;
  }

  delete({ path }: Access): void {
    const visits = [...walk(this.fs.present.view, this.#resolve(path), path)];
    for (const visit of visits.reverse()) {
      const { dir, name } = this.#place(visit.path);
      this.#vfs.remove(dir, name, isDirectory(visit.inode), CALLER);
    }
  }

  *#calls(offset: number, size: number): Generator<[at: number, length: number]> {
    const end = size > 0 ? Math.ceil((offset + size) / this.scale) : 0;
    for (let at = Math.floor(offset / this.scale); at < end; at += this.#zeros.length) {
      yield [at, Math.min(this.#zeros.length, end - at)];
    }
  }

  #resolve(path: Bytes): Inode {
    this.fs.writes.settle();
    const inode = resolvePath(this.fs.present.view, path);
    if (inode) return inode;
    throw new UsageError(
      `${display(path)} does not exist at this time. Write it first, or give its first read a size.`,
    );
  }

  #filesAt(start: Inode): Inode[] {
    return [...walk(this.fs.present.view, start, '')].map(({ inode }) => inode).filter(isRegular);
  }

  #child(dir: Node, name: Bytes): Node | undefined {
    return (this.#vfs.lookup(dir, name, CALLER) as Found | undefined)?.node;
  }

  /** Makes the directories that are missing. */
  #place(path: Bytes): { dir: Node; name: Bytes } {
    const names = splitPath(path);
    let dir: Node = this.#vfs.root;
    for (const name of names.slice(0, -1)) {
      dir = this.#child(dir, name) ?? this.#vfs.make(dir, name, { mode: S_IFDIR | 0o755 }, CALLER);
      if (!isDirectory(this.#vfs.stat(dir)))
        throw new UsageError(`${display(name)} is a file, so nothing lies below it.`);
    }
    return { dir, name: lastOf(names) };
  }
}
