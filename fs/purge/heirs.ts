// Before part of a file's past is forgotten: finds the data that the archive must have first, to have some version of it.
import type { Bytes } from '../../base/text/names.js';
import type { FileSystem } from '../file-system.js';
import { extentsOf, resolvePath } from '../view.js';
import { mapRows, namingsOf } from './past.js';
import { Paths } from './paths.js';

function isInArchive({ hsm, tables }: FileSystem, ino: number): boolean {
  // An heir stands for archived data that was forgotten earlier, and hands that duty on.
  const counts = (slice: number): boolean => hsm.data.get(slice)?.segment !== undefined || hsm.gate.isHeir(slice);
  for (const window of tables.windows.all(ino)) {
    if (mapRows(tables, ino, window).some(({ extents }) => extents.some(({ slice }) => counts(slice)))) return true;
  }
  return false;
}

/** The unarchived slices of the file as it is now, and of the files that have taken its names. */
export function heirsOf(fs: FileSystem, ino: number, paths = new Paths(fs.tables)): number[] {
  const { hsm, tables } = fs;
  const { view } = fs.present;
  if (hsm.cache.unarchivedBytes === 0 || !isInArchive(fs, ino)) return [];
  const successors = new Set([ino]);
  for (const naming of namingsOf(tables, ino)) {
    const byPath = (path: Bytes | undefined): number | undefined =>
      path === undefined ? undefined : resolvePath(view, path)?.ino;
    for (const found of [view.lookup(naming.dir, naming.name)?.ino, ...paths.of(naming).map(byPath)]) {
      if (found !== undefined) successors.add(found);
    }
  }
  const heirs = new Set<number>();
  for (const successor of successors) {
    const inode = view.inode(successor);
    for (const { slice } of inode?.nlink ? extentsOf(view, inode) : []) {
      if (hsm.data.get(slice)?.segment === undefined && !hsm.gate.isHeir(slice)) heirs.add(slice);
    }
  }
  return [...heirs];
}
