// Takes in another store's tree from items that cannot be trusted: first their survey, and then the rest.
import { Corruption, Errno } from '../../base/errors.js';
import { display, type Bytes } from '../../base/text/names.js';
import { formatSize } from '../../base/text/units.js';
import type { Watching } from '../../hsm/index.js';
import type { FileSystem } from '../file-system.js';
import type { FsOp } from '../ops.js';
import { publish } from '../publish.js';
import { createIndex } from '../query/indexing.js';
import { planArrival } from './destination.js';
import { itemShape, type Item, type Survey } from './items.js';
import { Planter } from './plant.js';
import { paceOf } from './unfinished.js';

export type Items = AsyncIterator<unknown>;

export interface Adopting extends Watching {
  readonly pool: string;
  readonly to: Bytes;
  readonly uid: number;
  /** Called once the adoption is on record, and before any segment of the source is. */
  readonly attach: () => Promise<void>;
}

/** What each takes in the catalog, with its record, which waits there for the archive. */
const CATALOG_BYTES = { name: 500, extent: 200, attributeByte: 3 };

async function nextOf(items: Items, signal: AbortSignal | undefined): Promise<Exclude<Item, { is: 'progress' }>> {
  for (;;) {
    const next = await items.next();
    signal?.throwIfAborted();
    const item = next.done ? undefined : itemShape.safeParse(next.value).data;
    if (!item) throw new Corruption(`The tree in that archive ${next.done ? 'is cut short' : 'is malformed'}.`);
    if (item.is !== 'progress') return item;
  }
}

export async function takeSurvey(items: Items, signal?: AbortSignal): Promise<Survey> {
  const item = await nextOf(items, signal);
  if (item.is !== 'survey') throw new Corruption('The tree in that archive is malformed.');
  return item;
}

export function requireRoom({ hsm }: FileSystem, { names, extents, attributeBytes }: Survey): void {
  const { name, extent, attributeByte } = CATALOG_BYTES;
  const neededBytes = names * name + extents * extent + attributeBytes * attributeByte;
  const spareBytes = Math.max(0, hsm.disks.catalogSpareBytes() ?? Infinity);
  hsm.disks.assertRoom('grow');
  if (neededBytes <= spareBytes) return;
  throw new Errno(
    'ENOSPC',
    `The tree needs about ${formatSize(neededBytes)} in the catalog, whose disk has ${formatSize(spareBytes)} to spare.`,
  );
}

/** Why this store cannot have an index as the source declared it, if it cannot. */
export function clashOf(
  { tables }: FileSystem,
  { attribute, kind, zone }: Survey['indexes'][number],
): string | undefined {
  const own = tables.indexes.get(attribute);
  const name = display(attribute);
  if (own && own.kind.name !== kind) return `${name} is indexed as a ${own.kind.name} here, and was a ${kind} there.`;
  if (own && kind === 'time' && own.zone !== zone)
    return `${name} is read in ${own.zone} here, and was in ${zone} there.`;
  return undefined;
}

/** If it rejects, the tree has either arrived whole or is left as `unfinishedOf` gives it. */
export async function adoptTree(fs: FileSystem, survey: Survey, items: Items, adopting: Adopting): Promise<void> {
  const { pool, to, uid, signal, onProgress } = adopting;
  const { journal } = fs.hsm;
  const planter = new Planter(fs, survey, pool, uid);
  await journal.sync();
  await adopting.attach();
  const pace = paceOf(fs, 'grow', signal);
  for (let item = await nextOf(items, signal); item.is !== 'end'; item = await nextOf(items, signal)) {
    if (item.is === 'survey') throw new Corruption('The tree in that archive is malformed.');
    await pace.spend(planter.take(item));
    if (item.is !== 'link') onProgress?.(item.extents.reduce((sum, { length }) => sum + length, 0));
  }
  planter.finish();
  for (const index of survey.indexes) {
    const { attribute, kind, zone } = index;
    if (clashOf(fs, index)) continue;
    if (!fs.tables.indexes.get(attribute)) journal.commit([['index', attribute, kind, zone] satisfies FsOp]);
    await createIndex(fs, attribute, kind, signal);
  }
  signal?.throwIfAborted();
  await publish(fs, () => planArrival(fs, planter.top, to, uid));
}
