// Which files, and which of their past, `du` counts for an ordinary user: what they can read through the mount.
import { isWithin, splitPath, type Bytes } from '../../base/text/names.js';
import { READ, SEARCH } from '../history/access.js';
import { isDirectory, isRegular, type Inode } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import type { Tables } from '../tables/tables.js';
import { Access, type Rights, type User } from './rights.js';

/** Of the names that a file had at one instant. */
const MOST_NAMES = 16;

/** Each method is given an inode's latest version. The directories above one that exists have been entered. */
export class UsersUsage {
  readonly #access: Access;
  readonly #named: Bytes;

  constructor(
    private readonly tables: Tables,
    user: User,
    named: Bytes,
  ) {
    this.#access = new Access(tables, user);
    this.#named = splitPath(named).join('/');
  }

  enters(directory: Inode, path: Bytes): boolean {
    const isOnTheWay = path !== this.#named && isWithin(this.#named, path);
    return this.#lastly(directory, (rights, then) =>
      isOnTheWay ? rights.may(then, SEARCH) : rights.mayEnter(then, path),
    );
  }

  includes(inode: Inode): boolean {
    return this.#lastly(inode, (rights, then) => !isRegular(then) || rights.may(then, READ));
  }

  /** Whether the bytes that a file held at an instant count. */
  includesPast(inode: Inode, timeUs: number): boolean {
    const shownUs = Math.max(timeUs, this.tables.counters.horizonUs);
    return !isDirectory(inode) && this.#at(inode, shownUs, (rights, then) => rights.may(then, READ));
  }

  /** What is deleted is judged at its last instant. */
  #lastly(inode: Inode, test: (rights: Rights, then: Inode) => boolean): boolean {
    if (inode.nlink > 0) return test(this.#access.at(FOREVER), inode);
    const diedUs = this.tables.catalog.value('SELECT max(died) FROM old_entries WHERE ino = ?', inode.ino) ?? 0;
    return diedUs > this.tables.counters.horizonUs && this.#at(inode, diedUs - 1, test);
  }

  #at({ ino }: Inode, timeUs: number, test: (rights: Rights, then: Inode) => boolean): boolean {
    const rights = this.#access.at(timeUs);
    return rights.view
      .links(ino)
      .slice(0, MOST_NAMES)
      .some((link) => {
        const path = rights.pathOf(link);
        const then = path === undefined ? undefined : rights.discover(path, this.#named);
        return then !== undefined && test(rights, then);
      });
  }
}
