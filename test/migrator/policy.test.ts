import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { unarchivedSinceUs } from '../../fs/policy/backlog.js';
import { planRepack, repack } from '../../hsm/archive/upkeep/repack.js';
import { DEFAULT_RULES } from '../../migrator/default-rules.js';
import { explain } from '../../migrator/explain.js';
import { parseRules } from '../../migrator/rules/parse.js';
import { ROOT } from '../support/file-system.js';
import { FACTS, HOUR, makePolicyStore, MIB, toml } from '../support/policy.js';

test('for each file the highest rule that succeeds wins, under any of its names', async () => {
  const { fs, vfs, node, put, state, once } = await makePolicyStore();
  const paths = ['keep/a', 'warm/b', 'new/c', 'other/d', 'other/linked', 'other/pinned'];
  for (const path of paths) await put(path, 1000);
  vfs.link(node('other/linked'), node('keep'), 'alias', ROOT);
  fs.hsm.journal.commit([['pin', [vfs.stat(node('other/pinned')).ino], 1]]);
  const rules = toml(
    { action: 'archive', priority: -1 },
    { action: 'migrate' },
    { action: 'keep', priority: 9, where: "path ~ 'keep/**'", on: 'cache_high' },
    { action: 'archive', priority: 5, where: "path ~ 'warm/**'" },
    { action: 'release', priority: 5, where: "path ~ 'new/**'" },
  );
  for (const moved of [4, 0]) {
    const { reports, succeeded } = await once(rules);
    expect(paths.map(state)).toEqual(['resident', 'archived', 'released', 'released', 'resident', 'archived']);
    expect([succeeded, reports.reduce((sum, { files }) => sum + files, 0)]).toEqual([true, moved]);
  }
});

test('over the high mark history leaves first, then files by space-time product, down to the low mark', async () => {
  const { fs, put, state, once, found } = await makePolicyStore({ limitBytes: 32 * MIB });
  await put('rewritten', 5 * MIB);
  const thenUs = fs.timeline.now();
  await put('rewritten', MIB);
  await put('small-oldest', MIB / 4, 100);
  await put('large-old', 8 * MIB, 10);
  await put('large-recent', 7 * MIB, 1);
  const rules = toml({ action: 'migrate', on: 'cache_high' });
  const dry = await once(rules, { dryRun: true });
  expect(dry.reports.flatMap(({ chosen }) => chosen.map(({ path }) => path))).toEqual(['large-old']);
  expect(await found('type = file and state != resident')).toEqual([]);

  const { reports } = await once(rules);
  expect(reports.map(({ bytes }) => bytes)).toEqual(dry.reports.map(({ bytes }) => bytes));
  expect(await found('state = released', { atUs: thenUs })).toEqual(['rewritten']);
  expect(await found('state = released')).toEqual(['large-old']);
  expect(state('rewritten')).toBe('resident');
  expect(fs.hsm.space.usedBytes).toBeLessThanOrEqual(0.3 * 32 * MIB);
});

test('the cold ranges of a large file leave and its hot ranges stay, unless the low mark needs them too', async () => {
  const { vfs, node, robot, clock, put, state, once } = await makePolicyStore({ limitBytes: 32 * MIB });
  await put('big', 22 * MIB);
  await clock.advance(HOUR);
  const handle = vfs.open(node('big'), constants.O_RDONLY, ROOT);
  const readHot = () => handle.read(10 * MIB, Buffer.alloc(3 * MIB));
  await readHot();
  await once(DEFAULT_RULES);
  expect(state('big')).toBe('partial');
  const { bytesRead } = robot.counters;
  expect([readHot(), robot.counters.bytesRead]).toEqual([3 * MIB, bytesRead]);
  await once(DEFAULT_RULES, { highMark: 0.05, lowMark: 0.04 });
  expect(state('big')).toBe('released');
  handle.close();
});

test('a directory is ranked as one, and its files lie together on tape', async () => {
  const { fs, put, once, found, slicesOf } = await makePolicyStore();
  for (let n = 0; n < 24; n++) await put(`p${n % 4}/f${n}`, 100_000, n === 0 ? 0 : 100 - n);
  await once(toml({ action: 'migrate', order: 'last_access', group: 'directory', max_files: 18 }));
  expect(await found('state = resident')).toEqual(await found('true', { path: 'p0' }));
  const segments = (await found('true', { path: 'p1' })).flatMap(slicesOf).map((id) => fs.hsm.slices.get(id)!.segment);
  expect(new Set(segments).size).toBe(1);
});

test('caps bound a run, the rate paces it, and copies go to their pools', async () => {
  const { robot, clock, put, once, found } = await makePolicyStore();
  await robot.add({ count: 4, pool: 'offsite' });
  for (let n = 0; n < 10; n++) await put(`f${n}`, 100_000);
  await put('huge', 2 * MIB);
  const { reports } = await once(toml({ action: 'archive', order: 'size', max_bytes: '350 kB' }));
  expect(reports[0]).toMatchObject({ files: 3, bytes: 300_000, unfinished: true });
  expect([...reports[0]!.notes].join()).toContain('larger than max_bytes');
  const startUs = clock.nowUs();
  await once(toml({ action: 'archive', where: 'size < 1m', rate: '10kB/s', pools: [['main'], ['offsite']] }));
  expect((clock.nowUs() - startUs) / 1e6).toBeCloseTo(100, 0);
  expect(await found('copies = 2 and pool = main and pool = offsite')).toHaveLength(10);
});

