// Before a prune: finds the unarchived data without which the archive would be left with no version of some file.
import type { FileSystem } from '../file-system.js';
import type { Inode } from '../inode.js';
import type { Bytes } from '../../base/text/names.js';
import { extentsOf, pathsOf, resolvePath, viewAt, type View } from '../view.js';
import type { Pace } from './pace.js';

const SLICES_PER_STEP = 256;

async function slicesOf(view: View, inode: Inode | undefined, pace: Pace): Promise<Set<number>> {
  const found = new Set<number>();
  for (const { slice } of inode ? extentsOf(view, inode) : []) {
    found.add(slice);
    await pace.spend(1);
  }
  return found;
}

/** Tells the gate which slices take the place of archived data that a prune up to `horizonUs` forgets. */
export async function noteHeirs({ hsm, tables }: FileSystem, horizonUs: number, pace: Pace): Promise<void> {
  const { archive, data, gate } = hsm;
  const anchors = [Math.max(archive.throughUs, tables.counters.horizonUs), archive.recordsThroughUs];
  const earlier = anchors.filter((timeUs) => timeUs < horizonUs).map((timeUs) => viewAt(tables, timeUs));
  const later = viewAt(tables, horizonUs);
  const directories = new Map<number, Bytes | undefined>();
  const verdicts = new Map<number, boolean>();

  const replaces = async (ino: number): Promise<boolean> => {
    const kept = await slicesOf(later, later.inode(ino), pace);
    const paths = pathsOf(later, ino, directories);
    for (const view of earlier) {
      for (const forebear of [view.inode(ino), ...paths.map((path) => resolvePath(view, path))]) {
        const all = await slicesOf(view, forebear, pace);
        let archived = 0;
        for (const id of all) {
          await pace.spend(1);
          // An heir stands for archived data that an earlier prune forgot, and hands that duty on.
          if (data.get(id)?.segment === undefined && !gate.isHeir(id)) continue;
          if (!kept.has(id)) return true;
          archived++;
        }
        // A file that the archive has only ever had the start of loses nothing.
        if (archived > 0 && archived === all.size) return true;
      }
    }
    return false;
  };
  const isHeir = async (slice: number): Promise<boolean> => {
    for (const ino of tables.catalog.column('SELECT DISTINCT ino FROM refs WHERE slice = ? AND ino > 0', slice)) {
      if (!verdicts.has(ino)) verdicts.set(ino, await replaces(ino));
      if (verdicts.get(ino)) return true;
    }
    return false;
  };

  for (let after = 0; earlier.length > 0 && archive.recordsThroughUs > 0;) {
    const ids = data.unarchivedBy(horizonUs, after, SLICES_PER_STEP);
    if (ids.length === 0) return;
    const heirs: number[] = [];
    for (const id of ids) if (await isHeir(id)) heirs.push(id);
    gate.noteHeirs(heirs);
    after = Math.max(...ids);
    await pace.breathe();
  }
}
