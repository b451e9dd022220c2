// Makes a store's catalog anew: from the archive, then from the store's own records, with the cache where it is.
import { Failure } from '../../base/errors.js';
import type { Bytes } from '../../base/text/names.js';
import type { Catalog } from '../../devices/catalog/catalog.js';
import type { Directory } from '../../devices/disk/directory.js';
import { EmptyArchive, opsNamed, Remains, Source, type Repair, type Resumed } from '../../hsm/index.js';
import { FileSystem, type FileSystemOptions } from '../file-system.js';
import { ROOT_INO } from '../inode.js';
import { treeShapes } from '../ops.js';
import { viewAt } from '../view.js';
import { census, rebuild } from './rebuild.js';
import { salvage, Traces, type Salvaged } from './salvage.js';

const SLICES_PER_STEP = 8192;

export interface Reconstruction {
  /** The store's cache, which is only read. */
  readonly cache: Directory;
  /** The damaged catalog, if it can be opened. */
  readonly old: Catalog | undefined;
  /** Gives a new, empty catalog and cache, and libraries that are open. */
  readonly stage: () => Promise<FileSystemOptions>;
  readonly allowMissing?: boolean | undefined;
}

export interface Reconstructed {
  /** How many of the store's own records were added to what the archive had. */
  readonly replayed: number;
  /** The changes between these two times are not in the tree. */
  readonly gap: { readonly after: string; readonly through: string } | undefined;
  readonly salvaged: Salvaged | undefined;
  readonly files: number;
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
}

/** For a store that has sent no metadata to the archive, whose own records must then reach back to its start. */
async function startEmpty(options: FileSystemOptions, store: string): Promise<FileSystem> {
  const source = await Source.without(options, store);
  const fs = new FileSystem({ ...options, replica: true });
  fs.start();
  await fs.hsm.lineage.inherit(source);
  return fs;
}

async function fromArchive({ stage, allowMissing }: Reconstruction, remains: Remains) {
  const staged = async (): Promise<FileSystemOptions> => {
    const options = await stage();
    remains.continueIn(options.catalog);
    return options;
  };
  const options = await staged();
  try {
    const { fs, problems } = await rebuild(options, { storeId: remains.store, allowMissing, lazy: true });
    return { fs, problems, follower: options.replica };
  } catch (error) {
    if (!(error instanceof EmptyArchive) || remains.store === undefined || options.replica) throw error;
    const fs = await startEmpty(await staged(), remains.store);
    if (allowMissing || fs.hsm.repairFrom(remains).shippedUs() === 0) return { fs, problems: [], follower: false };
    await fs.close();
    throw new Failure(
      'This store has written metadata to the archive, but none is there. See that its libraries are in place. ' +
        'To go on with what the cache alone holds, add --allow-missing.',
    );
  }
}

/** The store that went on from this one may have sent more of this one's records to the archive. */
function lastSharedUs({ tables }: FileSystem, repair: Repair, knownUs: number): number {
  let sharedUs = knownUs;
  for (const record of repair.recordsAfter(knownUs)) {
    const [timeUs, , ops] = record;
    const made = [...opsNamed(treeShapes, 'inode', ops)].some(
      ({ ino }) => tables.inodes.at(ino, timeUs)?.bornUs === timeUs,
    );
    if (made || tables.catalog.value('SELECT 1 FROM changes WHERE time = ?', timeUs)) sharedUs = timeUs;
  }
  return sharedUs;
}

async function carryOn(fs: FileSystem, remains: Remains, cache: Directory): Promise<Resumed & { salvaged?: Salvaged }> {
  const { hsm, tables } = fs;
  const horizonUs = tables.counters.horizonUs;
  const repair = hsm.repairFrom(remains);
  const resumed = await repair.resume();
  const strays = await repair.adoptCache();
  // Which data replaces what an unsent prune has forgotten is no longer known, so all of it counts as such.
  const pruned = horizonUs > 0 && tables.counters.horizonUs > horizonUs;
  for (let after = 0; pruned && after < Infinity;) {
    const ids = hsm.data.unarchivedBy(tables.counters.horizonUs, after, SLICES_PER_STEP);
    hsm.gate.noteHeirs(ids);
    after = ids.at(-1) ?? Infinity;
  }

  const { endUs, behind } = resumed;
  if (resumed.partedUs === undefined) return resumed;
  const partedUs = behind ? lastSharedUs(fs, repair, resumed.partedUs) : resumed.partedUs;
  if (partedUs >= endUs) return { ...resumed, partedUs: undefined };
  const traces = new Traces(viewAt(tables, partedUs));
  for (const record of repair.recordsAfter(partedUs)) traces.add(record);
  const lastShared = tables.catalog.value('SELECT max(id) FROM slices WHERE born <= ?', partedUs) ?? 0;
  const firstUnknownSlice = behind ? lastShared + 1 : hsm.data.nextId;
  return {
    ...resumed,
    partedUs,
    salvaged: await salvage(fs, { repair, traces, cache, strays, partedUs, endUs, firstUnknownSlice }),
  };
}

/**
 * Fills the last catalog that `stage` gave, and writes to no library. The new catalog refers to the log files of the
 * old cache and of the staged one, so the caller must bring those together.
 */
export async function reconstruct(request: Reconstruction): Promise<Reconstructed> {
  const remains = new Remains(request.cache, request.old);
  remains.makeDurable();
  const { fs, problems, follower } = await fromArchive(request, remains);
  try {
    if (follower) {
      await fs.hsm.repairFrom(remains).adoptCache();
      await fs.hsm.journal.commitCatalog();
      return { replayed: 0, gap: undefined, salvaged: undefined, ...census(fs), problems };
    }
    const { replayed, partedUs, endUs, salvaged } = await carryOn(fs, remains, request.cache);
    if (!fs.tables.inodes.latest(ROOT_INO)) throw new Failure('Neither the archive nor the cache holds any record.');
    await fs.hsm.journal.commitCatalog();
    const { timeline } = fs;
    const gap = partedUs === undefined ? undefined : { after: timeline.name(partedUs), through: timeline.name(endUs) };
    return { replayed, gap, salvaged, ...census(fs), problems };
  } finally {
    await fs.close();
  }
}
