// Makes an old or cloned store the archive's writer, and gives up what another copy of it has added.
import type { Bytes } from '../../base/text/names.js';
import type { Succession } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import { pathsOf } from '../view.js';

export interface TakeOver {
  /** The time of the last change that is given up. */
  readonly droppedThrough: string | undefined;
  /** Cartridges that hold the other store's work. They are kept until the admin discards it. */
  readonly abandoned: readonly string[];
  /** Files of this store whose data the other one has erased. */
  readonly lost: readonly Bytes[];
}

function outcomeOf({ timeline, advisor, present }: FileSystem, plan: Succession): TakeOver {
  const { droppedThroughUs, abandoned, lostSlices } = plan;
  const inos = new Set(lostSlices.flatMap((slice) => advisor.currentUsers(slice)));
  return {
    droppedThrough: droppedThroughUs === undefined ? undefined : timeline.name(droppedThroughUs),
    abandoned,
    lost: [...inos].flatMap((ino) => pathsOf(present.view, ino)).sort(),
  };
}

/** Reads the archive, and changes nothing. */
export async function planTakeOver(fs: FileSystem): Promise<TakeOver> {
  return outcomeOf(fs, await fs.hsm.lineage.planSuccession());
}

/** `fs` has just been started for writing, and has not been compared with the archive. */
export async function takeOver(fs: FileSystem): Promise<TakeOver> {
  const plan = await fs.hsm.lineage.planSuccession();
  const outcome = outcomeOf(fs, plan);
  await fs.hsm.lineage.succeed(plan);
  await fs.hsm.archive.sync();
  // The other store may have erased the copies of data that this one still has on disk.
  await fs.hsm.copies.mend(undefined);
  return outcome;
}