test('a rule whose pool is full backs off, and a lower rule gets its files', async () => {
  const { robot, clock, put, found, start, once } = await makePolicyStore();
  await robot.add({ count: 1, pool: 'tiny', tapeBytes: MIB / 2 });
  await put('f', 2 * MIB);
  const failing = { action: 'archive', priority: 1, pools: ['tiny'], every: '1s' };
  expect((await once(toml(failing))).succeeded).toBe(false);
  expect((await once(toml(failing, { action: 'migrate' }))).succeeded).toBe(true);
  expect(await found('state = released and pool = main')).toEqual(['f']);

  await put('g', 2 * MIB);
  const reports = await start(toml(failing));
  await clock.advance(600_000);
  expect(reports.filter(({ error }) => error).length).toBeGreaterThan(5);
  expect(reports.filter(({ error }) => error).length).toBeLessThan(12);
  await robot.add({ count: 4, pool: 'tiny', tapeBytes: 16 * MIB });
  await clock.advance(600_000);
  expect(await found('state = archived and pool = tiny')).toEqual(['g']);
});

test('a file that cannot be recalled is tried less and less often, and does not hold up the others', async () => {
  const { fs, robot, clock, put, state, start, once, slicesOf } = await makePolicyStore();
  await put('gone', 1000);
  await once(toml({ action: 'migrate' }));
  await robot.add({ count: 4, pool: 'other' });
  await put('fine', 1000);
  await once(toml({ action: 'migrate', pools: ['other'] }));
  const [{ label }] = fs.hsm.map.copies(fs.hsm.slices.get(slicesOf('gone')[0]!)!.segment!);
  robot.export(label);
  const reports = await start(toml({ action: 'pin', every: '1s' }));
  await clock.advance(120_000);
  expect([state('gone'), state('fine')]).toEqual(['released', 'archived']);
  expect(reports.filter(({ failures }) => failures.length > 0).length).toBeLessThan(8);
  robot.import(label);
  await clock.advance(200_000);
  expect(state('gone')).toBe('archived');
});

test('a close rule takes files as they are closed or renamed into place, and leaves open and recalled ones', async () => {
  const { vfs, node, clock, put, read, state, start } = await makePolicyStore();
  await put('in/before', 1000);
  await start(toml({ action: 'migrate', on: 'close', where: "path ~ 'in/*'" }));
  const open = vfs.create(node('in'), 'open', 0o644, constants.O_WRONLY, ROOT);
  await open.write(0, Buffer.alloc(10), { uid: 0, dropSetId: false });
  await vfs.fsync(open, false);
  await put('in/after', 1000);
  await put('temporary', 1000);
  await clock.advance(5000);
  expect(['in/before', 'in/after', 'in/open'].map(state)).toEqual(['released', 'released', 'resident']);
  await read('in/after');
  open.close();
  vfs.rename(vfs.root, 'temporary', node('in'), 'moved', 'replace', ROOT);
  await clock.advance(5000);
  expect(['in/after', 'in/open', 'in/moved'].map(state)).toEqual(['archived', 'released', 'released']);
});

test('a close rule comes back to a file whose mode was changed while it was on its way', async () => {
  const { vfs, node, robot, clock, put, state, start } = await makePolicyStore();
  await start(toml({ action: 'migrate', on: 'close' }));
  robot.pause();
  await put('f', 1000);
  await clock.advance(5000);
  vfs.setAttributes(node('f'), { mode: 0o600 }, ROOT);
  robot.resume();
  await clock.advance(5000);
  expect(state('f')).toBe('released');
});

test('every on a close rule gathers what is closed meanwhile into one run', async () => {
  const { clock, put, found, start } = await makePolicyStore();
  const reports = await start(toml({ action: 'archive', on: 'close', every: '1m' }));
  for (let n = 0; n < 10; n++) await put(`f${n}`, 1000).then(() => clock.advance(5000));
  await clock.advance(20_000);
  expect(reports.map(({ files }) => files).filter(Boolean)).toEqual([1, 9]);
  expect(await found('state = resident')).toEqual([]);
});

test('a pin rule stops short of filling the cache', async () => {
  const { put, found, once } = await makePolicyStore({ limitBytes: 16 * MIB });
  for (const path of ['a', 'b']) await put(path, 7 * MIB);
  const { reports, succeeded } = await once(toml({ action: 'pin' }));
  expect([succeeded, await found('pinned')]).toEqual([false, ['a']]);
  expect(reports[0]!.failures).toEqual([{ path: 'b', cause: 'Pinned files would fill the cache.' }]);
});

