// A store that joins the archive's line of descent: what it must have by then, and what it may do without.
import assert from 'node:assert/strict';
import type { Kept } from '../../../../fs/recovery/catch-up.js';
import type { FileSystem } from '../../../support/inside.js';
import type { Reconstructed } from '../../../../fs/recovery/reconstruct.js';
import { extentsOf, resolvePath } from '../../../../fs/view.js';
import type { Store } from '../site/store.js';
import type { World } from '../world.js';
import { chunksOf, holdersIn, isHeld, retained, type Holder, type Holders } from './holders.js';
import { dataOf, descends, nameOf, shownBy, type Chunk, type Instant, type Part } from './lineage.js';
import { snapshotsIn, type Rebuilt } from './rehearsal.js';
import { landPending } from './store-watch.js';

function holdingsOf(world: World, fs: FileSystem, head: Instant, what: string): [Set<Chunk>, Holders] {
  const snapshots = snapshotsIn(world, fs, head, what).values();
  const chunks = chunksOf([...retained(head, fs.timeline.horizonUs, what), ...snapshots]);
  return [chunks, holdersIn(fs, chunks, world.blocks, world)];
}

export function forfeit({ harm }: World, store: Store, chunk: Chunk): void {
  store.forfeited.add(chunk);
  harm.forfeited.add(chunk);
}

/** A rebuilt store has all that the archive was last seen to hold, unless the admin did without a part of that. */
export function adoptArchive(world: World, store: Store, fs: FileSystem, before: Rebuilt, allowMissing: boolean): void {
  const { lineage, exported } = world;
  const what = 'The rebuilt store';
  const head = lineage.identify(shownBy(fs), what);
  const owed = allowMissing && exported.size > 0 ? undefined : before;
  assert(descends(head, owed?.latest), `${what} has ${nameOf(head)}, and the archive had ${nameOf(owed?.latest)}.`);
  const [chunks, holders] = holdingsOf(world, fs, head, what);
  Object.assign(store, { head, promised: head, holders, mayDrop: owed ? undefined : before.latest });
  store.snapshots = snapshotsIn(world, fs, head, what);
  for (const chunk of chunks) {
    if (isHeld(holders.get(chunk))) continue;
    assert(
      !isHeld(owed?.holders.get(chunk)) || world.isOvertaken(store),
      `${what} lacks chunk ${chunk}, which the archive had.`,
    );
    forfeit(world, store, chunk);
  }
}

/** The times at which a catalog's tree changed after a time, in order. */
function changesAfter({ tables }: FileSystem, timeUs: number): number[] {
  const sql = 'SELECT born FROM inodes WHERE born > ? UNION SELECT born FROM old_inodes WHERE born > ? ORDER BY 1';
  return tables.catalog.column(sql, timeUs, timeUs);
}

/** Enters in the model what a command has added to the tree in steps of its own choosing. */
function learnLaterChanges({ lineage, site }: World, store: Store, fs: FileSystem): void {
  for (const timeUs of changesAfter(fs, store.head.timeUs)) {
    const shown = shownBy(fs, timeUs);
    if (shown.timeUs > store.head.timeUs)
      store.head = lineage.add(shown, store.head, store.snapshots, site.clock.elapsedUs);
  }
  store.promised = store.head;
}

/** A repair from the archive keeps all that the archive had, and all that the store promised unless it names a gap. */
export function adoptRepair(
  world: World,
  store: Store,
  fs: FileSystem,
  { gap }: Reconstructed,
  allowMissing: boolean,
): void {
  const { lineage, archive, exported } = world;
  const what = 'The repaired store';
  landPending(world, store, fs);
  const { horizonUs } = fs.timeline;
  let base: Instant | undefined;
  for (const timeUs of [horizonUs, ...changesAfter(fs, horizonUs)].reverse()) {
    base = lineage.find(shownBy(fs, timeUs));
    if (base || !gap) break;
  }
  // If even the first record is gone, the salvaged files get a new root.
  if (gap) base ??= lineage.add(shownBy(fs, changesAfter(fs, 0)[0]), undefined, new Map(), world.site.clock.elapsedUs);
  assert(base, `${what} shows a tree that never existed.`);
  const owed = allowMissing && exported.size > 0 ? undefined : archive.rebuilt;
  assert(descends(base, owed?.latest), `${what} has ${nameOf(base)}, and the archive had ${nameOf(owed?.latest)}.`);
  assert(
    gap || descends(base, store.promised),
    `${what} has ${nameOf(base)} for ${nameOf(store.promised)}, and names no gap.`,
  );
  world.count(gap ? 'repair that names a gap' : 'repair from the archive');

  const before = store.holders;
  store.snapshots = snapshotsIn(world, fs, base, what);
  Object.assign(store, { head: base, pending: undefined, mayDrop: owed ? undefined : archive.rebuilt.latest });
  learnLaterChanges(world, store, fs);
  const [chunks, holders] = holdingsOf(world, fs, store.head, what);
  store.holders = holders;
  for (const chunk of chunks) {
    if (isHeld(holders.get(chunk))) continue;
    assert(
      !isHeld(owed?.holders.get(chunk)) || world.isOvertaken(store),
      `${what} lacks chunk ${chunk}, which the archive had.`,
    );
    const wasOnlyCached =
      before.get(chunk)?.cached && before.get(chunk)?.blocks.length === 0 && !world.archived.has(chunk);
    assert(gap || !wasOnlyCached, `${what} lacks chunk ${chunk}, which the cache had.`);
    forfeit(world, store, chunk);
  }
}

