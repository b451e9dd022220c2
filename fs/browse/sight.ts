// The store's trees as one caller may see them: whole for the admin, and by their rights for an ordinary user.
import { Failure } from '../../base/errors.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import { absentOrClosed, Access, type Rights } from '../access/rights.js';
import { scopeOf } from '../access/scope.js';
import type { FileSystem } from '../file-system.js';
import { READ, SEARCH } from '../history/access.js';
import { wasDeleted } from '../history/saves.js';
import { isDirectory, ROOT_INO, type Inode } from '../inode.js';
import type { Link, Tenure } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';
import { requireInode } from '../tree.js';
import { resolvePath, viewAt, type View } from '../view.js';

const STEP_MS = 2;

/** The tree of one instant. */
export interface Scene {
  /** `FOREVER` for a present that can change. */
  readonly timeUs: number;
  readonly view: View;
  /** Undefined for the admin. */
  readonly rights: Rights | undefined;
}

export interface Seen {
  readonly inode: Inode;
  /** For what was deleted, the last instant that had it. */
  readonly scene: Scene;
  readonly deletedUs?: number | undefined;
}

export function mayRead({ inode, scene }: Seen): boolean {
  return scene.rights?.may(inode, READ) ?? true;
}

/** It remembers permissions, so it serves one call only. */
export class Sight {
  readonly access: Access | undefined;
  #stepMs = performance.now();

  constructor(
    readonly fs: FileSystem,
    readonly signal: AbortSignal,
  ) {
    const user = scopeOf(fs)?.user;
    this.access = user && new Access(fs.tables, user);
  }

  /** Gives up the thread if that is due, and throws once the caller has gone. */
  async pause(): Promise<void> {
    if (performance.now() - this.#stepMs >= STEP_MS) {
      await this.fs.options.clock.breathe();
      this.#stepMs = performance.now();
    }
    this.signal.throwIfAborted();
  }

  /** Without a time, the present. */
  at(timeUs?: number): Scene {
    const { present, tables, timeline } = this.fs;
    if (timeUs !== undefined) return { timeUs, view: viewAt(tables, timeUs), rights: this.access?.at(timeUs) };
    const nowUs = timeline.now();
    const { view, kind } = present;
    return { timeUs: kind === 'following' ? nowUs : FOREVER, view, rights: this.access?.in(view, false) };
  }

  /** What `lstat` would find, if no link were followed on the way. */
  find(path: Bytes, scene: Scene): Seen | undefined {
    const inode = scene.rights ? scene.rights.find(path) : resolvePath(scene.view, path);
    return inode && { inode, scene };
  }

  /** As `find`, but a name that is gone stands for what was last deleted from it. */
  reach(path: Bytes, scene: Scene): Seen {
    let seen: Seen | undefined = { inode: requireInode(scene.view, ROOT_INO), scene };
    for (const name of splitPath(path)) {
      const isOpen: boolean = isDirectory(seen.inode) && (seen.scene.rights?.may(seen.inode, SEARCH) ?? true);
      seen = isOpen ? this.child(seen, name, path) : undefined;
      if (!seen) throw this.absent(path, scene);
    }
    return seen;
  }

  absent(path: Bytes, { timeUs }: Scene): Failure {
    if (this.access) return absentOrClosed();
    return new Failure(`${display(path)} ${timeUs === FOREVER ? 'does not exist' : 'did not exist at that time'}.`);
  }

  /** What a directory that is open to the caller holds under a name, or else last lost by a deletion. */
  child(parent: Seen, name: Bytes, known: Bytes): Seen | undefined {
    const { scene, inode: directory, deletedUs } = parent;
    const entry = scene.view.lookup(directory.ino, name);
    if (entry) {
      const inode = scene.view.inode(entry.ino);
      return inode && { inode, scene, deletedUs };
    }
    const last = this.lastDeleted({ dir: directory.ino, name }, scene);
    if (!last) return undefined;
    const then = this.at(last.diedUs - 1);
    const inode = then.view.inode(last.ino);
    if (then.rights) {
      const path = then.rights.pathOf({ dir: directory.ino, name });
      if (path === undefined || !then.rights.discover(path, known)) return undefined;
    }
    return inode && { inode, scene: then, deletedUs: last.diedUs };
  }

  /** For a name that the scene lacks. Undefined if it was renamed away. */
  lastDeleted({ dir, name }: Link, { timeUs }: Scene): Tenure | undefined {
    const { tables } = this.fs;
    const [last] = tables.entries.tenures(dir, name, tables.counters.horizonUs, Math.min(timeUs + 1, FOREVER), 1);
    return last && wasDeleted(tables, dir, last) ? last : undefined;
  }
}
