// What a prune would forget. It changes nothing.
import type { FileSystem } from '../file-system.js';
import { isDirectory } from '../inode.js';
import { fateOf, keptMaps } from './forget.js';
import { Pace } from './pace.js';
import { candidates, WindowReader } from './prunable.js';

export interface PrunePlan {
  /** The files and directories that lose some of their past. */
  readonly inodes: number;
  /** The deleted files of which nothing is left. */
  readonly deletedFiles: number;
  /** The data that nothing else refers to. */
  readonly bytes: number;
}

export async function planPrune(fs: FileSystem, beforeUs: number, signal?: AbortSignal): Promise<PrunePlan> {
  const { tables, timeline, hsm } = fs;
  const horizonUs = Math.max(beforeUs, timeline.horizonUs);
  const pace = new Pace(fs.options.clock, signal);
  const kept = timeline.kept(horizonUs);
  const seen = new Set<number>();
  /** For slices that several windows share, how many of those would still refer to them. */
  const shared = new Map<number, number>();
  let [deletedFiles, bytes] = [0, 0];

  const letGo = (slice: number): void => {
    const refs = shared.get(slice) ?? tables.catalog.value('SELECT count(*) FROM refs WHERE slice = ?', slice) ?? 0;
    if (refs > 1) return void shared.set(slice, refs - 1);
    shared.delete(slice);
    bytes += hsm.data.get(slice)?.length ?? 0;
  };
  const visit = async (ino: number): Promise<void> => {
    const fate = fateOf(tables, { ino, kept, open: fs.openFiles.isOpen(fs.present, ino) }, horizonUs);
    await pace.spend(1 + kept.length);
    if (!fate) return;
    if (fate.gone && fate.instants.length === 0 && !isDirectory(fate.latest)) deletedFiles++;
    for (const window of tables.windows.all(ino)) {
      const reader = new WindowReader(tables, ino, window, pace.stepRows);
      for (let weight = reader.advance(); weight > 0; weight = reader.advance()) await pace.spend(weight);
      for (const timeUs of keptMaps(fate, horizonUs, horizonUs)) {
        const map = tables.windows.at(ino, window, timeUs);
        for (const { slice } of map) reader.lastUs.delete(slice);
        await pace.spend(1 + map.length);
      }
      for (const [slice, lastUs] of reader.lastUs) {
        if (lastUs <= horizonUs) letGo(slice);
        await pace.spend(1);
      }
    }
  };

  for (const inos of candidates(fs, horizonUs, pace.stepRows)) {
    for (const ino of inos) {
      if (seen.has(ino)) continue;
      seen.add(ino);
      await visit(ino);
    }
    await pace.breathe();
  }
  return { inodes: seen.size, deletedFiles, bytes };
}
