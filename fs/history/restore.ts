// Brings a path back as it was at an instant.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, newInode, ROOT_INO, S_IFDIR, type Inode } from '../inode.js';
import type { TreeOp } from '../ops.js';
import { checkName } from '../posix/namespace.js';
import { publish, type Publication } from '../publish.js';
import { mayBeForgotten } from '../retention/gaps.js';
import { isSpecialName, SPECIAL_NAMES } from '../special/names.js';
import { display, splitLast, splitPath, type Bytes } from '../../base/text/names.js';
import { resolvePath, viewAt, type View } from '../view.js';
import { pinsPassedOn } from '../tiering/pins.js';
import { lostAt } from './deleted.js';
import type { Difference } from './diff.js';
import { previewOf } from './preview.js';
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

export interface Previewed extends Restored {
  readonly changes: Difference[];
}

export interface Planned extends Publication, Restored {
  readonly ops: readonly TreeOp[];
}

export function inTheWay(path: Bytes): Failure {
  return new Failure(
    `${display(path)} is not a directory. Rename it first, or restore the directory that it replaced.`,
  );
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
    if (existing && !isDirectory(existing)) throw inTheWay(path);
    if (!existing) {
      const old = resolvePath(past, path);
      const latest = old && isDirectory(old) ? view.inode(old.ino) : undefined;
      const model = latest ?? newInode(0, S_IFDIR | 0o755, uid, dir.gid, plan.wallUs);
      dir = plan.makeDirectory({ dir: dir.ino, name }, model);
    } else dir = existing;
  }
  return dir.ino;
}

/** What the path held. The instant of a deletion, which `varve log` prints, stands for what was deleted. */
function sourceOf({ tables, timeline }: FileSystem, { path, timeUs }: RestoreRequest): { past: View; source: Inode } {
  const then = viewAt(tables, timeUs);
  const there = resolvePath(then, path);
  if (there) return { past: then, source: there };
  const [directory, name] = splitLast(path);
  const parent = resolvePath(viewAt(tables, timeUs - 1), directory);
  const lost = parent && lostAt(tables, parent.ino, name, timeUs);
  const past = viewAt(tables, (lost?.diedUs ?? timeUs) - 1);
  const source = lost && past.inode(lost.ino);
  if (source) return { past, source };
  throw new Failure(
    `${display(path)} did not exist at ${timeline.name(timeUs)}. See \`varve log\`, or try \`varve undelete\`.`,
  );
}

export function destinationNames(destination: Bytes): Bytes[] {
  const names = splitPath(destination);
  names.forEach(checkName);
  if (isSpecialName(names[0] ?? ''))
    throw new Failure(`${display(destination)} is a special path, which is read-only.`);
  return names;
}

/** Throws unless `source` may take the place of what the destination holds in `view`. */
export function requireReplaceable(
  { destination, force }: Pick<RestoreRequest, 'destination' | 'force'>,
  view: View,
  existing: Inode,
  past: View,
  source: Inode,
): void {
  const merges = isDirectory(existing) && isDirectory(source);
  if (!force && !(merges && view.list(existing.ino, '', 1).length === 0)) {
    throw new Failure(
      `${display(destination) || 'The root'} exists. Use --force to replace it, or --to for another place.`,
    );
  }
  if (existing.ino !== ROOT_INO) return;
  if (!merges) throw new Failure('Only a directory can take the place of the root.');
  const special = SPECIAL_NAMES.find((name) => past.lookup(source.ino, name));
  if (special) throw new Failure(`${display(special)} cannot be restored to the root, where that name is special.`);
}

/** Works out the record, and changes nothing but the number of the next inode. */
function planRestore(fs: FileSystem, request: RestoreRequest): Planned {
  const { destination, uid } = request;
  fs.editorOf(fs.present);
  const undoUs = fs.timeline.now();
  const { view } = fs.present;
  const { past, source } = sourceOf(fs, request);
  const plan = new RestorePlan(fs, past, fs.hsm.journal.stamp(), (at, inode) =>
    mayBeForgotten(fs, at, inode, request.timeUs),
  );
  const names = destinationNames(destination);
  const existing = resolvePath(view, destination);
  if (existing) requireReplaceable(request, view, existing, past, source);

  const name = names.at(-1);
  if (name === undefined) plan.fill(ROOT_INO, source);
  else plan.place({ dir: parentOf(plan, fs, past, names, uid), name }, source);
  const { files, bytes, unchanged, cutOff, timeUs, reliesOn } = plan;
  return { ops: plan.ops(), uid, timeUs, reliesOn, files, bytes, unchanged, cutOff, undoUs };
}

export function previewPlanned(fs: FileSystem, plan: () => Planned): Previewed {
  const { counters } = fs.tables;
  const { nextIno } = counters;
  try {
    const { ops, timeUs, files, bytes, unchanged, cutOff, undoUs } = plan();
    return { files, bytes, unchanged, cutOff, undoUs, changes: previewOf(fs.present.view, ops, timeUs) };
  } finally {
    counters.nextIno = nextIno;
  }
}

export async function publishPlanned(fs: FileSystem, plan: () => Planned): Promise<Restored> {
  const { files, bytes, unchanged, cutOff, undoUs } = await publish(fs, () => {
    const planned = plan();
    return { ...planned, ops: [...planned.ops, ...pinsPassedOn(fs, planned.ops, planned.timeUs)] };
  });
  return { files, bytes, unchanged, cutOff, undoUs };
}

/** What `restore` would do now. It fails where that would. */
export function previewRestore(fs: FileSystem, request: RestoreRequest): Previewed {
  return previewPlanned(fs, () => planRestore(fs, request));
}

/**
 * Makes the destination equal to what the path held at an instant, in one record and without touching data. What is
 * equal already stays as it is.
 */
export async function restore(fs: FileSystem, request: RestoreRequest): Promise<Restored> {
  const letGo = fs.timeline.hold(request.timeUs);
  try {
    return await publishPlanned(fs, () => planRestore(fs, request));
  } finally {
    letGo();
  }
}
