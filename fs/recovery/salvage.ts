// Records that follow a hole cannot be applied. The files that they speak of are put in a directory of their own.
import { ownGid, ownUid } from '../../base/own-ids.js';
import type { Bytes } from '../../base/text/names.js';
import type { Directory } from '../../devices/disk/directory.js';
import {
  hsmShapes,
  opsNamed,
  readOp,
  type LogRecord,
  type Op,
  type Repair,
  type Whereabouts,
} from '../../hsm/index.js';
import { byWindow, fromExtentFields, lengthOf, paint, within, type Extent } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { fromFields, isDirectory, newInode, ROOT_INO, S_IFDIR, S_IFREG, typeOf, type Inode } from '../inode.js';
import { inodeOp, mapOp, noteOp, treeShapes, type TreeOp } from '../ops.js';
import type { Link } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import { extentsOf, viewAt, type View } from '../view.js';

const EXTENTS_PER_RECORD = 1024;
const MOST_RENAMED_BYTES = 200;

export interface Salvaged {
  /** In the root. Undefined if there was nothing to put in it. */
  readonly directory: Bytes | undefined;
  readonly files: number;
  /** Those that are known to lack some of their data. */
  readonly incomplete: readonly Bytes[];
  /** Pieces of data whose files are not known. */
  readonly pieces: number;
}

/** The latest that some records say of each inode, over the tree as it was before them. */
export class Traces {
  readonly inodes = new Map<number, Inode>();
  /** The slices that the records made. */
  readonly slices = new Map<number, { length: number; crc: number }>();
  readonly #links = new Map<number, Link>();
  readonly #changes = new Map<number, Extent[]>();
  readonly #xattrs = new Map<number, Map<Bytes, Buffer | null>>();

  constructor(private readonly before: View) {}

  add([timeUs, , ops]: LogRecord): void {
    for (const { id, length, crc } of opsNamed(hsmShapes, 'slice', ops)) this.slices.set(id, { length, crc });
    for (const stored of ops) {
      const op = readOp(treeShapes, stored);
      if (op?.is === 'link') {
        this.#links.set(op.ino, { dir: op.dir, name: op.name });
      } else if (op?.is === 'inode') {
        this.inodes.set(op.ino, fromFields(op.fields, timeUs));
      } else if (op?.is === 'map') {
        const changes = this.#changes.get(op.ino) ?? [];
        for (const fields of op.changes) changes.push(fromExtentFields(fields));
        this.#changes.set(op.ino, changes);
      } else if (op?.is === 'xattr') {
        this.#xattrs.set(op.ino, (this.#xattrs.get(op.ino) ?? new Map<Bytes, Buffer | null>()).set(op.name, op.value));
      }
    }
  }

