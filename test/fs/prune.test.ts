// A prune in small steps, however it is interrupted, ends as one in a single step does, and as its plan said.
import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { WINDOW_BYTES } from '../../fs/extents.js';
import { changeLog } from '../../fs/history/change-log.js';
import { prune } from '../../fs/pruning/prune.js';
import { planPrune } from '../../fs/pruning/prune-plan.js';
import { inodeOp, mapOp } from '../../fs/ops.js';
import { extentsOf, viewAt, walk } from '../../fs/view.js';
import { CALLER } from '../sim/observe.js';
import { Random } from '../sim/random.js';
import { Store } from '../sim/store.js';

const WRITING = { uid: 0, dropSetId: false };
const TABLES = ['slices', 'refs', 'inodes', 'old_inodes', 'old_entries', 'xattrs', 'changes', 'unparsed'];

async function patch(store: Store, path: string, offsets: Iterable<number>): Promise<void> {
  const handle = store.vfs.open(store.node(path), constants.O_WRONLY, CALLER);
  for (const offset of offsets) await store.run(Promise.resolve(handle.write(offset, Buffer.alloc(20, 1), WRITING)));
  handle.close();
}

/** Returns the instants after each change. */
async function makeHistory(store: Store, seed: number): Promise<number[]> {
  const random = new Random(seed);
  const { fs } = store;
  const made = new Map<string, number>();
  const instants: number[] = [];
  fs.hsm.journal.commit([
    ['index', 'user.n', 'number', 'UTC'],
    ['cover', 'user.n', 1e9],
  ]);
  for (let step = 0; step < 120; step++) {
    const path = `${random.pick(['d', 'e'])}/${random.below(2)}`;
    const madeUs = made.get(path);
    if (madeUs === undefined) {
      await store.write(path, 100);
      await patch(store, path, [WINDOW_BYTES, 2 * WINDOW_BYTES]);
      made.set(path, fs.timeline.now());
    } else if (random.chance(0.06)) {
      await store.remove(path);
      made.delete(path);
    } else if (random.chance(0.2)) {
      // Slices that had left the file come back to it.
      const { ino } = store.node(path);
      const past = viewAt(fs.tables, random.pick([madeUs, ...instants.filter((timeUs) => timeUs > madeUs)]));
      const inode = fs.present.view.inode(ino)!;
      fs.hsm.journal.commit([mapOp(ino, [...extentsOf(past, past.inode(ino)!)]), inodeOp(inode)]);
    } else if (random.chance(0.25)) {
      const { ino } = store.node(path);
      const inode = { ...fs.present.view.inode(ino)!, xattrs: 1 };
      fs.hsm.journal.commit([['xattr', ino, 'user.n', Buffer.from(`not a number ${step}`)], inodeOp(inode)]);
    } else await patch(store, path, [random.pick([0, 10, 20, 40, 80, WINDOW_BYTES, 2 * WINDOW_BYTES])]);
    if (random.chance(0.03)) fs.timeline.createSnapshot(`s${step}`);
    instants.push(fs.timeline.now());
    if (step !== 60) continue;
    await store.write('e/last', 10);
    await store.remove('e');
    for (const name of ['e/0', 'e/1']) made.delete(name);
  }
  return instants;
}

function tablesOf({ fs: { tables } }: Store) {
  return Object.fromEntries(TABLES.map((name) => [name, tables.catalog.tuples(`SELECT * FROM ${name}`)]));
}

function shownAt({ fs: { tables, timeline } }: Store, instants: readonly number[]) {
  return [...instants, ...timeline.snapshots().map(({ timeUs }) => timeUs)].map((timeUs) => {
    const view = viewAt(tables, timeUs);
    return [...walk(view, view.inode(1)!, '')].map(({ name, inode }) => [name, [...extentsOf(view, inode)]]);
  });
}

const storedBytes = ({ fs }: Store) => fs.tables.catalog.value('SELECT total(length) FROM slices')!;

test.each([1, 2, 4, 6, 8])('small steps, interrupted, end as one large step does: seed %i', async (seed) => {
  const [whole, stepped] = [await Store.make(), await Store.make()];
  const instants = await makeHistory(whole, seed);
  expect(await makeHistory(stepped, seed)).toEqual(instants);
  const kept = instants.slice(65 + 6 * seed);
  const horizonUs = kept[0]!;
  const shown = shownAt(whole, kept);

  const [plan, before] = [await whole.run(planPrune(whole.fs, horizonUs)), storedBytes(whole)];
  expect(tablesOf(whole)).toEqual(tablesOf(stepped));
  await whole.run(prune(whole.fs, horizonUs, undefined, 1e6));
  expect(plan.bytes).toBeGreaterThan(0);
  expect(before - storedBytes(whole)).toBe(plan.bytes);
  const logOf = ({ fs }: Store) => [...changeLog(fs.tables, '', 0, fs.timeline.now())].flat();

  let interruptions = 0;
  for (let records = 1, ended = false; !ended; records *= 2) {
    const stop = new AbortController();
    let [left, lastUs] = [records, stepped.hsm.journal.lastRecordUs];
    const watch = () => {
      if (stepped.hsm.journal.lastRecordUs > lastUs && --left === 0) stop.abort(new Error('stopped'));
      lastUs = stepped.hsm.journal.lastRecordUs;
    };
    const pruning = prune(stepped.fs, horizonUs, stop.signal, 2 + 3 * seed).then(
      () => (ended = true),
      (error: unknown) => [expect(error).toBe(stop.signal.reason), interruptions++],
    );
    await stepped.clock.run(pruning, watch);
    await stepped.remount();
    expect(await stepped.problems()).toEqual([]);
    expect(shownAt(stepped, kept)).toEqual(shown);
    expect(logOf(stepped)).toEqual(logOf(whole));
  }
  expect(interruptions).toBeGreaterThan(2);
  expect(tablesOf(stepped)).toEqual(tablesOf(whole));
});

test('no step of a prune changes many rows, however the history is spread', async () => {
  const store = await Store.make();
  const { fs, clock } = store;
  const offsets = (at: (index: number) => number) => Array.from({ length: 600 }, (_, index) => at(index));
  for (const path of ['hot', 'wide']) await store.write(path, '');
  await patch(
    store,
    'hot',
    offsets((index) => (index % 7) * 100),
  );
  await patch(
    store,
    'wide',
    offsets((index) => index * WINDOW_BYTES),
  );
  await store.fill('many', 600, 1);
  for (const path of ['many', 'wide']) await store.remove(path);
  await store.run(store.hsm.journal.commitCatalog());

  const changed = () => fs.tables.catalog.value('SELECT total_changes()')!;
  let [before, most] = [changed(), 0];
  await clock.run(prune(fs, fs.timeline.now(), undefined, 20), () => {
    [before, most] = [changed(), Math.max(most, changed() - before)];
  });
  expect(most).toBeLessThan(150);
  expect(fs.tables.catalog.value('SELECT count(*) FROM slices')).toBe(7);
  expect(await store.problems()).toEqual([]);
});
