// What took the place of a file or directory that has no name any more, as when an editor saves or a restore replaces.
import { typeOf, type Inode } from '../inode.js';
import type { Link } from '../tables/entries.js';
import type { Tables } from '../tables/tables.js';

/** An editor moves a file aside before it deletes it, so the last name alone does not say whose place it held. */
const MOST_FORMER_NAMES = 16;

export interface Ancestor {
  readonly inode: Inode;
  readonly successor: Inode | undefined;
}

/** What last had that name, in the directory's own successor or else in the directory. */
function successorAt(tables: Tables, inode: Inode, { dir, name }: Link, parent?: Ancestor): Inode | undefined {
  if (inode.nlink > 0) return undefined;
  const { entries, inodes } = tables;
  const ino = (parent?.successor && entries.lastHolder(parent.successor.ino, name)) ?? entries.lastHolder(dir, name);
  const holder = ino === undefined || ino === inode.ino ? undefined : inodes.latest(ino);
  return holder && typeOf(holder) === typeOf(inode) ? holder : undefined;
}

/** The latest versions of the directories from the root down to this one, by where each is or last was. */
export function ancestry(tables: Tables, start: number): Ancestor[] {
  const links = new Map<number, Link | undefined>();
  for (let dir: number | undefined = start; dir !== undefined && !links.has(dir); dir = links.get(dir)?.dir) {
    links.set(dir, tables.entries.latestLinks(dir)[0]);
  }
  const found: Ancestor[] = [];
  for (const [dir, link] of [...links].reverse()) {
    const inode = tables.inodes.latest(dir);
    if (inode) found.push({ inode, successor: link && successorAt(tables, inode, link, found.at(-1)) });
  }
  return found;
}

/** One for each of its former names that was taken again. */
export function successorsOf(tables: Tables, inode: Inode): Inode[] {
  if (inode.nlink > 0) return [];
  return tables.entries
    .formerLinks(inode.ino, MOST_FORMER_NAMES)
    .flatMap((link) => successorAt(tables, inode, link, ancestry(tables, link.dir).at(-1)) ?? []);
}