  /** A name that was given in the hole is not known, so the inode's number stands for it. */
  path(start: number): Bytes[] {
    const names: Bytes[] = [];
    const seen = new Set<number>();
    for (let ino = start; ino !== ROOT_INO;) {
      const link = seen.has(ino) ? undefined : (this.#links.get(ino) ?? this.before.links(ino)[0]);
      names.unshift(link?.name ?? `inode-${ino}`);
      seen.add(ino);
      ino = link?.dir ?? ROOT_INO;
    }
    return names;
  }

  extents({ ino, size }: Inode): Extent[] {
    const old = this.before.inode(ino);
    const all = [...(old ? extentsOf(this.before, old) : []), ...(this.#changes.get(ino) ?? [])];
    return [...byWindow(all).values()].flatMap((changes) => within(paint([], changes), 0, size));
  }

  xattrs(ino: number): [Bytes, Buffer][] {
    const old = this.before.xattrNames(ino).map((name) => [name, this.before.xattr(ino, name)] as const);
    const all = new Map([...old, ...(this.#xattrs.get(ino) ?? [])]);
    return [...all].flatMap(([name, value]) => (value ? [[name, value] as [Bytes, Buffer]] : []));
  }
}

export interface Wreck {
  readonly repair: Repair;
  readonly traces: Traces;
  /** The old cache, and the slices in it that the new catalog does not know. */
  readonly cache: Directory;
  readonly strays: ReadonlyMap<number, Whereabouts>;
  /** The new catalog's slices up to this time are the store's own too. */
  readonly partedUs: number;
  /** No record may be earlier than one that the store has made. */
  readonly endUs: number;
  /** Strays from this id on were written in the hole. */
  readonly firstUnknownSlice: number;
}

class Salvager {
  readonly #view: View;
  readonly #directories = new Map<Bytes, number>();
  /** The new id of each stray that has been copied. */
  readonly #copies = new Map<number, number>();

  constructor(
    private readonly fs: FileSystem,
    private readonly wreck: Wreck,
  ) {
    this.#view = viewAt(fs.tables, FOREVER);
  }

  async run(): Promise<Salvaged> {
    const { traces, strays, firstUnknownSlice } = this.wreck;
    const { timeline, hsm } = this.fs;
    if (!this.#view.inode(ROOT_INO)) this.#commit([inodeOp(this.#blank(ROOT_INO, S_IFDIR | 0o755))]);
    const top = this.#freeName(ROOT_INO, `salvaged-${timeline.name(hsm.journal.stamp()).replace(/:|\.\d+/g, '')}`);

    const files = [...traces.inodes.values()].filter((inode) => !isDirectory(inode) && inode.nlink > 0);
    const incomplete: Bytes[] = [];
    for (const inode of files) {
      const path = [top, ...traces.path(inode.ino)];
      const dataBytes = await this.#make(path, inode, traces.extents(inode), traces.xattrs(inode.ino));
      if (dataBytes < inode.dataBytes) incomplete.push(path.join('/'));
    }
    const pieces = [...strays.values()].filter(
      ({ slice }) => slice >= firstUnknownSlice && !traces.slices.has(slice) && !this.#copies.has(slice),
    );
    for (const { slice, length } of pieces) {
      const inode = { ...this.#blank(0, S_IFREG | 0o600), size: length };
      await this.#make([top, 'unnamed', String(slice).padStart(12, '0')], inode, [
        { start: 0, length, slice, skip: 0 },
      ]);
    }
    const directory = this.#directories.size > 0 ? top : undefined;
    return { directory, files: files.length, incomplete, pieces: pieces.length };
  }

  /** Returns how much of the data was found. */
  async #make(path: Bytes[], like: Inode, extents: readonly Extent[], xattrs: [Bytes, Buffer][] = []): Promise<number> {
    const { journal } = this.fs.hsm;
    const dir = this.#directory(path.slice(0, -1));
    let inode = { ...like, ino: this.fs.newIno(), nlink: 1, dataBytes: 0, xattrs: xattrs.length };
    const { ino } = inode;
    this.#commit([
      ...this.#linking(dir, path.at(-1) ?? '', inode),
      ...xattrs.map(([name, value]): TreeOp => ['xattr', ino, name, value]),
    ]);
    for (let at = 0; at < extents.length; at += EXTENTS_PER_RECORD) {
      const found: Extent[] = [];
      for (const extent of extents.slice(at, at + EXTENTS_PER_RECORD)) {
        const slice = this.#sliceFor(extent.slice);
        if (slice !== undefined) found.push({ ...extent, slice });
        if (journal.writer.backlog > 0) await journal.sync();
      }
      inode = { ...inode, dataBytes: inode.dataBytes + lengthOf(found) };
      this.#commit([mapOp(ino, found), inodeOp(inode)]);
    }
    await this.fs.options.clock.breathe();
    return inode.dataBytes;
  }

  /** The directories are closed to all but the store's owner, as who could enter the old ones is not known. */
  #directory(path: readonly Bytes[]): number {
    let dir = ROOT_INO;
    for (const [depth, name] of path.entries()) {
      const key = path.slice(0, depth + 1).join('/');
      const known = this.#directories.get(key);
      const ino = known ?? this.fs.newIno();
      if (known === undefined) this.#commit(this.#linking(dir, name, this.#blank(ino, S_IFDIR | 0o700)));
      this.#directories.set(key, (dir = ino));
    }
    return dir;
  }

  #linking(dir: number, wanted: Bytes, inode: Inode): TreeOp[] {
    const name = this.#freeName(dir, wanted);
    const parent = this.#view.inode(dir);
    return [
      inodeOp(inode),
      ['link', dir, name, inode.ino, typeOf(inode)],
      noteOp('created', inode.ino, { dir, name }),
      ...(parent ? [inodeOp({ ...parent, nlink: parent.nlink + Number(isDirectory(inode)) })] : []),
    ];
  }

  #freeName(dir: number, wanted: Bytes): Bytes {
    let name = wanted;
    for (let count = 2; this.#view.lookup(dir, name); count++) name = `${wanted.slice(0, MOST_RENAMED_BYTES)}-${count}`;
    return name;
  }

  #blank(ino: number, mode: number): Inode {
    const wallUs = this.fs.timeline.wallUs(this.fs.hsm.journal.stamp());
    return newInode(ino, mode, ownUid(), ownGid(), wallUs);
  }

  /** The new catalog's id for one of the store's slices. A stray is copied, so that the log names it by that id. */
  #sliceFor(id: number): number | undefined {
    const { data } = this.fs.hsm;
    const { strays, cache, partedUs, traces, repair } = this.wreck;
    const [place, known, own] = [strays.get(id), data.get(id), traces.slices.get(id)];
    // After they part, two stores give the same ids to different slices.
    if (known && (known.bornUs <= partedUs || (known.length === own?.length && known.crc === own.crc))) return id;
    if (!place) return undefined;
    if (this.#copies.has(id)) return this.#copies.get(id);

    const copy = repair.copyStray(cache, place, this.#nextUs());
    if (copy !== undefined) this.#copies.set(id, copy);
    return copy;
  }

  #commit(ops: readonly Op[]): void {
    this.wreck.repair.apply([this.#nextUs(), 0, ops]);
  }

  #nextUs(): number {
    return Math.max(this.fs.hsm.journal.stamp(), this.wreck.endUs + 1);
  }
}

export function salvage(fs: FileSystem, wreck: Wreck): Promise<Salvaged> {
  return new Salvager(fs, wreck).run();
}
