// What one ordinary user may do in one tree, as the kernel and the mount would decide it together.
import { LRUCache } from 'lru-cache';
import { Failure } from '../../base/errors.js';
import { splitPath, type Bytes } from '../../base/text/names.js';
import { READ, SEARCH } from '../history/access.js';
import { ancestry, successorsOf, type Ancestor } from '../history/successors.js';
import { isDirectory, ROOT_INO, type Inode } from '../inode.js';
import { ACCESS_ACL, aclGrants, aclOfMode, decodeAcl, type Applicant } from '../posix/acl.js';
import { getXattr } from '../posix/attributes.js';
import type { Link } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { viewAt, type View } from '../view.js';

export const WRITE = 2;
/** The past counts as closed below this many directories, since judging a path costs the square of its depth. */
export const DEEPEST = 100;
/** PATH_MAX. */
const LONGEST_PATH = 4096;
/** As many as `successorsOf` looks at. */
const MOST_FORMER_NAMES = 16;
const REMEMBERED = { maxSize: 4096, sizeCalculation: () => 1 };

/** Only ids count. A user has no capability, even with the uid 0. */
export interface User extends Applicant {
  readonly gid: number;
}

/** One answer for both, so that it does not tell them apart. */
export function absentOrClosed(): Failure {
  return new Failure('There is no such file or directory, or it is closed to you.');
}

function grants(view: View, inode: Inode, user: User, wanted: number): boolean {
  const stored = getXattr(view, inode, ACCESS_ACL);
  return aclGrants(stored ? decodeAcl(stored) : aclOfMode(inode.mode), inode, user, wanted);
}

function remember(known: LRUCache<number, boolean>, key: number, decide: () => boolean): boolean {
  const answer = known.get(key) ?? decide();
  known.set(key, answer);
  return answer;
}

/** One user's way into every tree. It remembers what the latest permissions say, so it serves one command only. */
export class Access {
  readonly #granted = new LRUCache<number, boolean>(REMEMBERED);
  readonly #reached = new LRUCache<number, boolean>(REMEMBERED);
  readonly #shallow = new LRUCache<number, boolean>(REMEMBERED);

  constructor(
    private readonly tables: Tables,
    readonly user: User,
  ) {}

  /** `FOREVER` gives the present. */
  at(timeUs: number): Rights {
    return this.in(viewAt(this.tables, timeUs), timeUs !== FOREVER);
  }

  /** A tree of the past is open only as far as the latest permissions admit the user too. */
  in(view: View, isPast: boolean): Rights {
    const latest = (ino: number, wanted: number): boolean =>
      remember(this.#granted, ino * 8 + wanted, () => this.#latestGrants(ino, wanted));
    return new Rights(this.user, view, isPast ? latest : undefined);
  }

  /** The rule of `latestPermits`, which cannot serve here: it asks /proc about a process that waits for the mount. */
  #latestGrants(ino: number, wanted: number): boolean {
    const { tables } = this;
    const latest = tables.inodes.latest(ino);
    if (!latest) return false;
    const former = latest.nlink > 0 ? [] : tables.entries.formerLinks(ino, MOST_FORMER_NAMES);
    if (!former.every(({ dir }) => this.#isShallow(dir))) return false;
    if (!this.#admits(latest, successorsOf(tables, latest), wanted)) return false;
    const links = tables.entries.latestLinks(ino);
    return ino === ROOT_INO || links.length === 0 || links.some(({ dir }) => this.#isReached(dir));
  }

  #admits(inode: Inode, successors: readonly Inode[], wanted: number): boolean {
    const present = viewAt(this.tables, FOREVER);
    const judges = inode.uid === this.user.uid ? [inode] : [inode, ...successors];
    return judges.every((judge) => grants(present, judge, this.user, wanted));
  }

  #isReached(dir: number): boolean {
    const isOpen = ({ inode, successor }: Ancestor): boolean =>
      this.#admits(inode, successor ? [successor] : [], SEARCH);
    return remember(this.#reached, dir, () => this.#isShallow(dir) && ancestry(this.tables, dir).every(isOpen));
  }

  #isShallow(dir: number): boolean {
    return remember(this.#shallow, dir, () => {
      let above: number | undefined = dir;
      for (let depth = 0; above !== undefined && depth <= DEEPEST; depth++) {
        above = this.tables.entries.latestLinks(above)[0]?.dir;
      }
      return above === undefined;
    });
  }
}

export class Rights {
  constructor(
    readonly user: User,
    readonly view: View,
    private readonly latestGrants?: (ino: number, wanted: number) => boolean,
  ) {}

  /** For an inode of this tree, wherever it lies. */
  may(inode: Inode, wanted: number): boolean {
    return grants(this.view, inode, this.user, wanted) && (this.latestGrants?.(inode.ino, wanted) ?? true);
  }

  /** Whether a directory shows its names and what they stand for. The kernel asks for the two rights one by one. */
  mayList(inode: Inode): boolean {
    return isDirectory(inode) && this.may(inode, READ) && this.may(inode, SEARCH);
  }

  /** For a walk. Anyone can nest directories until a page of their paths would fill the daemon's memory. */
  mayEnter(inode: Inode, path: Bytes): boolean {
    return path.length < LONGEST_PATH && this.mayList(inode);
  }

  mayReadAttribute(inode: Inode, name: Bytes): boolean {
    return !name.startsWith('trusted.') && this.may(inode, name.startsWith('user.') ? READ : 0);
  }

  /** What `lstat` would find. */
  find(path: Bytes): Inode | undefined {
    return this.discover(path, path);
  }

  require(path: Bytes): Inode {
    const inode = this.find(path);
    if (!inode) throw absentOrClosed();
    return inode;
  }

  /** What a user would find who knows the names in `known`, and must learn all others from listings. */
  discover(path: Bytes, known: Bytes): Inode | undefined {
    const [names, told] = [splitPath(path), splitPath(known)];
    if (this.latestGrants && names.length > DEEPEST) return undefined;
    let inode = this.view.inode(ROOT_INO);
    let isTold = true;
    for (const [index, name] of names.entries()) {
      isTold &&= name === told[index];
      if (!inode || !isDirectory(inode) || !(isTold ? this.may(inode, SEARCH) : this.mayList(inode))) return undefined;
      const entry = this.view.lookup(inode.ino, name);
      inode = entry && this.view.inode(entry.ino);
    }
    return inode;
  }

  /** Where a name lies, whether or not the user can reach it. Undefined outside the tree, or too deep in it. */
  pathOf(start: Link): Bytes | undefined {
    const names: Bytes[] = [];
    for (
      let link: Link | undefined = start;
      link && names.push(link.name) <= DEEPEST;
      [link] = this.view.links(link.dir)
    ) {
      if (link.dir === ROOT_INO) return names.reverse().join('/');
    }
    return undefined;
  }
}
