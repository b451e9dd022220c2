// Carries what only an old or cloned store has into the store that was rebuilt to replace it.
import { isDeepStrictEqual } from 'node:util';
import { must } from '../../base/assert.js';
import { codeOf } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import type { Slice } from '../../hsm/index.js';
import type { Extent } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, isRegular, ROOT_INO, S_IFDIR, timespecOf, typeOf, type Inode } from '../inode.js';
import { inodeOp, mapOp, noteOp, type TreeOp } from '../ops.js';
import { FOREVER } from '../tables/schema.js';
import { extentsOf, viewAt, walk, type View, type Visit } from '../view.js';

export interface Kept {
  /** The directory in the root that holds them, if there are any. */
  readonly directory: Bytes | undefined;
  /** What the old store had changed, apart from directories. */
  readonly files: readonly Bytes[];
  /** Those of them that have data which neither store can read. Holes stand in its place. */
  readonly damaged: readonly Bytes[];
}

const SLICES_PER_STEP = 1024;
const EXTENTS_PER_RECORD = 1024;

/** After they part, two stores give the same ids to different slices. */
function isSame(a: Slice | undefined, b: Slice | undefined): boolean {
  return a !== undefined && a.bornUs === b?.bornUs && a.length === b.length && a.crc === b.crc;
}

/**
 * A copy may hold records that the store it was taken from archived only later. Each store's records form one line, so
 * a version that both have shows that they have all before it in common.
 */
function lastCommonUs(old: FileSystem, next: FileSystem, partedUs: number): number {
  const sql = 'SELECT time, ino, dir FROM changes WHERE time > ?';
  let commonUs = partedUs;
  for (const [timeUs, ...inos] of old.tables.catalog.tuples<[number, number, number]>(sql, partedUs)) {
    for (const ino of inos) {
      const mine = old.tables.inodes.at(ino, timeUs);
      if (mine && mine.bornUs > commonUs && isDeepStrictEqual(mine, next.tables.inodes.at(ino, timeUs)))
        commonUs = mine.bornUs;
    }
  }
  return commonUs;
}

/** Whether the new store has purged something that the old one still holds. */
export function hasPurgedSince(old: FileSystem, next: FileSystem): boolean {
  const { purgedUs } = next.tables.counters;
  return purgedUs > 0 && purgedUs !== old.tables.counters.purgedUs;
}

/** What the old store's present has that the new store never had, each directory before what is in it. */
export function* ownChanges(old: FileSystem, next: FileSystem): Generator<Visit> {
  const view = viewAt(old.tables, FOREVER);
  const forkUs = next.hsm.lineage.forkUs(old.hsm.lineage);
  const forgotUs = Math.max(next.tables.counters.purgedUs, next.tables.counters.thinnedUs);
  const partedUs = forgotUs > forkUs ? lastCommonUs(old, next, forkUs) : forkUs;
  for (const visit of walk(view, must(view.inode(ROOT_INO), 'the present has a root'), '')) {
    const { inode, dir } = visit;
    const theirs = next.tables.inodes.at(inode.ino, inode.bornUs);
    // Where the new store has its history, that tells better than any time what it never had. But a purge, or retention
    // by path, leaves gaps in it after the horizon too.
    const wholeFromUs = Math.max(next.timeline.horizonUs, theirs ? 0 : forgotUs);
    const sharedUs = isDirectory(inode) ? partedUs : Math.min(partedUs, wholeFromUs);
    if (!dir || inode.bornUs <= sharedUs || theirs?.bornUs === inode.bornUs) continue;
    // A directory that both have changes with each name in it, and holds nothing else.
    if (!isDirectory(inode) || !old.tables.inodes.at(inode.ino, partedUs)) yield visit;
  }
}

function isReadable({ hsm }: FileSystem, slice: Slice): boolean {
  return slice.disk !== undefined || hsm.data.isBackedUp(slice);
}

