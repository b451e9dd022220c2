// Inodes against the entries that name them.
import { must } from '../../base/assert.js';
import { ADOPTION_LIMITS } from '../adopt/items.js';
import { unfinishedOf } from '../adopt/unfinished.js';
import { isDirectory, isRegular, ROOT_INO, S_IFDIR, typeOf, type Inode } from '../inode.js';
import { FOREVER } from '../tables/schema.js';
import { display, type Bytes } from '../../base/text/names.js';
import { directoryPath } from '../view.js';
import type { Inspection } from './inspection.js';

/** Such a tree gets its name last. */
function isBeingAdopted({ fs, view }: Inspection, dir: number): boolean {
  const top = unfinishedOf(fs)?.top;
  let ino: number | undefined = dir;
  for (let depth = 0; ino !== undefined && ino !== top && depth < ADOPTION_LIMITS.depth; depth++) {
    ino = view.links(ino)[0]?.dir;
  }
  return top !== undefined && ino === top;
}

function* faultsOf(inspection: Inspection, inode: Inode): Generator<string> {
  const { fs, view } = inspection;
  const { catalog, counters } = fs.tables;
  const { ino, nlink } = inode;
  const names = catalog.number('SELECT count(*) FROM entries WHERE ino = ?', ino);
  if (ino >= counters.nextIno) yield `its inode number ${ino} would be given out again`;
  if (!isDirectory(inode) || nlink === 0) {
    if (names !== nlink) yield `its link count is ${nlink}, but it has ${names} names`;
  } else {
    const below = catalog.number('SELECT count(*) FROM entries WHERE dir = ? AND type = ?', ino, S_IFDIR);
    if (nlink !== below + 2) yield `its link count is ${nlink}, but it has ${below} subdirectories`;
    if (names > Number(ino !== ROOT_INO)) yield `it is a directory with ${names} names`;
    if (directoryPath(view, ino) === undefined && !isBeingAdopted(inspection, ino))
      yield 'it cannot be reached from the root';
  }
  const xattrs = catalog.number('SELECT count(*) FROM xattrs WHERE ino = ? AND died = ?', ino, FOREVER);
  if (xattrs !== inode.xattrs) yield `it counts ${inode.xattrs} extended attributes, but has ${xattrs}`;
}

export async function checkInodes(inspection: Inspection): Promise<{ files: number; directories: number }> {
  const { view } = inspection;
  const counts = { files: 0, directories: 0 };
  if (inspection.fs.tables.counters.createdUs > 0 && !view.inode(ROOT_INO)) {
    inspection.report('.', 'the root directory is missing');
  }
  await inspection.each<[number]>({ table: 'inodes', key: ['ino'] }, ([ino]) => {
    const inode = must(view.inode(ino), 'an inode that was just listed exists');
    if (inode.nlink > 0 && isDirectory(inode)) counts.directories++;
    if (inode.nlink > 0 && isRegular(inode)) counts.files++;
    for (const fault of faultsOf(inspection, inode)) inspection.report(inspection.nameOf(ino), fault);
  });
  return counts;
}

/** Each entry, present or retained, must lie in a directory and lead to an inode of its type at its own time. */
export async function checkEntries(inspection: Inspection): Promise<void> {
  const { inodes, counters } = inspection.fs.tables;
  const visit = (dir: number, name: Bytes, ino: number, type: number, timeUs: number): void => {
    const report = (fault: string): void =>
      inspection.report(
        `${inspection.nameOf(dir)}/${display(name)}`.replace(/^\.\//, ''),
        timeUs === FOREVER ? fault : `in the past, ${fault}`,
      );
    const [parent, inode] = [inodes.at(dir, timeUs), inodes.at(ino, timeUs)];
    if (!parent?.nlink || !isDirectory(parent)) report('its directory does not exist');
    if (!inode) report(`its inode ${ino} does not exist`);
    else if (typeOf(inode) !== type) report('its entry and its inode differ in type');
  };
  await inspection.each<[number, Bytes, number, number]>(
    { table: 'entries', key: ['dir', 'name'], columns: ['ino', 'type'] },
    (row) => visit(...row, FOREVER),
  );
  await inspection.each<[number, Bytes, number, number, number]>(
    { table: 'old_entries', key: ['dir', 'name', 'died'], columns: ['ino', 'type'] },
    ([dir, name, diedUs, ino, type]) => diedUs > counters.horizonUs && visit(dir, name, ino, type, diedUs - 1),
  );
}
