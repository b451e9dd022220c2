// Retention by path against a model, and what `du` counts.
import { constants } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { sleep } from '../../base/clock.js';
import { checkSettings, parseSettings } from '../../daemon/config.js';
import { configText } from '../../daemon/store/config-text.js';
import { WINDOW_BYTES } from '../../fs/extents.js';
import { HistoryCost } from '../../fs/history/cost.js';
import { restore } from '../../fs/history/restore.js';
import { pruneExpired } from '../../fs/pruning/expiry.js';
import { prune } from '../../fs/pruning/prune.js';
import { purge } from '../../fs/purge/purge.js';
import { retentionOf } from '../../fs/retention/retention.js';
import { Rules } from '../../fs/retention/rules.js';
import { usageOf, type UsageRequest } from '../../fs/retention/usage.js';
import { FOREVER } from '../../fs/tables/schema.js';
import { extentsOf, viewAt } from '../../fs/view.js';
import { Store } from '../sim/store.js';
import { ROOT } from '../support/file-system.js';
import { keyOf, Life, type Sight } from './life.js';

const HOUR = 3_600_000;
const SCRATCH = { retention: HOUR, paths: [{ path: 'scratch', retention: 0 }] };
const slices = ({ fs }: Store) => fs.tables.catalog.value('SELECT count(*) FROM slices');
const thin = (store: Store, stepRows?: number) => store.run(retentionOf(store.fs).thin(undefined, true, stepRows));

test.each([1, 2, 3, 4])('each version lasts as long as the longest retention of its paths: seed %i', async (seed) => {
  const store = await Store.make({}, seed);
  const life = new Life(store);
  const { random } = store;
  const retentions: Record<string, number> = { a: 0, b: Infinity, c: 2.5 * HOUR };
  const paths = [
    { path: 'a/**', retention: 0 },
    { path: '{a,b}', retention: Infinity },
  ];
  /** The hours that the store had seen pass by each instant. */
  const seen = new Map<number, number>();
  const snapshots = new Map<string, number>();
  let [hours, forgotten] = [0, 0];
  for (let round = 0; round < 6; round++) {
    retentionOf(store.fs).configure({ retention: retentions.c!, paths });
    for (let step = 0; step < 14; step++) {
      await life.step();
      if (!random.chance(0.08)) continue;
      snapshots.set(`${round}-${step}`, life.instants.at(-1)!);
      store.fs.timeline.createSnapshot(`${round}-${step}`, life.instants.at(-1));
    }
    for (const timeUs of life.instants) if (!seen.has(timeUs)) seen.set(timeUs, hours);
    const doomed = random.pick([...snapshots.keys()]);
    if (random.chance(0.5) && snapshots.delete(doomed)) store.fs.timeline.deleteSnapshot(doomed);
    await store.run(sleep(store.clock, HOUR));
    hours++;
    await store.run(pruneExpired(store.fs, retentions.c!));
    await thin(store, random.pick([1, 5, 1000]));

    const isKept = ({ ino, bornUs }: Sight) => {
      const version = life.sights.filter((other) => other.ino === ino && other.bornUs === bornUs);
      const endUs = life.instants.find((timeUs) => timeUs > version.at(-1)!.timeUs);
      if (endUs === undefined || version.some(({ timeUs }) => [...snapshots.values()].includes(timeUs))) return true;
      return version.some(({ path }) => (hours - seen.get(endUs)!) * HOUR < retentions[dirname(path)]!);
    };
    const kept = life.sights.filter(isKept);
    forgotten += life.sights.length - kept.length;
    life.sights = kept;
    const summary = (sights: Sight[]) => sights.map((sight) => `${keyOf(sight)} ${sight.text}`);
    expect(summary(await store.run(life.shown()))).toEqual(summary(kept));
    expect(await store.problems()).toEqual([]);
    if (random.chance(0.4)) await store.remount();
  }
  expect(forgotten).toBeGreaterThan(20);
  const rows = await store.run(usageOf(store.fs, { path: '', by: 'directory' }));
  expect(rows.reduce((sum, row) => sum + row.historyBytes, 0)).toBe(await store.run(new HistoryCost(store.fs).bytes()));
});

