// Compares a rebuilt tree with the store's own, while the store goes on changing and pruning.
import { isDeepStrictEqual } from 'node:util';
import { WINDOW_BYTES, type Extent } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, isRegular, ROOT_INO, type Inode } from '../inode.js';
import { display, joinPath, type Bytes } from '../../base/text/names.js';
import { entriesOf, viewAt, walk, type View } from '../view.js';
import type { Findings } from './findings.js';

/** The names and pieces of maps that are looked at before others are served. */
const STEPS_PER_BREATH = 64;
const EXTENTS_PER_STEP = 4;

function withSums({ hsm }: FileSystem, extents: readonly Extent[]): unknown {
  return extents.map(({ start, length, slice, skip }) => [start, length, slice, skip, hsm.data.get(slice)?.crc]);
}

export class Comparison {
  readonly #own: View;
  readonly #rebuilt: View;
  #steps = 0;

  constructor(
    private readonly store: FileSystem,
    private readonly copy: FileSystem,
    private readonly atUs: number,
    private readonly findings: Findings,
    private readonly signal: AbortSignal | undefined,
  ) {
    const viewOf = ({ tables }: FileSystem): View => viewAt(tables, () => Math.max(atUs, tables.counters.horizonUs));
    [this.#own, this.#rebuilt] = [viewOf(store), viewOf(copy)];
  }

  /** Returns how many regular files the rebuilt tree has. */
  async run(): Promise<number> {
    const root = this.#rebuilt.inode(ROOT_INO);
    if (!root) this.findings.add('The rebuilt tree has no root directory.');
    let files = 0;
    for (const { path, inode, dir, name } of root ? walk(this.#rebuilt, root, '') : []) {
      if (isRegular(inode)) files++;
      if (this.#isForgotten(inode)) await this.#breathe();
      else if (dir !== 0 && !this.#own.lookup(dir, name))
        this.#report(dir, path, 'is in the archive, but not in the store');
      else await this.#inode(path, inode);
      if (this.#isWinded()) await this.#breathe();
    }
    return files;
  }

  async #inode(path: Bytes, inode: Inode): Promise<void> {
    const { ino } = inode;
    const differ = (read: (view: View) => unknown): boolean => !isDeepStrictEqual(read(this.#own), read(this.#rebuilt));
    const xattrsOf = (view: View): unknown => view.xattrNames(ino).map((name) => [name, view.xattr(ino, name)]);
    // Reads are not part of a version, and only a rebuild can learn when release 0.1.0 made a file.
    const ignored = { readUs: 0, shownUs: 0, createdUs: 0 };
    if (differ((view) => ({ ...view.inode(ino), ...ignored })) || (inode.xattrs > 0 && differ(xattrsOf))) {
      this.#report(ino, path, 'has other attributes in the archive');
    }
    if (isDirectory(inode)) await this.#names(path, ino);
    else if (inode.dataBytes > 0) await this.#contents(path, inode);
  }

  async #names(path: Bytes, dir: number): Promise<void> {
    for (const { name, ino } of entriesOf(this.#own, dir)) {
      const isThere = this.#rebuilt.lookup(dir, name)?.ino === ino;
      if (!isThere) this.#report(dir, joinPath(path, name), 'is missing from the archive');
      else if (!this.#rebuilt.inode(ino)) this.#report(ino, joinPath(path, name), 'is only a name in the archive');
      if (this.#isWinded()) await this.#breathe();
    }
  }

  /** Slices never change, so equal maps of slices with equal checksums are equal contents. */
  async #contents(path: Bytes, inode: Inode): Promise<void> {
    const { ino, size } = inode;
    const next = (from: number): number =>
      Math.min(this.#own.nextWindow(ino, from) ?? Infinity, this.#rebuilt.nextWindow(ino, from) ?? Infinity);
    for (let window = next(0); window * WINDOW_BYTES < size; window = next(window + 1)) {
      const [own, rebuilt] = [this.#own.window(ino, window), this.#rebuilt.window(ino, window)];
      for (let at = 0; at === 0 || at < Math.max(own.length, rebuilt.length); at += EXTENTS_PER_STEP) {
        const [ours, theirs] = [own.slice(at, at + EXTENTS_PER_STEP), rebuilt.slice(at, at + EXTENTS_PER_STEP)];
        if (!isDeepStrictEqual(withSums(this.store, ours), withSums(this.copy, theirs))) {
          // The store may have forgotten a slice since its map was read.
          return this.#isForgotten(inode) ? undefined : this.#report(ino, path, 'has other contents in the archive');
        }
        if (theirs.some(({ slice }) => this.#isAbsent(slice))) {
          return this.findings.add(`${display(path)} has data that never reached the archive.`);
        }
        if (this.#isWinded()) await this.#breathe();
      }
    }
  }

  /** Whether a purge, or retention by path, may have taken this version since the archive last heard from the store. */
  #isForgotten({ ino, bornUs }: Inode): boolean {
    const { purgedUs, thinnedUs } = this.store.tables.counters;
    const heardUs = this.copy.hsm.journal.lastRecordUs;
    return purgedUs > heardUs || (thinnedUs > heardUs && this.#own.inode(ino)?.bornUs !== bornUs);
  }

  #isAbsent(id: number): boolean {
    const slice = this.copy.hsm.data.get(id);
    return !slice || (slice.segment === undefined && slice.bornUs <= this.atUs);
  }

  /** A side that has pruned the instant shows a later one, in which whatever has changed since differs by right. */
  #report(ino: number, path: Bytes, difference: string): void {
    const hasMovedOn = ({ tables }: FileSystem, view: View): boolean =>
      tables.counters.horizonUs > this.atUs && (view.inode(ino)?.bornUs ?? Infinity) > this.atUs;
    if (hasMovedOn(this.store, this.#own) || hasMovedOn(this.copy, this.#rebuilt)) return;
    this.findings.add(`${display(path) || 'The root directory'} ${difference}.`);
  }

  #isWinded(): boolean {
    return ++this.#steps % STEPS_PER_BREATH === 0;
  }

  async #breathe(): Promise<void> {
    await this.copy.options.clock.breathe();
    this.signal?.throwIfAborted();
  }
}
