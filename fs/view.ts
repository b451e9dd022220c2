// Reads the tree as of one time: lookups, listings, paths and walks.
import { lastOf } from '../base/assert.js';
import { windowOf, WINDOW_BYTES, within, type Extent } from './extents.js';
import { isDirectory, ROOT_INO, type Inode } from './inode.js';
import type { Entry, Link } from './tables/entries.js';
import type { Tables } from './tables/tables.js';
import { joinPath, splitPath, type Bytes } from '../base/text/names.js';

/** The tree as of one time: the present, a past instant, or a transaction. */
export interface View {
  inode(ino: number): Inode | undefined;
  lookup(dir: number, name: Bytes): Entry | undefined;
  /** The first entries after a name, in byte order. */
  list(dir: number, after: Bytes, limit: number): Entry[];
  links(ino: number): Link[];
  window(ino: number, index: number): readonly Extent[];
  /** The first window at or after `from` that may hold data. */
  nextWindow(ino: number, from: number): number | undefined;
  xattr(ino: number, name: Bytes): Buffer | undefined;
  xattrNames(ino: number): Bytes[];
}

/** `time` is asked on each call, so a follower's view can move. `FOREVER` gives the present. */
export function viewAt(tables: Tables, time: number | (() => number)): View {
  const { inodes, entries, windows, xattrs } = tables;
  const timeUs = typeof time === 'number' ? (): number => time : time;
  return {
    inode: (ino) => inodes.at(ino, timeUs()),
    lookup: (dir, name) => entries.lookup(dir, name, timeUs()),
    list: (dir, after, limit) => entries.list(dir, after, limit, timeUs()),
    links: (ino) => entries.links(ino, timeUs()),
    window: (ino, index) => windows.at(ino, index, timeUs()),
    nextWindow: (ino, from) => windows.next(ino, from),
    xattr: (ino, name) => xattrs.get(ino, name, timeUs()),
    xattrNames: (ino) => xattrs.names(ino, timeUs()),
  };
}

/** A file's data in [start, end), in order. Holes cost nothing, however large. */
export function* extentsOf(view: View, inode: Inode, start = 0, end = inode.size): Generator<Extent> {
  const stop = inode.dataBytes === 0 ? 0 : Math.min(end, inode.size);
  let index: number | undefined = windowOf(start);
  while (index !== undefined && index * WINDOW_BYTES < stop) {
    const map = view.window(inode.ino, index);
    yield* within(map, start, stop);
    index = map.length > 0 ? index + 1 : view.nextWindow(inode.ino, index + 1);
  }
}

const PAGE = 1024;

export function* entriesOf(view: View, dir: number): Generator<Entry> {
  for (let page = view.list(dir, '', PAGE); page.length > 0; page = view.list(dir, lastOf(page).name, PAGE)) {
    yield* page;
    if (page.length < PAGE) return;
  }
}

/** Follows no symbolic link. */
export function resolvePath(view: View, path: Bytes): Inode | undefined {
  let inode = view.inode(ROOT_INO);
  for (const name of splitPath(path)) {
    const entry = inode && isDirectory(inode) ? view.lookup(inode.ino, name) : undefined;
    inode = entry && view.inode(entry.ino);
  }
  return inode;
}

/** Every path of an inode, relative to the root. `known` remembers directories from call to call. */
export function pathsOf(view: View, ino: number, known = new Map<number, Bytes | undefined>()): Bytes[] {
  if (ino === ROOT_INO) return [''];
  return view.links(ino).flatMap(({ dir, name }) => {
    if (!known.has(dir)) known.set(dir, directoryPath(view, dir));
    const parent = known.get(dir);
    return parent === undefined ? [] : [joinPath(parent, name)];
  });
}

/** Undefined if the directory is not in the tree. */
export function directoryPath(view: View, dir: number): Bytes | undefined {
  const names: Bytes[] = [];
  const seen = new Set<number>();
  for (let ino = dir; ino !== ROOT_INO;) {
    const [link] = view.links(ino);
    if (!link || seen.has(ino)) return undefined;
    seen.add(ino);
    names.push(link.name);
    ino = link.dir;
  }
  return names.reverse().join('/');
}

export interface Visit {
  readonly path: Bytes;
  readonly inode: Inode;
  /** The directory that holds it and its name there; 0 and '' for the start of the walk. */
  readonly dir: number;
  readonly name: Bytes;
}

/** Says whether a walk goes into a directory. `waiting` is how many others it has yet to go into. */
export type Enters = (directory: Inode, path: Bytes, waiting: number) => boolean;

/** A tree, each directory's own entries together and before anything below them. `enters` can leave subtrees out. */
export function* walk(view: View, start: Inode, path: Bytes, enters: Enters = () => true): Generator<Visit> {
  yield { path, inode: start, dir: 0, name: '' };
  const pending = isDirectory(start) && enters(start, path, 0) ? [{ dir: start.ino, path }] : [];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const below: typeof pending = [];
    for (const { name, ino } of entriesOf(view, next.dir)) {
      const inode = view.inode(ino);
      if (!inode) continue;
      const at = joinPath(next.path, name);
      yield { path: at, inode, dir: next.dir, name };
      if (isDirectory(inode) && enters(inode, at, pending.length + below.length)) below.push({ dir: ino, path: at });
    }
    for (const directory of below.reverse()) pending.push(directory);
  }
}