test('a file that shares its data with a pinned one is not counted as released', async () => {
  const { vfs, node, put, once } = await makePolicyStore();
  await put('pinned', 1000);
  const source = vfs.open(node('pinned'), constants.O_RDONLY, ROOT);
  const copy = vfs.create(vfs.root, 'copy', 0o644, constants.O_WRONLY, ROOT);
  copy.copyFrom(source, 0, 0, 1000, { uid: 0, dropSetId: false });
  for (const handle of [source, copy]) handle.close();
  const { reports } = await once(toml({ action: 'pin', where: 'name = pinned' }, { action: 'migrate' }));
  expect(reports[1]).toMatchObject({ files: 0, failures: [{ path: 'copy' }] });
});

test('files that were read together lie together after a repack', async () => {
  const { fs, clock, put, read, once, slicesOf } = await makePolicyStore();
  const together = ['a/1', 'b/1', 'c/1'];
  for (const dir of 'abc') for (let n = 0; n < 4; n++) await put(`${dir}/${n}`, 250_000);
  await once(toml({ action: 'archive', group: 'directory' }));
  const segments = () => new Set(together.flatMap(slicesOf).map((id) => fs.hsm.slices.get(id)!.segment)).size;
  expect(segments()).toBe(3);
  for (const path of together) await read(path);
  fs.accessTimes.save();
  await clock.run(repack(fs.hsm, planRepack(fs.hsm, fs.hsm.map.labels())));
  expect(segments()).toBeLessThan(3);
});

test('no change stays unarchived past the bound, and it goes to the pool that its rule would choose', async () => {
  const { fs, robot, clock, put, remove, found, start } = await makePolicyStore();
  await robot.add({ count: 4, pool: 'cold' });
  const later = { action: 'migrate', where: 'name = film and last_access > 30d', pools: ['cold'] };
  await start(toml(later, { action: 'keep', priority: 1, where: 'name = kept' }), { maxUnarchivedMs: HOUR });
  for (const path of ['film', 'kept', 'deleted']) await put(path, 1000);
  remove('deleted');
  await clock.advance(HOUR / 2);
  expect(unarchivedSinceUs(fs)).toBeLessThan(clock.nowUs());
  await clock.advance(HOUR / 2);
  expect(unarchivedSinceUs(fs)).toBeUndefined();
  expect([await found('pool = cold'), await found('state = archived')]).toEqual([['film'], ['film', 'kept']]);
  remove('kept');
  const removedUs = fs.hsm.journal.lastRecordUs;
  await clock.advance(HOUR);
  expect(fs.hsm.shipped.archivedThroughUs).toBeGreaterThanOrEqual(removedUs);
});

test('scheduled snapshots keep their count, touch no others, and survive a restart without an extra one', async () => {
  const { fs, clock, start, once } = await makePolicyStore();
  fs.timeline.createSnapshot('hourly-by-hand');
  const rules = toml({ name: 'hourly', action: 'snapshot', every: '1h', keep: 2 });
  await start(rules);
  await clock.advance(3.5 * HOUR);
  await once(rules);
  const names = fs.timeline.snapshots().map(({ name }) => name);
  expect(names).toEqual(['hourly-by-hand', 'hourly-2026-01-01T02:00:00Z', 'hourly-2026-01-01T03:00:00Z']);
});

test('files changed or deleted after they were chosen are left alone', async () => {
  const { port, put, remove, state, vfs, node } = await makePolicyStore();
  for (const path of ['same', 'rewritten', 'deleted']) await put(path, 1000);
  const files: [number, number][] = [];
  await port.candidates({ rule: { where: 'true', action: 'migrate', copies: 1, failed: [] }, above: [] }, (page) => {
    for (const { ino, version } of page.candidates) files.push([ino, version]);
  });
  const moving = port.move({ rule: 'r', bytes: 3000, action: 'migrate', groups: [files] });
  remove('deleted');
  const handle = vfs.open(node('rewritten'), constants.O_WRONLY, ROOT);
  await handle.write(0, Buffer.from('new'), { uid: 0, dropSetId: false });
  handle.close();
  expect((await moving).changed).toHaveLength(2);
  expect([state('same'), state('rewritten')]).toEqual(['released', 'resident']);
});

test('explain says which rule applies and when, and the migrator then does just that', async () => {
  const { port, clock, put, state, start } = await makePolicyStore();
  await put('video/f', 1000);
  const text = toml(
    { name: 'young', action: 'keep', priority: 3, where: 'last_change < 3h' },
    { name: 'sound', action: 'archive', priority: 2, where: "path ~ 'sound/**'" },
    { name: 'cold', action: 'migrate', priority: 1, where: 'last_access > 2h', every: '10m' },
    { name: 'rest', action: 'archive', every: '10m' },
  );
  const { rules } = await explain(port, await parseRules(text, '', FACTS), 'video/f');
  expect(rules.map(({ outcome }) => outcome)).toEqual(['applies', 'no_match', 'later', 'overruled']);
  expect(rules[2]!.reason).toBe('matches in 3h, and then will migrate 1000 B at its next run (every 10m)');
  await start(text);
  await clock.advance((rules[2]!.fromUs! - clock.nowUs()) / 1000 - 1000);
  expect(state('video/f')).toBe('resident');
  await clock.advance(602_000);
  expect(state('video/f')).toBe('released');
});
