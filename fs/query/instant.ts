// What a query can learn of a file at one instant.
import { LRUCache } from 'lru-cache';
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { joinPath, type Bytes } from '../../base/text/names.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { readCopies, readSlice, type Copy } from '../../hsm/index.js';
import { Access, type Rights } from '../access/rights.js';
import { Allowance, scopeOf } from '../access/scope.js';
import type { FileSystem } from '../file-system.js';
import { READ } from '../history/access.js';
import { isRegular, microsecondsOf, ROOT_INO, shownReadUs, type Inode } from '../inode.js';
import { getXattr } from '../posix/attributes.js';
import { FOREVER } from '../tables/schema.js';
import { Tables } from '../tables/tables.js';
import { stateOf, type FileState, type Locations } from '../tiering/state.js';
import { directoryPath, viewAt, type View } from '../view.js';

const CACHED_ROWS = 64;

/** The tree at one time and the places of its bytes, as a query sees them. */
export class Instant {
  readonly view: View;
  /** Set for an ordinary user's query. */
  readonly rights: Rights | undefined;
  readonly allowance: Allowance | undefined;
  readonly #directories = new LRUCache<number, Bytes>({
    maxSize: 2 ** 22,
    sizeCalculation: (path) => path.length + 64,
  });

  private constructor(
    readonly fs: FileSystem,
    readonly tables: Tables,
    readonly locations: Locations,
    /** FOREVER for the present. */
    readonly timeUs: number,
    /** The wall time that ages are counted to. */
    readonly nowUs: number,
  ) {
    this.view = viewAt(tables, timeUs);
    const user = scopeOf(fs)?.user;
    this.rights = user && new Access(tables, user).at(timeUs);
    this.allowance = user && new Allowance();
  }

  /** On a snapshot of the catalog, so it stands still while the mount goes on. It must be closed. */
  static async open(fs: FileSystem, atUs?: number): Promise<Instant> {
    const { journal, libraries } = fs.hsm;
    const timeUs = atUs ?? (fs.options.replica ? fs.timeline.now() : FOREVER);
    if (atUs !== undefined && !fs.timeline.exists(atUs)) throw new Failure('That instant has just been pruned.');
    const letGo = timeUs === FOREVER ? undefined : fs.timeline.hold(timeUs);
    try {
      fs.accessTimes.save();
      if (!journal.failed) await journal.commitCatalog();
      const catalog = Catalog.snapshot(fs.tables.catalog.path);
      const copies = new LRUCache<number, Copy[]>({
        max: CACHED_ROWS,
        memoMethod: (id) => readCopies(catalog, id).filter(({ good, label }) => good && !libraries.isMissing(label)),
      });
      const locations: Locations = { slice: (id) => readSlice(catalog, id), goodCopies: (id) => copies.memo(id) };
      return new Instant(
        fs,
        new Tables(catalog, CACHED_ROWS),
        locations,
        timeUs,
        fs.timeline.wallUs(atUs ?? journal.stamp()),
      );
    } finally {
      letGo?.();
    }
  }

  /** The present on the daemon's own connection, for testing a few files before anything else can run. */
  static live(fs: FileSystem): Instant {
    const nowUs = fs.timeline.wallUs(fs.hsm.journal.settle());
    return new Instant(fs, fs.tables, fs.locations, fs.options.replica ? fs.timeline.now() : FOREVER, nowUs);
  }

  get #isLive(): boolean {
    return this.tables === this.fs.tables;
  }

  /** The inode under each of its names. */
  subjects(ino: number): Subject[] {
    const inode = this.view.inode(ino);
    if (!inode || inode.nlink === 0) return [];
    return this.view.links(ino).flatMap(({ dir, name }) => {
      const parent = this.#pathOf(dir);
      return parent === undefined ? [] : this.subjectAt(inode, joinPath(parent, name), name);
    });
  }

  /** A user is told only of the last read that `stat` shows, which may be earlier than the true one. */
  subjectAt(inode: Inode, path: Bytes, name = path.slice(path.lastIndexOf('/') + 1)): Subject {
    const lastReadUs = (): number =>
      this.rights ? shownReadUs(inode) : (this.#isLive && this.fs.accessTimes.unsaved(inode.ino)) || inode.readUs;
    return new Subject(
      this,
      inode,
      name,
      path,
      (this.timeUs === FOREVER && lastReadUs()) || microsecondsOf(inode.atime),
    );
  }

  /** Lets the mount's requests be served. */
  async breathe(signal: AbortSignal | undefined): Promise<void> {
    await this.fs.options.clock.breathe();
    signal?.throwIfAborted();
  }

  close(): void {
    if (!this.#isLive) this.tables.catalog.close();
  }

  #pathOf(dir: number): Bytes | undefined {
    if (dir === ROOT_INO) return '';
    const path = this.#directories.get(dir) ?? directoryPath(this.view, dir);
    this.#directories.set(dir, path);
    return path;
  }
}

/** What a condition is tested on: an inode under one of its names. */
export class Subject {
  #state: FileState | undefined;

  constructor(
    readonly instant: Instant,
    readonly inode: Inode,
    readonly name: Bytes,
    readonly path: Bytes,
    /** The access time that `stat` shows. */
    readonly accessUs: number,
  ) {}

  get #isReadable(): boolean {
    return this.instant.rights?.may(this.inode, READ) ?? true;
  }

  /** Only a regular file has one. As on the mount, a user needs the right to read the file in order to learn it. */
  get state(): FileState | undefined {
    if (!this.#state && isRegular(this.inode) && this.#isReadable) {
      this.#state = stateOf(this.instant.locations, this.instant.view, this.inode);
    }
    return this.#state;
  }

  /** For a caller that knows this to be a regular file. */
  get fileState(): FileState {
    return must(this.state, 'only a regular file is asked for its state');
  }

  get pinned(): boolean {
    const { catalog } = this.instant.tables;
    return catalog.value('SELECT 1 FROM pins WHERE ino = ?', this.inode.ino) !== undefined && this.#isReadable;
  }

  attribute(name: Bytes): Buffer | undefined {
    const value = getXattr(this.instant.view, this.inode, name);
    return value && (this.instant.rights?.mayReadAttribute(this.inode, name) ?? true) ? value : undefined;
  }
}