test('with none, history reaches neither the archive nor the catalog, but what is open stays whole', async () => {
  const store = await Store.make();
  const { fs, vfs } = store;
  retentionOf(fs).configure(SCRATCH);
  const data = await store.write('scratch/open', 5000);
  const handle = vfs.open(store.node('scratch/open'), constants.O_RDONLY, ROOT);
  await store.remove('scratch/open');
  await thin(store);
  const rows = () => fs.tables.catalog.value('SELECT (SELECT count(*) FROM old_inodes) + count(*) FROM old_entries')!;
  const before = rows();
  for (let round = 0; round < 20; round++) {
    await store.write(`scratch/${round}`, 10_000);
    await store.remove(`scratch/${round}`);
  }
  await store.run(store.hsm.archive.sync());
  expect(slices(store)).toBe(1);
  expect(store.robot.counters.bytesWritten).toBeLessThan(100_000);
  expect(rows()).toBeLessThan(before + 3);
  const bytes = Buffer.alloc(5000);
  await handle.read(0, bytes);
  expect(bytes).toEqual(data);
  handle.close();
  await store.fill('scratch/tree/deep', 3, 10);
  await store.remove('scratch/tree');
  await thin(store);
  expect(slices(store)).toBe(0);
  expect(await store.list('.versions/scratch')).toEqual([]);
  expect(await store.problems()).toEqual([]);
});

test('the archive hears that a version is forgotten only once it has the next', async () => {
  const store = await Store.make();
  retentionOf(store.fs).configure(SCRATCH);
  await store.write('scratch/f', 3000);
  await store.run(store.hsm.archive.sync());
  await store.write('scratch/f', 3000);
  await thin(store);
  await store.run(store.hsm.archive.describe());
  await store.rebuild(store.library.copy(), async ({ files, lost }) => expect([files, lost]).toEqual([1, []]));
});

test('a retention counts only time that the store has seen, and the horizon waits for the longest', async () => {
  const store = await Store.make();
  const settings = { retention: HOUR, paths: [{ path: 'books', retention: 10 * HOUR }] };
  for (const path of ['books/f', 'books/f', 'f', 'f']) await store.write(path, 10);
  const pass = async (hours: number) => {
    retentionOf(store.fs).configure(settings);
    await store.run(sleep(store.clock, hours * HOUR));
    await store.run(pruneExpired(store.fs, HOUR));
    await thin(store);
    return slices(store);
  };
  await store.run(store.fs.close());
  await store.run(sleep(store.clock, 100 * HOUR));
  store.kill();
  await store.boot();
  store.fs.start();
  expect([await pass(0.5), await pass(1), await pass(10)]).toEqual([4, 3, 2]);
});

test.each([1, 2, 3])(
  'gaps in the past of a sparse file leak no data as snapshots go and the horizon moves: seed %i',
  async (seed) => {
    const store = await Store.make({}, seed);
    const { fs, vfs, random } = store;
    retentionOf(fs).configure(SCRATCH);
    await store.write('scratch/f', '');
    const { ino } = store.node('scratch/f');
    const mapAt = (timeUs: number) => {
      const view = viewAt(fs.tables, timeUs);
      return [...extentsOf(view, view.inode(ino)!)];
    };
    const kept = new Map<string, ReturnType<typeof mapAt>>();
    const instants: number[] = [];
    for (let step = 0; step < 150; step++) {
      const handle = vfs.open(store.node('scratch/f'), constants.O_WRONLY, ROOT);
      const offset = random.below(3) * WINDOW_BYTES + random.below(8) * 10;
      await handle.write(offset, random.bytes(20), { uid: 0, dropSetId: false });
      handle.close();
      if (random.chance(0.05)) vfs.setAttributes(handle.node, { size: offset }, ROOT);
      instants.push(fs.timeline.now());
      const [present, doomed] = [mapAt(FOREVER), random.pick([...kept.keys()])];
      if (random.chance(0.1)) kept.set(`s${step}`, mapAt(fs.timeline.createSnapshot(`s${step}`).timeUs));
      if (random.chance(0.08) && kept.delete(doomed)) fs.timeline.deleteSnapshot(doomed);
      if (random.chance(0.1)) await store.run(prune(fs, random.pick(instants.slice(-20))));
      if (!random.chance(0.15)) continue;
      await thin(store, random.pick([2, 1000]));
      expect(mapAt(FOREVER)).toEqual(present);
      for (const [name, map] of kept) expect(mapAt(fs.timeline.snapshot(name)!)).toEqual(map);
      expect(slices(store)).toBe(new Set([present, ...kept.values()].flat().map(({ slice }) => slice)).size);
    }
    expect(await store.problems()).toEqual([]);
  },
);

