// `restore` for an ordinary user: all of it if they could have done it by hand, and otherwise nothing.
import { Failure } from '../../base/errors.js';
import { display, splitPath, type Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { SEARCH } from '../history/access.js';
import { RestorePlan } from '../history/restore-plan.js';
import {
  destinationNames,
  inTheWay,
  previewPlanned,
  publishPlanned,
  requireReplaceable,
  type Planned,
  type Previewed,
  type Restored,
  type RestoreRequest,
} from '../history/restore.js';
import { isDirectory, newInode, ROOT_INO, S_IFDIR, type Inode } from '../inode.js';
import { requireInode } from '../tree.js';
import { directoryPath, walk, type View } from '../view.js';
import { byHand, denied, mayCopy, STEPS, stepsToCopy } from './by-hand.js';
import { absentOrClosed, Access, DEEPEST, Rights, type User } from './rights.js';
import type { Errand } from './scope.js';

export type UsersRestore = Omit<RestoreRequest, 'uid'>;

interface Source {
  readonly past: Rights;
  readonly inode: Inode;
}

function tooLarge(): Failure {
  return new Failure('That is more than a user may restore at once. Restore it in parts, or ask the admin.');
}

/**
 * The instant of a file's deletion, which `varve log` prints, stands for the file. Unlike the admin's lookup it does not
 * search for the start of a directory's removal, which could depend on names that the user cannot see.
 */
function sourceOf(fs: FileSystem, access: Access, { path, timeUs }: UsersRestore): Source {
  const [then, before] = [access.at(timeUs), access.at(timeUs - 1)];
  const there = then.find(path);
  if (there) return { past: then, inode: there };
  const lost = timeUs > fs.timeline.horizonUs ? before.find(path) : undefined;
  if (!lost) throw absentOrClosed();
  if (isDirectory(lost)) throw new Failure(`${display(path)} had been emptied by then. Try \`varve undelete\`.`);
  return { past: before, inode: lost };
}

/** The past does not change, so it can be checked a little at a time. */
async function requireCopyable({ past, inode: top }: Source, request: UsersRestore, errand: Errand): Promise<void> {
  let steps = 0;
  for (const { path, inode } of walk(past.view, top, request.path)) {
    if (!mayCopy(past, inode)) throw denied('copy', path);
    // A preview works out each name's path.
    steps += splitPath(path).length + splitPath(request.destination).length;
    if ((steps += await stepsToCopy(past, inode, errand)) > STEPS.most) throw tooLarge();
    await errand.pause();
  }
}

/** The present, which refuses a look into a closed directory. It is entered from the root, so no other check is due. */
function guarded(fs: FileSystem, user: User): View {
  const { view } = fs.present;
  const rights = new Rights(user, view);
  let steps = 0;
  const counted = <T>(value: T, cost: number): T => {
    if ((steps += cost) > STEPS.most) throw tooLarge();
    return value;
  };
  const enter = (dir: number, isOpen: (directory: Inode) => boolean): void => {
    const directory = view.inode(dir);
    if (directory && !isOpen(directory)) throw denied('look into', directoryPath(view, dir) ?? '');
  };
  return {
    ...view,
    lookup(dir, name) {
      enter(dir, (directory) => rights.may(directory, SEARCH));
      return view.lookup(dir, name);
    },
    list(dir, after, limit) {
      enter(dir, (directory) => rights.mayList(directory));
      const entries = view.list(dir, after, limit);
      const path = rights.pathOf({ dir, name: '' });
      if (path === undefined) throw tooLarge();
      return counted(entries, (1 + entries.length) * (STEPS.perName + splitPath(path).length));
    },
    window: (ino, index) => counted(view.window(ino, index), 1),
    xattr(ino, name) {
      const value = view.xattr(ino, name);
      return counted(value, name.startsWith('system.') ? 0 : (value?.length ?? 0) / STEPS.attributeBytes);
    },
  };
}

class Restoration {
  readonly #names: Bytes[];

  constructor(
    private readonly fs: FileSystem,
    private readonly user: User,
    private readonly request: UsersRestore,
    private readonly source: Source,
  ) {
    this.#names = splitPath(request.destination);
  }

  /** Changes nothing but the number of the next inode. */
  plan(): Planned {
    const { fs, user, source } = this;
    fs.editorOf(fs.present);
    const undoUs = fs.timeline.now();
    const view = guarded(fs, user);
    const narrowed = Object.create(fs, { present: { value: { ...fs.present, view } } }) as FileSystem;
    const plan = new RestorePlan(narrowed, source.past.view, fs.hsm.journal.stamp());
    const name = this.#names.at(-1);
    const dir = this.#parent(plan, view);
    const entry = name === undefined ? { ino: ROOT_INO } : view.lookup(dir, name);
    if (entry) requireReplaceable(this.request, view, requireInode(view, entry.ino), source.past.view, source.inode);
    if (name === undefined) plan.fill(ROOT_INO, source.inode);
    else plan.place({ dir, name }, source.inode);
    const { files, bytes, unchanged, cutOff, timeUs, reliesOn } = plan;
    const ops = byHand(fs, user, plan.ops());
    return { ops, uid: user.uid, timeUs, reliesOn, files, bytes, unchanged, cutOff, undoUs };
  }

  /** A directory that is missing on the way comes back as it was last, or for the user alone if they cannot read it. */
  #parent(plan: RestorePlan, view: View): number {
    const { past } = this.source;
    let dir = ROOT_INO;
    for (const [index, name] of this.#names.slice(0, -1).entries()) {
      const path = this.#names.slice(0, index + 1).join('/');
      const entry = view.lookup(dir, name);
      if (entry && entry.type !== S_IFDIR) throw inTheWay(path);
      const old = entry ? undefined : past.find(path);
      const model = old && past.mayList(old) ? view.inode(old.ino) : undefined;
      const blank = newInode(0, S_IFDIR | (old ? 0o700 : 0o755), this.user.uid, this.user.gid, plan.wallUs);
      dir = entry?.ino ?? plan.makeDirectory({ dir, name }, model ?? blank).ino;
    }
    return dir;
  }
}

