// Fills an empty catalog from the archive, for a new writer or for a follower.
import { must } from '../../base/assert.js';
import { Failure, UsageError } from '../../base/errors.js';
import { isOnline } from '../../hsm/archive/cartridges.js';
import { requireKey } from '../../hsm/archive/format/key-check.js';
import { Replica } from '../../hsm/archive/metadata/replica.js';
import type { ArchiveScan, FoundBlock } from '../../hsm/archive/metadata/scan.js';
import { MissingCartridges, shortfallOf } from '../../hsm/archive/metadata/shortfall.js';
import { inherit, Survey } from '../../hsm/gate/succession.js';
import { newIdentity, writeIdentity } from '../../hsm/identity.js';
import { FileSystem, type FileSystemOptions } from '../file-system.js';
import { isRegular, ROOT_INO } from '../inode.js';
import type { Bytes } from '../../base/text/names.js';
import { stateOf } from '../tiering/state.js';
import { FOREVER } from '../tables/schema.js';
import { viewAt, walk } from '../view.js';

export interface Rebuilt {
  /** Still open, and read-only. The caller closes it. */
  readonly fs: FileSystem;
  readonly files: number;
  /** Files with data that never reached the archive, or whose cartridges are gone. */
  readonly lost: readonly Bytes[];
  readonly problems: readonly string[];
}

export interface RebuildRequest {
  /** Which store, if the archive holds several: its id, or the start of it. */
  readonly storeId?: string | undefined;
  /** Goes on without cartridges that hold, or may hold, the only copy of something. */
  readonly allowMissing?: boolean | undefined;
  /**
   * For a store that is only being mended: another writer stays at work until this one first writes to the archive, and
   * exported cartridges are not asked for unless they hold metadata.
   */
  readonly lazy?: boolean;
}

/** The libraries hold no metadata of the store. */
export class EmptyArchive extends Failure {}

export function replicaOf({ hsm }: FileSystem): Replica {
  return new Replica(hsm.journal, hsm.map, hsm.shipper, {
    ...hsm.options,
    store: hsm.identity.store,
    tables: hsm.tables,
  });
}

/** A library may hold a stray cartridge or two, so without `wanted` the store with the most is meant. */
function chooseStore(scan: ArchiveScan, where: string, wanted: string | undefined): FoundBlock | undefined {
  const stores = new Map<string, FoundBlock[]>();
  for (const block of scan.lastBlocks()) {
    const { store } = block.segment;
    if (store.startsWith(wanted ?? '')) stores.set(store, [...(stores.get(store) ?? []), block]);
  }
  const [first, second] = [...stores.values()].sort((a, b) => b.length - a.length);
  if (first && first.length === second?.length) {
    throw new UsageError(`${where} holds several stores: ${[...stores.keys()].join(', ')}. Choose with --store-id.`);
  }
  return first?.[0];
}

/** `options.replica` asks for a follower. Otherwise the new store takes over as the archive's writer. */
export async function rebuild(options: FileSystemOptions, wanted: RebuildRequest | string = {}): Promise<Rebuilt> {
  const { storeId, allowMissing, lazy }: RebuildRequest = typeof wanted === 'string' ? { storeId: wanted } : wanted;
  const { devices, catalog } = options;
  const where = devices.map(({ library }) => library.location).join(' and ');
  const survey = new Survey(devices);
  const { scan } = survey;
  await survey.update();
  const unread = devices
    .flatMap(({ library }) => library.cartridges())
    .filter((some) => !isOnline(some) && some.usedBytes > 0);
  const exported = new Set(unread.flatMap(({ label, place }) => (place === 'exported' ? [label] : [])));
  const nothing = (cause: string): Failure =>
    unread.length > 0
      ? new MissingCartridges(
          unread.map(({ label }) => label),
          exported,
          'everything',
        )
      : new EmptyArchive(cause);

  const block = chooseStore(scan, where, storeId);
  if (!block) {
    const cause = `${where} holds nothing of ${storeId ? `store ${storeId}` : 'any store'}.`;
    throw nothing([cause, ...scan.problems, 'A store writes its metadata there with `varve sync`.'].join(' '));
  }
  const { store, key } = block.segment;
  requireKey(key, options.key);
  writeIdentity(catalog, newIdentity({ store, key, epoch: survey.nextEpoch(store) }));

  const fs = new FileSystem({ ...options, replica: true });
  fs.start();
  try {
    const { hsm } = fs;
    const replica = replicaOf(fs);
    let found = await replica.catchUp(scan);
    if (!fs.tables.inodes.latest(ROOT_INO)) {
      throw nothing([`${where} holds no complete metadata.`, ...scan.problems, ...found.problems].join(' '));
    }
    await hsm.cartridges.survey();
    if (options.replica) {
      await hsm.journal.commitCatalog();
      return { fs, files: 0, lost: [], problems: [...scan.problems, ...found.problems] };
    }
    const lacking = shortfallOf(hsm, survey, found.stuck, lazy);
    if (lacking.wanted.length > 0 && !allowMissing) {
      throw new MissingCartridges(lacking.wanted, exported, lacking.whole ? 'data' : 'metadata');
    }

    // An old writer on another machine may be running. Once it is fenced, a second look finds all that it wrote.
    // A robot is claimed by the first write, so that a rebuild can be rehearsed beside its store.
    const shared = lazy ? [] : devices.filter(({ library }) => library.traits.remote);
    if (shared.length > 0) {
      for (const device of shared) await hsm.gate.descent.claim(device);
      await survey.update();
      const later = await replica.catchUp(scan);
      found = { ...later, used: [...found.used, ...later.used] };
    }
    const { used, stuck } = found;
    const { whole, short } = shortfallOf(hsm, survey, stuck);
    const checkpoint = used.findLastIndex((batch) => batch.checkpoint);
    replica.adopt(used.slice(Math.max(0, checkpoint)), options.target);
    await inherit(hsm, survey, used.at(-1), whole);
    await hsm.journal.commitCatalog();
    const unreached = short && !stuck ? ['The latest metadata cannot be read, so the last changes are lost.'] : [];
    return { fs, ...census(fs), problems: [...scan.problems, ...found.problems, ...unreached] };
  } catch (error) {
    await fs.close();
    throw error;
  }
}

export function census(fs: FileSystem): { files: number; lost: Bytes[] } {
  const view = viewAt(fs.tables, FOREVER);
  const lost: Bytes[] = [];
  let files = 0;
  for (const { path, inode } of walk(view, must(view.inode(ROOT_INO), 'the present has a root'), '')) {
    if (!isRegular(inode)) continue;
    files++;
    if (stateOf(fs.locations, view, inode).state === 'lost') lost.push(path);
  }
  return { files, lost };
}
