// Changes to the present that do not come through the mount: a commit, a restore and an adoption.
import { must } from '../base/assert.js';
import { opsNamed, readOp, type Op } from '../hsm/index.js';
import type { Core, Staleness } from './core.js';
import { fromFields } from './inode.js';
import { treeShapes } from './ops.js';
import type { Link } from './tables/entries.js';

export interface Publication {
  readonly ops: readonly Op[];
  readonly uid: number;
  readonly timeUs: number;
  /** Files that the plan leaves alone for what they hold, and of which a program may have dirty pages. */
  readonly reliesOn?: readonly number[];
  /** Called when this plan is the one that counts, just before its record is written. */
  readonly onCommit?: () => void;
}

function stalenessOf({ tables }: Core, { ops, reliesOn = [] }: Publication): Staleness {
  const names = new Map<string, Link>();
  const inodes: number[] = [];
  const contents = new Map<number, { oldSize: number; newSize: number }>();
  const mapped = new Set<number>();
  for (const stored of ops) {
    const op = readOp(treeShapes, stored);
    if (op?.is === 'map') mapped.add(op.ino);
    if (op?.is !== 'link' && op?.is !== 'unlink') continue;
    const { dir, name } = op;
    if (tables.inodes.latest(dir)) names.set(`${dir} ${name}`, { dir, name });
  }
  for (const { fields } of opsNamed(treeShapes, 'inode', ops)) {
    const { ino, size } = fromFields(fields, 0);
    const old = tables.inodes.latest(ino);
    if (!old) continue;
    inodes.push(ino);
    if (mapped.has(ino) || size !== old.size) contents.set(ino, { oldSize: old.size, newSize: size });
  }
  for (const ino of reliesOn) {
    const size = tables.inodes.latest(ino)?.size ?? 0;
    if (!contents.has(ino)) contents.set(ino, { oldSize: size, newSize: size });
  }
  return { names: [...names.values()], inodes, contents };
}

/**
 * Commits what `plan` gives as one record, and resolves when that is durable and the mount shows it. Programs go on
 * working while the kernel's caches are emptied, so `plan` runs both before and after that, and must change nothing.
 */
export async function publish<Plan extends Publication>(fs: Core, plan: () => Plan): Promise<Plan> {
  const foresee = (): Staleness => {
    const { counters } = fs.tables;
    const { nextIno } = counters;
    try {
      return stalenessOf(fs, plan());
    } finally {
      counters.nextIno = nextIno;
    }
  };
  let made: Plan | undefined;
  const change = (): Staleness => {
    made = plan();
    const stale = stalenessOf(fs, made);
    made.onCommit?.();
    fs.hsm.journal.commit(made.ops, made.uid, made.timeUs);
    fs.openFiles.published.set(made.timeUs, true);
    for (const [ino, { oldSize, newSize }] of stale.contents) {
      const use = fs.openFiles.use(fs.present, ino);
      if (use && oldSize !== newSize) use.endMoved = true;
    }
    return stale;
  };
  if (fs.kernelCache) await fs.kernelCache.replace(foresee, change);
  else change();
  await fs.hsm.journal.sync();
  return must(made, 'the kernel cache runs the change that it is given');
}