/** Runs `use` once the source has been found readable, and keeps its instant from being pruned until that ends. */
async function prepared<T>(
  fs: FileSystem,
  errand: Errand,
  request: UsersRestore,
  use: (restoration: Restoration) => T | Promise<T>,
): Promise<T> {
  if (destinationNames(request.destination).length > DEEPEST)
    throw new Failure(`A user may restore to a depth of ${DEEPEST} directories at most.`);
  if (!fs.timeline.exists(request.timeUs)) throw new Failure('That instant has just been pruned.');
  const instants = [request.timeUs, request.timeUs - 1].filter((timeUs) => fs.timeline.exists(timeUs));
  const holds = instants.map((timeUs) => fs.timeline.hold(timeUs));
  try {
    const source = sourceOf(fs, new Access(fs.tables, errand.user), request);
    await requireCopyable(source, request, errand);
    return await errand.alone(async () => await use(new Restoration(fs, errand.user, request, source)));
  } finally {
    for (const letGo of holds) letGo();
  }
}

export function restoreFor(fs: FileSystem, errand: Errand, request: UsersRestore): Promise<Restored> {
  return prepared(fs, errand, request, (restoration) => publishPlanned(fs, () => restoration.plan()));
}

/** What `restoreFor` would do now. It fails where that would. */
export async function previewRestoreFor(
  fs: FileSystem,
  errand: Errand,
  request: UsersRestore,
): Promise<Omit<Previewed, 'undoUs'>> {
  const { files, bytes, unchanged, cutOff, changes } = await prepared(fs, errand, request, (restoration) =>
    previewPlanned(fs, () => restoration.plan()),
  );
  return { files, bytes, unchanged, cutOff, changes };
}