async function read({ hsm }: FileSystem, slice: number, skip: number, length: number): Promise<Buffer | undefined> {
  const bytes = Buffer.allocUnsafeSlow(length);
  try {
    return (await hsm.data.read(slice, skip, bytes)) ? bytes : undefined;
  } catch (error) {
    if (codeOf(error) !== 'EIO') throw error;
    return undefined;
  }
}

/** What the old cache held fits in the new one, so only what comes from the archive may have to wait for room. */
async function makeRoom({ hsm }: FileSystem, source: Slice | undefined): Promise<void> {
  if (source && !source.disk) await hsm.cache.waitFor(source.length);
  else if (hsm.journal.writer.backlog > 0) await hsm.journal.sync();
}

/** Gives the new store the data that it knows of and cannot read, and that of pinned files, if the old one has it. */
async function carryData(old: FileSystem, next: FileSystem): Promise<void> {
  const sources = [
    [old, 'SELECT slice FROM cached WHERE slice > ? ORDER BY slice LIMIT ?'],
    [next, 'SELECT id FROM slices WHERE segment IS NULL AND id > ? ORDER BY id LIMIT ?'],
  ] as const;
  for (const [{ tables }, sql] of sources) {
    const page = (after: number): number[] => tables.catalog.column(sql, after, SLICES_PER_STEP);
    for (let ids = page(0); ids.length > 0; ids = page(Math.max(...ids))) {
      for (const id of ids) {
        const [mine, theirs] = [old.hsm.data.get(id), next.hsm.data.get(id)];
        if (!mine || !theirs || theirs.disk || !isSame(mine, theirs) || !isReadable(old, mine)) continue;
        if (isReadable(next, theirs) && !next.advisor.isPinned(id)) continue;
        await makeRoom(next, mine);
        const bytes = await read(old, id, 0, mine.length);
        if (bytes) next.hsm.data.supply(id, bytes);
      }
    }
  }
}

/** The other store may have taken permissions away since, so only the store's owner may enter what is kept. */
function closed(root: Inode): Inode {
  return { ...root, mode: S_IFDIR | 0o700, uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0, xattrs: 0 };
}

class Keeper {
  readonly #view: View;
  /** The copies of the old store's inodes. */
  readonly #copies = new Map<number, number>();

  constructor(
    private readonly old: FileSystem,
    private readonly next: FileSystem,
    private readonly name: Bytes,
  ) {
    this.#view = viewAt(old.tables, FOREVER);
  }

  get used(): boolean {
    return this.#copies.size > 0;
  }

  /** False if some of its data cannot be read. */
  async keep({ inode, dir, name }: Visit): Promise<boolean> {
    const parent = this.#directory(dir);
    const linked = this.#copies.get(inode.ino);
    const ino = linked ?? this.#copy(inode);
    const whole = linked !== undefined || !isRegular(inode) || (await this.#copyData(inode, ino));
    this.#link(parent, name, ino);
    return whole;
  }

  /** The directories on the way keep their owners and permissions. */
  #directory(source: number): number {
    const missing: { ino: number; name: Bytes }[] = [];
    let parent = ROOT_INO;
    for (let ino = source; ;) {
      const known = this.#copies.get(ino);
      const [link] = ino === ROOT_INO ? [] : this.#view.links(ino);
      if (known === undefined) missing.push({ ino, name: link?.name ?? this.name });
      else parent = known;
      if (known !== undefined || !link) break;
      ino = link.dir;
    }
    for (const { ino, name } of missing.reverse()) {
      const directory = must(this.#view.inode(ino), 'a directory above a file exists');
      const copy = this.#copy(ino === ROOT_INO ? closed(directory) : directory);
      this.#link(parent, name, copy);
      parent = copy;
    }
    return parent;
  }

  #copy(source: Inode): number {
    const ino = this.next.newIno();
    this.#copies.set(source.ino, ino);
    const names = source.xattrs > 0 ? this.#view.xattrNames(source.ino) : [];
    this.next.hsm.journal.commit([
      inodeOp({ ...source, ino, nlink: isDirectory(source) ? 2 : 0, dataBytes: 0 }),
      ...names.map((name): TreeOp => [
        'xattr',
        ino,
        name,
        must(this.#view.xattr(source.ino, name), 'an attribute that is listed has a value'),
      ]),
    ]);
    return ino;
  }

  #link(dir: number, name: Bytes, ino: number): void {
    const { tables, hsm, timeline } = this.next;
    const inode = must(tables.inodes.latest(ino), 'the copy has been made');
    const parent = must(tables.inodes.latest(dir), 'a directory is made before what is in it');
    const timeUs = hsm.journal.settle();
    const now = timespecOf(timeline.wallUs(timeUs));
    const times = dir === ROOT_INO ? { mtime: now, ctime: now } : {};
    const ops: TreeOp[] = [
      ['link', dir, name, ino, typeOf(inode)],
      noteOp('created', ino, { dir, name }),
      inodeOp({ ...inode, nlink: inode.nlink + Number(!isDirectory(inode)), ctime: now }),
      inodeOp({ ...parent, nlink: parent.nlink + Number(isDirectory(inode)), ...times }),
    ];
    hsm.journal.commit(ops, inode.uid, timeUs);
  }