test('a restore leaves alone the files whose past it cannot know', async () => {
  const store = await Store.make();
  retentionOf(store.fs).configure(SCRATCH);
  for (const path of ['d/purged', 'd/plain', 'scratch/f']) await store.write(path, 'old');
  const timeUs = store.fs.timeline.now();
  for (const path of ['d/purged', 'd/plain', 'd/added', 'scratch/f', 'scratch/added']) await store.write(path, 'new');
  await thin(store);
  await store.run(purge(store.fs, { path: 'd/purged' }));
  await store.run(restore(store.fs, { path: '', destination: '', timeUs, force: true, uid: 0 }));
  expect([await store.list('d'), await store.list('scratch')]).toEqual([
    ['plain', 'purged'],
    ['added', 'f'],
  ]);
  expect([await store.read('d/plain'), await store.read('d/purged')].join()).toBe('old,new');
});

test('rules are read from varve.toml, written back, and refused with their cause', () => {
  const text = (rule: string) => `format = 1\n[pools.main]\nlibrary = "library"\n[[history.paths]]\n${rule}\n`;
  const good = text('path = "**/*.tmp"\nretention = "none"\n[[history.paths]]\npath = "/a"\nretention = "forever"');
  const rules = new Rules(checkSettings(parseSettings(configText(parseSettings(good, 'f')), 'f'), 'f').history);
  expect(['a/x.tmp', 'a/x', 'a', 'ab', 'd.tmp/x'].map((path) => rules.of(path))).toEqual([
    0,
    Infinity,
    Infinity,
    720 * HOUR,
    0,
  ]);
  expect(() => parseSettings(text('path = "a"\nretention = "6M"'), 'f')).toThrow(/ambiguous/);
  expect(() => parseSettings(text('path = "../a"\nretention = "1d"'), 'f')).toThrow(/cannot hold "\.\."/);
  expect(() => parseSettings(text('path = ""\nretention = "1d"'), 'f')).toThrow(/names no path/);
  expect(() => parseSettings(text('path = "a"'), 'f')).toThrow(/retention/);
});

test('du counts each file where it is or last was, once, and obeys a filter', async () => {
  const store = await Store.make();
  const { vfs } = store;
  await store.write('top', 1);
  await store.write('a/f', 200);
  await store.write('a/f', 30);
  vfs.link(store.node('a/f'), store.node('a'), 'g', ROOT);
  await store.write('a/moved', 4000);
  await store.write('b/deep/gone', 50_000);
  vfs.rename(store.node('a'), 'moved', store.node('b/deep'), 'moved', 'replace', ROOT);
  vfs.setAttributes(store.node('b/deep/moved'), { uid: 7 }, ROOT);
  await store.remove('b/deep');
  await store.migrate();
  await store.write('a/new', 600);
  const du = async (request: Partial<UsageRequest>) =>
    (await store.run(usageOf(store.fs, { path: '', by: 'directory', ...request }))).map((row) =>
      Object.values(row).join(' '),
    );
  expect(await du({})).toEqual(['b 0 0 54000 0', 'a 2 630 200 600', ' 1 1 0 0']);
  expect(await du({ by: 'owner' })).toEqual(['0 3 631 50200 600', '7 0 0 4000 0']);
  expect(await du({ path: 'b/deep/gone' })).toEqual(['b/deep/gone 0 0 50000 0']);
  expect(await du({ path: 'b', filter: { includes: ({ uid }) => uid === 0 } })).toEqual([
    'b/deep 0 0 50000 0',
    'b 0 0 0 0',
  ]);
  const filter = { enters: (_: unknown, path: string) => path !== 'b' };
  expect(await du({ filter })).toContain('b 0 0 0 0');
  await expect(du({ path: 'b/deep', filter })).rejects.toThrow(/does not exist/);
});
