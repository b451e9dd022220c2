// `undelete` for an ordinary user: of what they could see, it brings back what they could have copied back by hand.
import { must } from '../../base/assert.js';
import { Failure } from '../../base/errors.js';
import { directoryOf, type Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { SEARCH } from '../history/access.js';
import { findDeleted, type Deleted, type Finding } from '../history/deleted.js';
import { RestorePlan } from '../history/restore-plan.js';
import type { Revival, UndeleteRequest } from '../history/undelete.js';
import { S_IFDIR } from '../inode.js';
import { publish, type Publication } from '../publish.js';
import { FOREVER } from '../tables/schema.js';
import { viewAt } from '../view.js';
import { byHand, mayCopy, STEPS, stepsToCopy } from './by-hand.js';
import { Access, Rights, WRITE, type User } from './rights.js';
import type { Errand } from './scope.js';
import { ScreenedTables } from './screened.js';

/** Far below the limit of a record, since here nothing is lost by making several. */
const STEPS_PER_RECORD = STEPS.most / 10;

export interface UsersUndelete extends Omit<Finding, 'deleted'> {
  /** One for each record. Each directory comes before what it held. */
  readonly batches: readonly (readonly Revival[])[];
  /** Names that the user could see, but may not read, or not write where they go, or that are too large for a user. */
  readonly denied: number;
}

/** The inodes that have come back, by the paths of directories and by the old inodes of other files. */
type Revived = ReadonlyMap<Bytes | number, number>;

function pruned(): Failure {
  return new Failure('Some of it has just been pruned. Run it again for the rest.');
}

/** Says what would come back, and changes nothing. */
export async function planUndeleteFor(
  fs: FileSystem,
  errand: Errand,
  { path, sinceUs }: UndeleteRequest,
): Promise<UsersUndelete> {
  fs.writes.settle();
  const access = new Access(fs.tables, errand.user);
  const search = findDeleted(new ScreenedTables(fs.tables, access, path), path, sinceUs);
  let step = search.next();
  for (; !step.done; step = search.next()) await errand.pause();
  const { deleted, earlier, scratch } = step.value;

  // The names of one file come back as one file, as it was last. A directory gets the time that it had when whole.
  const [lastUsOf, wholeUsOf] = [new Map<number, number>(), new Map<number, number>()];
  for (const { ino, dir, diedUs } of deleted.toSorted((a, b) => a.diedUs - b.diedUs)) {
    lastUsOf.set(ino, diedUs - 1);
    if (!wholeUsOf.has(dir)) wholeUsOf.set(dir, diedUs - 1);
  }
  const present = access.at(FOREVER);
  const allowed = new Set<Deleted>();
  const hasPlace = ({ parent }: Deleted): boolean => {
    if (typeof parent !== 'number') return allowed.has(parent);
    const directory = present.view.inode(parent);
    return directory !== undefined && present.may(directory, WRITE | SEARCH);
  };
  const batches: Revival[][] = [];
  let steps = Infinity;
  for (const each of deleted) {
    await errand.pause();
    const lastUs = must(lastUsOf.get(each.ino), 'each file was counted');
    const past = access.at(lastUs);
    const inode = past.view.inode(each.ino);
    if (!inode) throw pruned();
    const cost = hasPlace(each) && mayCopy(past, inode) ? await stepsToCopy(past, inode, errand) : Infinity;
    if (cost > STEPS.most) continue;
    allowed.add(each);
    if ((steps += cost) > STEPS_PER_RECORD) [batches[batches.length], steps] = [[], cost];
    const { mtime } = fs.tables.inodes.at(each.ino, wholeUsOf.get(each.ino) ?? lastUs) ?? inode;
    batches.at(-1)?.push({ ...each, inode: { ...inode, mtime }, lastUs });
  }
  return { batches, earlier, scratch, denied: deleted.length - allowed.size };
}

/** A name is left out if it has been taken meanwhile, or its directory has been moved or closed. */
function recordOf(
  fs: FileSystem,
  user: User,
  batch: readonly Revival[],
  before: Revived,
): Publication & { made: Revived; done: Revival[] } {
  const { view } = fs.editorOf(fs.present);
  const present = new Rights(user, view);
  const plan = new RestorePlan(fs, view, fs.hsm.journal.settle());
  const made = new Map<Bytes | number, number>();
  const [done, fresh]: [Revival[], Set<number>] = [[], new Set()];
  const directoryFor = ({ parent, path }: Revival): number | undefined => {
    if (typeof parent !== 'number' && made.has(parent.path)) return made.get(parent.path);
    const directory = present.find(directoryOf(path));
    const dir = typeof parent === 'number' ? parent : before.get(parent.path);
    if (!directory || directory.ino !== dir || !present.may(directory, SEARCH)) return undefined;
    if (typeof parent !== 'number') fresh.add(dir);
    return dir;
  };
  for (const revival of batch) {
    const { parent, name, path, inode, lastUs, type } = revival;
    if (lastUs < fs.timeline.horizonUs) throw pruned();
    const dir = directoryFor(revival);
    if (dir === undefined || view.lookup(dir, name)) continue;
    const key = type === S_IFDIR ? path : inode.ino;
    const twin = [before.get(key)].find((ino) => ino !== undefined && view.inode(ino)?.nlink);
    const ino = made.get(key) ?? twin ?? plan.copy(inode, viewAt(fs.tables, lastUs));
    plan.link({ dir, name }, ino);
    if (typeof parent === 'number') plan.touch(dir);
    made.set(key, ino);
    done.push(revival);
  }
  return { ops: byHand(fs, user, plan.ops(), fresh), uid: user.uid, timeUs: plan.timeUs, made, done };
}

/** Gives those that came back, a record at a time. */
export async function* undeleteFor(
  fs: FileSystem,
  errand: Errand,
  { batches }: UsersUndelete,
): AsyncGenerator<readonly Revival[]> {
  const revived = new Map<Bytes | number, number>();
  for (const batch of batches) {
    const { made, done } = await errand.alone(() => publish(fs, () => recordOf(fs, errand.user, batch, revived)));
    for (const [key, ino] of made) revived.set(key, ino);
    yield done;
  }
}