  async #copyData(source: Inode, ino: number): Promise<boolean> {
    const { hsm, tables } = this.next;
    const shared: Extent[] = [];
    const mapping = (extents: readonly Extent[]): TreeOp[] => {
      const inode = must(tables.inodes.latest(ino), 'the copy has been made');
      const dataBytes = extents.reduce((sum, { length }) => sum + length, inode.dataBytes);
      return [mapOp(ino, extents), inodeOp({ ...inode, dataBytes })];
    };
    let whole = true;
    for (const extent of extentsOf(this.#view, source)) {
      const mine = this.old.hsm.data.get(extent.slice);
      const theirs = hsm.data.get(extent.slice);
      if (theirs && isSame(mine, theirs) && isReadable(this.next, theirs)) {
        if (shared.push(extent) === EXTENTS_PER_RECORD) hsm.journal.commit(mapping(shared.splice(0)));
        continue;
      }
      await makeRoom(this.next, mine);
      const bytes = await read(this.old, extent.slice, extent.skip, extent.length);
      whole &&= bytes !== undefined;
      for (let at = 0; bytes && at < bytes.length; at += hsm.data.maxSliceBytes) {
        const part = bytes.subarray(at, at + hsm.data.maxSliceBytes);
        const placed = (slice: number): Extent => ({ start: extent.start + at, length: part.length, slice, skip: 0 });
        hsm.data.write([part], (slice) => mapping([placed(slice)]), source.uid, hsm.journal.settle());
      }
    }
    if (shared.length > 0) hsm.journal.commit(mapping(shared));
    return whole;
  }
}

/**
 * `next` was rebuilt from the archive and opened for writing. The old store's own changes go into a new directory in
 * its root, under their old paths, so that neither side's version of a file is lost.
 */
export async function keepChanges(old: FileSystem, next: FileSystem): Promise<Kept> {
  const { timeline, present } = next;
  const base = `kept-${timeline.name(timeline.now()).replace(/:|\.\d+/g, '')}`;
  let name = base;
  for (let count = 2; present.view.lookup(ROOT_INO, name); count++) name = `${base}-${count}`;

  // Until a bucket has been listed, the copies on its missing cartridges count as readable.
  await Promise.all([old, next].map(({ hsm }) => hsm.libraries.survey()));
  await carryData(old, next);
  const keeper = new Keeper(old, next, name);
  const [files, damaged]: [Bytes[], Bytes[]] = [[], []];
  for (const visit of ownChanges(old, next)) {
    if (!(await keeper.keep(visit))) damaged.push(visit.path);
    if (!isDirectory(visit.inode)) files.push(visit.path);
    await next.options.clock.breathe();
  }
  await next.hsm.journal.commitCatalog();
  return { directory: keeper.used ? name : undefined, files, damaged };
}
