// Fills an empty catalog from the archive, for a new writer or for a follower.
import { Failure, UsageError } from '../devices/errors.js';
import { requireKey } from '../hsm/archive/key-check.js';
import { Replica } from '../hsm/archive/replica.js';
import { ArchiveScan, type FoundBlock } from '../hsm/archive/scan.js';
import { newIdentity, writeIdentity } from '../hsm/identity.js';
import { FileSystem, type FileSystemOptions } from './file-system.js';
import { isRegular, ROOT_INO } from './inode.js';
import type { Bytes } from './text/names.js';
import { stateOf } from './tiering/state.js';
import { FOREVER } from './tables/schema.js';
import { viewAt, walk } from './view.js';

export interface Rebuilt {
  /** Still open, and read-only. The caller closes it. */
  readonly fs: FileSystem;
  readonly files: number;
  /** Files with data that never reached the archive, or whose cartridges are gone. */
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
}

export function replicaOf({ hsm }: FileSystem): Replica {
  return new Replica(hsm.journal, hsm.map, hsm.shipper, {
    ...hsm.options,
    store: hsm.identity.store,
    tables: hsm.tables,
  });
}

/** A library may hold a stray cartridge or two, so without `wanted` the store with the most is meant. */
function chooseStore(scan: ArchiveScan, where: string, wanted: string | undefined): FoundBlock[] {
  const stores = new Map<string, FoundBlock[]>();
  for (const block of scan.lastBlocks()) {
    const { store } = block.segment;
    if (store.startsWith(wanted ?? '')) stores.set(store, [...(stores.get(store) ?? []), block]);
  }
  const [first, second] = [...stores.values()].sort((a, b) => b.length - a.length);
  if (!first) {
    throw new Failure(
      [`${where} holds nothing of ${wanted ? `store ${wanted}` : 'any store'}.`, ...scan.problems].join(' ') +
        ' A store writes its metadata there with `varve sync`.',
    );
  }
  if (first.length === second?.length) {
    throw new UsageError(`${where} holds several stores: ${[...stores.keys()].join(', ')}. Choose with --store-id.`);
  }
  return first;
}

/** `options.replica` asks for a follower. Otherwise the new store takes over as the archive's writer. */
export async function rebuild(options: FileSystemOptions, storeId?: string): Promise<Rebuilt> {
  const { devices, catalog } = options;
  const where = devices.map(({ library }) => library.location).join(' and ');
  const scan = new ArchiveScan(devices);
  await scan.update();
  const blocks = chooseStore(scan, where, storeId);
  const { store, key } = blocks[0]!.segment;
  requireKey(key, options.key);
  const claimed = await Promise.all(devices.map(({ library }) => library.epoch()));
  const epoch = Math.max(...claimed, ...blocks.map(({ segment }) => segment.epoch)) + 1;
  writeIdentity(catalog, newIdentity({ store, key, epoch }));

  const fs = new FileSystem({ ...options, replica: true });
  fs.start();
  try {
    const { hsm } = fs;
    const replica = replicaOf(fs);
    let { used, problems } = await replica.catchUp(scan);
    if (!fs.tables.inodes.latest(ROOT_INO)) {
      throw new Failure([`${where} holds no complete metadata.`, ...scan.problems, ...problems].join(' '));
    }
    // An old writer on another machine may be running. Once it is fenced, a second look finds all that it wrote.
    // A robot is claimed by the first write, so that a rebuild can be rehearsed beside its store.
    const shared = options.replica ? [] : devices.filter(({ library }) => library.randomAccess);
    if (shared.length > 0) {
      for (const device of shared) await hsm.gate.descent.claim(device);
      await scan.update();
      const later = await replica.catchUp(scan);
      [used, problems] = [[...used, ...later.used], later.problems];
    }
    if (!options.replica) {
      replica.adopt(
        used.slice(
          Math.max(
            0,
            used.findLastIndex((batch) => batch.checkpoint),
          ),
        ),
        options.target,
      );
      for (const { label, segment } of scan.lastBlocks()) if (segment.store === store) hsm.writer.mark(label, 'open');
    }
    await hsm.cartridges.survey();
    await hsm.journal.checkpoint();
    return {
      fs,
      ...(options.replica ? { files: 0, lost: [] } : census(fs)),
      problems: [...scan.problems, ...problems],
    };
  } catch (error) {
    await fs.close();
    throw error;
  }
}

function census(fs: FileSystem): { files: number; lost: Bytes[] } {
  const view = viewAt(fs.tables, FOREVER);
  const lost: Bytes[] = [];
  let files = 0;
  for (const { path, inode } of walk(view, view.inode(ROOT_INO)!, '')) {
    if (!isRegular(inode)) continue;
    files++;
    if (stateOf(fs.locations, view, inode).state === 'lost') lost.push(path);
  }
  return { files, lost };
}