function everHad(head: Instant | undefined, path: string, chunks: readonly Part[]): boolean {
  while (head && head.files.get(path)?.join() !== chunks.join()) head = head.parent;
  return head !== undefined;
}

/** An earlier catch-up may have put the same bytes into a second slice, of which this file knows nothing. */
function holderInFile(holder: Holder | undefined, { present: { view } }: FileSystem, path: string): Holder | undefined {
  const slices = [...extentsOf(view, resolvePath(view, path)!)].map(({ slice }) => slice);
  return holder?.twins?.find(({ slice }) => slices.includes(slice)) ?? holder;
}

/** After a catch-up the archive's files are as they were, and each file that only the old store had is kept whole. */
export function adoptKept(
  world: World,
  { old, next }: { old: Store; next: Store },
  { from, fs }: { from: FileSystem; fs: FileSystem },
  kept: Kept,
): void {
  const base = next.head;
  learnLaterChanges(world, next, fs);
  const { files } = next.head;
  for (const [path, chunks] of base.files) assert.deepEqual(files.get(path), chunks, `A catch-up changed ${path}.`);
  for (const [path, chunks] of old.head.files) {
    if (everHad(base, path, chunks)) continue;
    const copy = files.get(`${kept.directory}/${path}`);
    assert(copy, `A catch-up did not keep ${path}.`);
    const lacking = dataOf(chunks).filter((chunk) => !dataOf(copy).includes(chunk));
    assert(
      lacking.length === 0 || kept.damaged.includes(path),
      `A catch-up lost a part of ${path}, and did not say so.`,
    );
    for (const chunk of lacking) {
      const { cached, adopted, blocks = [] } = holderInFile(old.holders.get(chunk), from, path) ?? {};
      const atHand = [...world.blocks.values()].filter(
        (block) => blocks.includes(block) && !world.exported.has(block.label),
      );
      assert(!cached && !adopted && atHand.length === 0, `A catch-up left chunk ${chunk} of ${path} behind.`);
    }
    world.count('file kept by a catch-up');
  }
  const [chunks, holders] = holdingsOf(world, fs, next.head, 'The store that caught up');
  next.holders = holders;
  for (const chunk of chunks) {
    if (isHeld(holders.get(chunk))) next.forfeited.delete(chunk);
    // The old store may have it only in the history of a copy that an earlier catch-up made.
    else if (world.lineage.birthsOf(chunk).length === 1)
      assert(
        !old.holders.get(chunk)?.cached || holders.get(chunk)?.deceived,
        `A catch-up left chunk ${chunk} in the old cache.`,
      );
  }
}

/** A store that has taken over has named the files whose data the other one erased. */
export function acceptTakeOver(world: World, store: Store, lost: readonly string[]): void {
  const { harm, blocks } = world;
  const standing = new Set(blocks.values());
  for (const [path, chunks] of store.head.files) {
    const isErased = (chunk: Chunk) => {
      const holder = store.holders.get(chunk);
      if (!holder || holder.cached || holder.adopted || harm.struck.has(chunk) || store.forfeited.has(chunk))
        return false;
      return !holder.blocks.some((block) => standing.has(block));
    };
    assert(!dataOf(chunks).some(isErased) || lost.includes(path), `A take-over did not say that ${path} is lost.`);
  }
}
