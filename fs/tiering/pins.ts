// Pins, which keep a file's data in the cache.
import { display, type Bytes } from '../../base/text/names.js';
import { footprint, opsNamed } from '../../hsm/index.js';
import type { Core } from '../core.js';
import { isScratchName, replacementOf, SAVE_US } from '../history/saves.js';
import { fromFields, S_IFREG } from '../inode.js';
import { CHANGE_KINDS, treeShapes, type FsOp, type TreeOp } from '../ops.js';
import type { Link } from '../tables/entries.js';
import { FOREVER } from '../tables/schema.js';

/** A pin that goes from a file to the one that takes its place. */
interface Handover {
  readonly from: number;
  readonly to: number;
  readonly name: Bytes;
  /** The old file lives on as a backup, which nobody asked to keep on disk. */
  readonly unpins: boolean;
}

export function isPinned({ tables }: Core, ino: number): boolean {
  return tables.catalog.value('SELECT 1 FROM pins WHERE ino = ?', ino) !== undefined;
}

/** What the pinned files that still have a name take in the cache. */
export function pinnedBytes({ tables }: Core): number {
  const sizes = tables.catalog.column('SELECT data_bytes FROM pins CROSS JOIN inodes USING (ino) WHERE nlink > 0');
  return sizes.reduce((sum, size) => sum + footprint(size), 0);
}

export function setPinned(fs: Core, inos: readonly number[], pinned: boolean): void {
  const changed = inos.filter((ino) => isPinned(fs, ino) !== pinned);
  if (changed.length > 0) fs.hsm.journal.commit([['pin', changed, pinned ? 1 : 0] satisfies FsOp]);
}

function isBackupName(name: Bytes, of: Bytes): boolean {
  return isScratchName(name) || (name.startsWith(of) && /^[-._ ]/.test(name.slice(of.length)));
}

/** For a name that a file gets. A pinned file that was renamed to something of its own keeps the pin to itself. */
function onArrival(
  fs: Core,
  { dir, name }: Link,
  to: number,
  links: ReadonlyMap<number, Bytes[]>,
  timeUs: number,
): Handover[] {
  const { entries, catalog } = fs.tables;
  const [last] = entries.tenures(dir, name, timeUs - SAVE_US, FOREVER, 1);
  if (!last || last.ino === to || !isPinned(fs, last.ino)) return [];
  const movedTo =
    last.diedUs === FOREVER
      ? (links.get(last.ino) ?? [])
      : catalog.column<Bytes>('SELECT name FROM entries WHERE ino = ? AND born >= ?', last.ino, last.diedUs);
  if (!movedTo.every((other) => isBackupName(other, name))) return [];
  return [{ from: last.ino, to, name, unpins: movedTo.length > 0 && fs.tables.inodes.latest(last.ino)?.nlink === 1 }];
}

/** For a name that is deleted. Its file may have been moved aside under any name while the new one was written. */
function onDeletion(fs: Core, { dir, name }: Link, timeUs: number): Handover[] {
  const entry = fs.tables.entries.lookup(dir, name, FOREVER);
  if (!entry || !isPinned(fs, entry.ino)) return [];
  const to = replacementOf(fs.tables, { ...entry, diedUs: timeUs });
  return to === undefined ? [] : [{ from: entry.ino, to, name, unpins: false }];
}

function handoversIn(fs: Core, ops: readonly TreeOp[], timeUs: number): Handover[] {
  const arrivals = [...opsNamed(treeShapes, 'link', ops)].filter(({ type }) => type === S_IFREG);
  const links = new Map<number, Bytes[]>();
  for (const { ino, name } of arrivals) if (!links.get(ino)?.push(name)) links.set(ino, [name]);
  const refilled = new Set(arrivals.map(({ dir, name }) => `${dir}/${name}`));
  const deletions = [...opsNamed(treeShapes, 'note', ops)].filter(
    ({ kind, dir, name }) => CHANGE_KINDS[kind] === 'deleted' && !refilled.has(`${dir}/${name}`),
  );
  return [
    ...arrivals.flatMap((link) => onArrival(fs, link, link.ino, links, timeUs)),
    ...deletions.flatMap((link) => onDeletion(fs, link, timeUs)),
  ].filter(({ to }) => !isPinned(fs, to));
}

/**
 * A pin stays with a file that is saved by being replaced. These ops see to that, in the same record as `ops`, which
 * are about to change the present.
 */
export function pinsPassedOn(fs: Core, ops: readonly TreeOp[], timeUs: number): FsOp[] {
  const { catalog, inodes } = fs.tables;
  const handovers = catalog.value('SELECT 1 FROM pins LIMIT 1') === undefined ? [] : handoversIn(fs, ops, timeUs);
  if (handovers.length === 0) return [];
  const coming = new Map(
    [...opsNamed(treeShapes, 'inode', ops)].map(({ ino, fields }) => [ino, fromFields(fields, 0)]),
  );
  let roomBytes = fs.hsm.cache.recallRoomBytes - pinnedBytes(fs);
  const passed = handovers.filter(({ from, to, name, unpins }) => {
    const [old, next] = [inodes.latest(from), coming.get(to) ?? inodes.latest(to)];
    const frees = old?.nlink && (unpins || coming.get(from)?.nlink === 0) ? footprint(old.dataBytes) : 0;
    const moreBytes = footprint(next?.dataBytes ?? 0) - frees;
    const fits = moreBytes <= Math.max(0, roomBytes);
    if (fits) roomBytes -= moreBytes;
    else fs.options.log.warn({ name: display(name) }, 'a pinned file was replaced by one that is too large to pin');
    return fits;
  });
  const changes: [number[], 0 | 1][] = [
    [passed.map(({ to }) => to), 1],
    [passed.flatMap(({ from, unpins }) => (unpins ? from : [])), 0],
  ];
  return changes.flatMap(([inos, pinned]): FsOp[] => (inos.length > 0 ? [['pin', inos, pinned]] : []));
}
