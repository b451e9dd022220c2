// A tree that is being adopted has no name until it is whole. This remembers it, and drops one that never got there.
import { z } from 'zod';
import { must } from '../../base/assert.js';
import { parseJson } from '../../base/text/json.js';
import { whole, type Op } from '../../hsm/index.js';
import { lengthOf, WINDOW_BYTES } from '../extents.js';
import type { FileSystem } from '../file-system.js';
import { isDirectory, type Inode } from '../inode.js';
import { inodeOp, mapOp, type FsOp } from '../ops.js';
import { Pace } from '../pruning/pace.js';

const SETTING = 'adopting';
/** What the statements for one name cost, in rows. */
export const NAME_ROWS = 8;

const unfinishedShape = z.object({ pool: z.string(), top: whole });
export type Unfinished = z.infer<typeof unfinishedShape>;

export function unfinishedOf({ hsm }: Pick<FileSystem, 'hsm'>): Unfinished | undefined {
  return unfinishedShape.safeParse(parseJson(hsm.lineage.savedSetting(SETTING) ?? '')).data;
}

export function unfinishedOp(unfinished: Unfinished | undefined): Op {
  return ['setting', SETTING, unfinished ? JSON.stringify(unfinished) : ''];
}

/** Between its steps the mount is served, and the log and the catalog are kept from running far ahead of the disk. */
export function paceOf({ hsm, options }: FileSystem, demand: 'grow' | 'delete', signal?: AbortSignal): Pace {
  let steps = 0;
  const breathe = async (): Promise<void> => {
    if (++steps % 64 === 0) await hsm.journal.commitCatalog();
    else if (hsm.journal.writer.backlog > 0) await hsm.journal.sync();
    await options.clock.breathe();
    hsm.disks.assertRoom(demand);
  };
  return new Pace({ breathe }, signal);
}

/** No view has ever shown these maps, so their past goes with them, and nothing is left that needs the source. */
async function dropData({ hsm, tables }: FileSystem, ino: number, pace: Pace): Promise<void> {
  for (const window of tables.windows.all(ino)) {
    const timeUs = hsm.journal.settle();
    const inode = must(tables.inodes.latest(ino), 'a file with a name exists');
    const map = tables.windows.at(ino, window, timeUs);
    const ops: FsOp[] = [
      mapOp(ino, [{ start: window * WINDOW_BYTES, length: WINDOW_BYTES, slice: 0, skip: 0 }]),
      inodeOp({ ...inode, dataBytes: inode.dataBytes - lengthOf(map) }),
      ['thin', ino, 0, [], [window], timeUs, null],
    ];
    hsm.journal.commit(ops, 0, timeUs);
    await pace.spend(NAME_ROWS + map.length);
  }
}

/** Each step leaves a sound tree, so it can be stopped and begun again. The caller then commits `unfinishedOp`. */
export async function dropTree(fs: FileSystem, top: number, signal?: AbortSignal): Promise<void> {
  const { journal } = fs.hsm;
  const { view } = fs.present;
  const pace = paceOf(fs, 'delete', signal);
  const latest = (ino: number): Inode => must(view.inode(ino), 'what has a name exists');
  const isEmpty = (dir: number): boolean => view.list(dir, '', 1).length === 0;
  const trail = view.inode(top)?.nlink ? [top] : [];
  for (let dir; (dir = trail.at(-1)) !== undefined; await pace.spend(NAME_ROWS)) {
    const [entry] = view.list(dir, '', 1);
    if (!entry) {
      if (trail.pop() === top) journal.commit([inodeOp({ ...latest(top), nlink: 0 })]);
      continue;
    }
    const { name, ino } = entry;
    const below = isDirectory(latest(ino));
    if (below && !isEmpty(ino)) {
      trail.push(ino);
      continue;
    }
    await dropData(fs, ino, pace);
    const [inode, parent] = [latest(ino), latest(dir)];
    journal.commit([
      ['unlink', dir, name] satisfies FsOp,
      inodeOp({ ...inode, nlink: below ? 0 : inode.nlink - 1 }),
      ...(below ? [inodeOp({ ...parent, nlink: parent.nlink - 1 })] : []),
    ]);
  }
}
