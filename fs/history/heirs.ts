// Before a prune: finds the unarchived data without which the archive would be left with no version of some file.
import type { FileSystem } from '../file-system.js';
import type { Inode } from '../inode.js';
import type { Bytes } from '../text/names.js';
import { extentsOf, pathsOf, resolvePath, viewAt, type View } from '../view.js';

const SLICES_PER_STEP = 256;

function slicesOf(view: View, inode: Inode | undefined): Set<number> {
  return new Set(inode ? Array.from(extentsOf(view, inode), ({ slice }) => slice) : []);
}

/** Tells the gate which slices take the place of archived data that a prune up to `horizonUs` forgets. */
export async function noteHeirs({ hsm, tables }: FileSystem, horizonUs: number, signal?: AbortSignal): Promise<void> {
  const { shipper, slices, gate, options } = hsm;
  const anchors = [Math.max(shipper.archivedThroughUs, tables.counters.horizonUs), shipper.shipped.throughUs];
  const earlier = anchors.filter((timeUs) => timeUs < horizonUs).map((timeUs) => viewAt(tables, timeUs));
  const later = viewAt(tables, horizonUs);
  const directories = new Map<number, Bytes | undefined>();
  const verdicts = new Map<number, boolean>();

  const replaces = (ino: number): boolean => {
    const kept = slicesOf(later, later.inode(ino));
    const paths = pathsOf(later, ino, directories);
    return earlier.some((view) =>
      [view.inode(ino), ...paths.map((path) => resolvePath(view, path))].some((forebear) => {
        const all = [...slicesOf(view, forebear)];
        const archived = all.filter((id) => slices.get(id)?.segment !== undefined);
        // A file that the archive has only ever had the start of loses nothing.
        return archived.length > 0 && (archived.length === all.length || archived.some((id) => !kept.has(id)));
      }),
    );
  };
  const isHeir = (slice: number): boolean =>
    tables.catalog.column('SELECT DISTINCT ino FROM refs WHERE slice = ? AND ino > 0', slice).some((ino) => {
      if (!verdicts.has(ino)) verdicts.set(ino, replaces(ino));
      return verdicts.get(ino);
    });

  for (let after = 0; earlier.length > 0 && shipper.shipped.throughUs > 0;) {
    const ids = slices.unarchivedBy(horizonUs, after, SLICES_PER_STEP);
    if (ids.length === 0) return;
    gate.recoveryPoint.noteHeirs(ids.filter(isHeir));
    after = Math.max(...ids);
    await options.clock.breathe();
    signal?.throwIfAborted();
  }
}
