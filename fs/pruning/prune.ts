// Moves the horizon and forgets what lies before it, in steps so short that nobody waits long for one.
import { UsageError } from '../../base/errors.js';
import { giveWay } from '../../base/foreground.js';
import type { FileSystem } from '../file-system.js';
import type { FsOp } from '../ops.js';
import { noteHeirs } from './heirs.js';
import { Pace } from './pace.js';
import { candidates, weightOf } from './prunable.js';
import { LargePrune } from './prune-large.js';

/** Few, because SQLite searches the list of free pages for each. */
const PAGES_PER_STEP = 32;
/** A prune changes so many pages that the catalog's usual commit, every two seconds, would itself be a long step. */
const STEPS_PER_COMMIT = 32;

/** Forgets the instants before `beforeUs`, but for snapshots and those in use. Returns how many inodes it touched. */
export async function prune(
  fs: FileSystem,
  beforeUs: number,
  signal?: AbortSignal,
  stepRows?: number,
): Promise<number> {
  const { hsm, timeline } = fs;
  hsm.journal.assertWritable();
  if (beforeUs > timeline.now()) throw new UsageError('That time is in the future.');
  let steps = 0;
  const breathe = (): Promise<void> => {
    if (++steps % STEPS_PER_COMMIT === 0) void hsm.journal.commitCatalog();
    return giveWay(fs.options.clock);
  };
  const pace = new Pace({ breathe }, signal, stepRows);
  const touched = await timeline.pruning.take(async () => {
    await noteHeirs(fs, beforeUs, pace);
    await hsm.gate.allowPrune();
    await moveHorizon(fs, beforeUs, pace);
    let count = 0;
    for (const inos of candidates(fs, timeline.horizonUs, pace.stepRows)) {
      await pruneInodes(fs, inos, pace);
      count += inos.length;
      await pace.breathe();
    }
    return count;
  }, signal);
  if (touched > 0) {
    await shrinkCatalog(fs, pace);
    await hsm.cache.compact(signal);
  }
  return touched;
}

/** The horizon moves at once. The lines of the log before it follow, with any that an interrupted prune left. */
async function moveHorizon({ hsm, tables, timeline }: FileSystem, beforeUs: number, pace: Pace): Promise<void> {
  const horizonUs = Math.max(beforeUs, timeline.horizonUs);
  const lineAt = (offset: number): number =>
    tables.catalog.value('SELECT time FROM changes ORDER BY time LIMIT 1 OFFSET ?', offset) ?? Infinity;
  while (timeline.horizonUs < horizonUs || lineAt(0) <= horizonUs) {
    hsm.journal.commit([['horizon', horizonUs, Math.min(horizonUs, lineAt(pace.stepRows))] satisfies FsOp]);
    await pace.breathe();
  }
}

/** Large inodes go first: the removal of a file takes its deleted directory along, however large that is. */
async function pruneInodes(fs: FileSystem, inos: readonly number[], pace: Pace): Promise<void> {
  const { hsm, tables, timeline, openFiles } = fs;
  const instants = timeline.kept().length;
  const batches: { inos: number[]; weight: number }[] = [];
  for (const ino of inos) {
    const weight = weightOf(tables, ino, instants, pace.stepRows);
    const batch = batches.at(-1);
    if (weight > pace.stepRows) await new LargePrune(fs, ino, pace).run();
    else if (!batch || batch.weight + weight > pace.stepRows) batches.push({ inos: [ino], weight });
    else {
      batch.inos.push(ino);
      batch.weight += weight;
    }
    await pace.spend(weight > pace.stepRows ? weight : Math.ceil(weight / 4));
  }
  for (const batch of batches) {
    const targets = batch.inos.map((ino): [number, 0 | 1] => [ino, openFiles.isOpen(fs.present, ino) ? 1 : 0]);
    hsm.journal.commit([['prune', targets, timeline.kept()] satisfies FsOp]);
    await pace.breathe();
  }
}

async function shrinkCatalog({ tables: { catalog } }: FileSystem, pace: Pace): Promise<void> {
  for (let pages = catalog.value('PRAGMA freelist_count') ?? 0; pages > 0; pages -= PAGES_PER_STEP) {
    catalog.exec(`PRAGMA incremental_vacuum(${PAGES_PER_STEP})`);
    await pace.breathe();
  }
}
