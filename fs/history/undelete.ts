// Brings back what `deleted.ts` has found. It only ever adds names, and shares the old data.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { S_IFDIR, type Inode } from '../inode.js';
import { publish, type Publication } from '../publish.js';
import { viewAt } from '../view.js';
import { findDeleted, type Deleted, type Finding } from './deleted.js';
import { RestorePlan } from './restore-plan.js';

/** More names than this come back in several records, with the mount served in between. */
const NAMES_PER_RECORD = 10_000;

export interface Revival extends Deleted {
  /** Its inode as it was last. */
  readonly inode: Inode;
  /** The instant at which its data and attributes are read. */
  readonly lastUs: number;
}

export interface UndeletePlan extends Omit<Finding, 'deleted'> {
  /** Each directory comes before what it held. */
  readonly revivals: readonly Revival[];
}

export interface UndeleteRequest {
  readonly path: Bytes;
  readonly sinceUs?: number | undefined;
}

function prunedMeanwhile(path: Bytes): Failure {
  return new Failure(`${display(path)} has just been pruned. Run it again for the rest.`);
}

/** Says what would come back, and changes nothing. `pause` is awaited between steps. */
export async function planUndelete(
  { tables, writes }: FileSystem,
  { path, sinceUs }: UndeleteRequest,
  pause: () => Promise<void>,
): Promise<UndeletePlan> {
  writes.settle();
  const search = findDeleted(tables, path, sinceUs);
  let step = search.next();
  for (let steps = 1; !step.done; step = search.next()) if (steps++ % 8 === 0) await pause();
  const { deleted, ...left } = step.value;

  // The names of one file come back as one file, with what it held when it lost the last of them.
  const lastOfFile = new Map<number, number>();
  const firstLossOf = new Map<number, number>();
  for (const { ino, dir, diedUs } of deleted) {
    lastOfFile.set(ino, Math.max(diedUs - 1, lastOfFile.get(ino) ?? 0));
    firstLossOf.set(dir, Math.min(diedUs - 1, firstLossOf.get(dir) ?? Infinity));
  }
  const revivals: Revival[] = [];
  for (const each of deleted) {
    const lastUs = must(lastOfFile.get(each.ino), 'each file was counted');
    const inode = tables.inodes.at(each.ino, lastUs);
    if (!inode) throw prunedMeanwhile(each.path);
    // Emptying a directory set its time, which says nothing about what it held.
    const { mtime } = tables.inodes.at(each.ino, firstLossOf.get(each.ino) ?? lastUs) ?? inode;
    if (revivals.push({ ...each, inode: { ...inode, mtime }, lastUs }) % 1000 === 0) await pause();
  }
  return { ...left, revivals };
}

/** The new inodes, by the paths of directories and by the old inodes of other files. */
type Successors = Map<Bytes | number, number>;

interface Batch extends Publication {
  readonly made: Successors;
  readonly done: Revival[];
}

/** The present may have changed since the plan was made. A name that is taken by now is left to its holder. */
function batchOf(fs: FileSystem, revivals: readonly Revival[], earlier: Successors, uid: number): Batch {
  const { view } = fs.editorOf(fs.present);
  const plan = new RestorePlan(fs, view, fs.hsm.journal.settle());
  const made: Successors = new Map();
  const done: Revival[] = [];
  const living = (ino: number | undefined): number | undefined => (ino && view.inode(ino)?.nlink ? ino : undefined);
  const successor = (key: Bytes | number): number | undefined => made.get(key) ?? living(earlier.get(key));
  for (const revival of revivals) {
    const { parent, name, path, inode, lastUs, type } = revival;
    if (lastUs < fs.timeline.horizonUs) throw prunedMeanwhile(path);
    const dir = typeof parent === 'number' ? living(parent) : successor(parent.path);
    if (dir === undefined || view.lookup(dir, name)) continue;
    const key = type === S_IFDIR ? path : inode.ino;
    const ino = successor(key) ?? plan.copy(inode, viewAt(fs.tables, lastUs));
    plan.link({ dir, name }, ino);
    made.set(key, ino);
    if (typeof parent === 'number') plan.touch(dir);
    done.push(revival);
  }
  return { ops: plan.ops(), uid, timeUs: plan.timeUs, made, done };
}

/** Returns those that came back. Each record is durable before the next is begun. */
export async function commitUndelete(
  fs: FileSystem,
  { revivals }: UndeletePlan,
  uid: number,
  namesPerRecord = NAMES_PER_RECORD,
): Promise<Revival[]> {
  const successors: Successors = new Map();
  const done: Revival[] = [];
  for (let at = 0; at < revivals.length; at += namesPerRecord) {
    const batch = await publish(fs, () => batchOf(fs, revivals.slice(at, at + namesPerRecord), successors, uid));
    for (const [key, ino] of batch.made) successors.set(key, ino);
    done.push(...batch.done);
  }
  return done;
}
