// Brings a path back as it was at an instant.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, newInode, ROOT_INO, S_IFDIR } from '../inode.js';
import { checkName } from '../posix/namespace.js';
import { publish, type Publication } from '../publish.js';
import { isSpecialName, SPECIAL_NAMES } from '../special/names.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import { resolvePath, viewAt, type View } from '../view.js';
import { RestorePlan } from './restore-plan.js';

export interface RestoreRequest {
  readonly path: Bytes;
  readonly timeUs: number;
  readonly destination: Bytes;
  readonly force: boolean;
  readonly uid: number;
}

export interface Restored {
  readonly files: number;
  readonly bytes: number;
  /** Those of the files that were equal already. */
  readonly unchanged: number;
  /** The files that lost their last name while they were open for writing. */
  readonly cutOff: number;
  /** Restoring this instant undoes the restore. */
  readonly undoUs: number;
}

/**
 * The directory that is to hold the destination. Those that are missing on the way come back as they were last: nobody
 * asked for their past, and its permissions may have been withdrawn.
 */
function parentOf(plan: RestorePlan, fs: FileSystem, past: View, names: readonly Bytes[], uid: number): number {
  const { view } = fs.present;
  let dir = must(resolvePath(view, ''), 'the present has a root');
  for (const [index, name] of names.slice(0, -1).entries()) {
    const path = names.slice(0, index + 1).join('/');
    const existing = resolvePath(view, path);
    if (existing && !isDirectory(existing)) throw new Failure(`${display(path)} is not a directory.`);
    if (!existing) {
      const old = resolvePath(past, path);
      const latest = old && isDirectory(old) ? view.inode(old.ino) : undefined;
      const model = latest ?? newInode(0, S_IFDIR | 0o755, uid, dir.gid, plan.wallUs);
      dir = plan.makeDirectory({ dir: dir.ino, name }, model);
    } else dir = existing;
  }
  return dir.ino;
}

function planRestore(fs: FileSystem, request: RestoreRequest): Publication & Restored {
  const { path, destination, force, uid } = request;
  fs.editorOf(fs.present);
  const undoUs = fs.timeline.now();
  const { view } = fs.present;
  const past = viewAt(fs.tables, request.timeUs);
  const plan = new RestorePlan(fs, past, fs.hsm.journal.stamp());
  const source = resolvePath(past, path);
  if (!source)
    throw new Failure(`${display(path)} did not exist at ${fs.timeline.name(request.timeUs)}. See \`varve log\`.`);
  const names = splitPath(destination);
  names.forEach(checkName);
  if (isSpecialName(names[0] ?? ''))
    throw new Failure(`${display(destination)} is a special path, which is read-only.`);

  const existing = resolvePath(view, destination);
  const inPlace = existing && isDirectory(existing) && isDirectory(source) ? existing : undefined;
  if (existing && !force && !(inPlace && view.list(inPlace.ino, '', 1).length === 0)) {
    throw new Failure(
      `${display(destination) || 'The root'} exists. Use --force to replace it, or --to for another place.`,
    );
  }
  if (!inPlace && names.length === 0) throw new Failure('Only a directory can take the place of the root.');
  const special = names.length === 0 && SPECIAL_NAMES.find((name) => past.lookup(source.ino, name));
  if (special) throw new Failure(`${display(special)} cannot be restored to the root, where that name is special.`);

  const name = names.at(-1);
  if (name === undefined) plan.fill(ROOT_INO, source);
  else plan.place({ dir: parentOf(plan, fs, past, names, uid), name }, source);
  const { files, bytes, unchanged, cutOff, timeUs, reliesOn } = plan;
  return { ops: plan.ops(), uid, timeUs, reliesOn, files, bytes, unchanged, cutOff, undoUs };
}

/**
 * Makes the destination equal to what the path held at an instant, in one record and without touching data. What is
 * equal already stays as it is.
 */
export async function restore(fs: FileSystem, request: RestoreRequest): Promise<Restored> {
  const letGo = fs.timeline.hold(request.timeUs);
  try {
    const { files, bytes, unchanged, cutOff, undoUs } = await publish(fs, () => planRestore(fs, request));
    return { files, bytes, unchanged, cutOff, undoUs };
  } finally {
    letGo();
  }
}
