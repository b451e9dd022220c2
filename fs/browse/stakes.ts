// What a person should know before a restore, beyond the names that it changes.
import { isDeepStrictEqual } from 'node:util';
import type { Bytes } from '../../base/text/names.js';
import { WRITE } from '../access/rights.js';
import { entering } from '../access/scope.js';
import { isRegular, typeOf, type Inode } from '../inode.js';
import { versionOp } from '../ops.js';
import { ACCESS_ACL, DEFAULT_ACL } from '../posix/acl.js';
import { getXattr } from '../posix/attributes.js';
import { extentsOf, walk, type Visit } from '../view.js';
import { mayRead, type Scene, type Seen, type Sight } from './sight.js';

export interface Permissions {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
}

export interface Regrant {
  readonly path: Bytes;
  readonly now: Permissions;
  readonly then: Permissions;
  readonly aclDiffers: boolean;
}

function permissionsOf({ mode, uid, gid }: Inode): Permissions {
  return { mode: mode & 0o7777, uid, gid };
}

function aclsOf({ view }: Scene, inode: Inode): (string | undefined)[] {
  return [ACCESS_ACL, DEFAULT_ACL].map((name) => getXattr(view, inode, name)?.toString('hex'));
}

/** The first names of a tree that the caller could list. */
export async function* namesOf(sight: Sight, path: Bytes, scene: Scene, most: number): AsyncGenerator<Visit> {
  const start = sight.find(path, scene);
  let count = 0;
  for (const visit of start ? walk(scene.view, start.inode, path, scene.rights && entering(scene.rights)) : []) {
    yield visit;
    if (++count === most) return;
    await sight.pause();
  }
}

async function holdsTheSame(sight: Sight, one: Seen, other: Seen): Promise<boolean> {
  if (one.inode.ino !== other.inode.ino || one.inode.size !== other.inode.size) return false;
  const others = extentsOf(other.scene.view, other.inode)[Symbol.iterator]();
  for (const extent of extentsOf(one.scene.view, one.inode)) {
    if (!isDeepStrictEqual(extent, others.next().value)) return false;
    await sight.pause();
  }
  return others.next().done === true;
}

/** A version is named by its close, but a `chmod` or `chown` that came before the next write belongs to it. */
export async function lastStood(sight: Sight, path: Bytes, timeUs: number): Promise<number> {
  const sql = 'SELECT died FROM old_inodes WHERE ino = ? AND died > ? ORDER BY died LIMIT 1';
  let last = sight.find(path, sight.at(timeUs));
  if (!last || !mayRead(last)) return timeUs;
  for (; ; await sight.pause()) {
    const [nextUs]: number[] = sight.fs.tables.catalog.column<number>(sql, last.inode.ino, last.scene.timeUs);
    const next: Seen | undefined = nextUs === undefined ? nextUs : sight.find(path, sight.at(nextUs));
    if (!next || !mayRead(next) || !(await holdsTheSame(sight, last, next))) return last.scene.timeUs;
    last = next;
  }
}

/** The names of a past tree that have another mode, owner or ACL now. */
export async function* regrantsOf(sight: Sight, top: Bytes, past: Scene, most: number): AsyncGenerator<Regrant> {
  const present = sight.at();
  for await (const { path, inode } of namesOf(sight, top, past, most)) {
    const existing = sight.find(path, present)?.inode;
    if (!existing || typeOf(existing) !== typeOf(inode)) continue;
    const [now, then] = [permissionsOf(existing), permissionsOf(inode)];
    const aclDiffers = !isDeepStrictEqual(aclsOf(present, existing), aclsOf(past, inode));
    if (aclDiffers || !isDeepStrictEqual(now, then)) yield { path, now, then, aclDiffers };
  }
}

/**
 * For each name of a present tree, a text that changes with its file, its version or its permissions. A write counts
 * once it is closed or synced, or nothing that a program keeps writing to could ever be agreed on.
 */
export async function* marksOf(sight: Sight, top: Bytes, most: number): AsyncGenerator<string> {
  const sql = 'SELECT version FROM changes WHERE ino = ? AND version > 0 ORDER BY version DESC LIMIT 1';
  const present = sight.at();
  for await (const { path, inode } of namesOf(sight, top, present, most)) {
    const version = sight.fs.tables.catalog.column<number>(sql, inode.ino);
    yield JSON.stringify([path, inode.ino, version, permissionsOf(inode), aclsOf(present, inode)]);
  }
}

/** Makes a version of what is written but not closed, as an `fsync` would, in the files that the caller may write. */
export async function keepUnclosed(sight: Sight, top: Bytes, most: number): Promise<void> {
  const { fs } = sight;
  const present = sight.at();
  for await (const { inode: found } of namesOf(sight, top, present, most)) {
    const use = isRegular(found) ? fs.openFiles.use(fs.present, found.ino) : undefined;
    const inode = use && present.view.inode(found.ino);
    if (use?.changedBy === undefined || !inode?.nlink || present.rights?.may(inode, WRITE) === false) continue;
    const editor = fs.editorOf(fs.present);
    editor.commit([versionOp(inode.ino, inode.bornUs)], use.changedBy, editor.begin());
    use.changedBy = undefined;
    fs.emit('version', inode.ino);
  }
}
