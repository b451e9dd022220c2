import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { Catalog } from '../../devices/catalog/catalog.js';
import { check } from '../../fs/check/check.js';
import { FileSystem } from '../support/inside.js';
import type { TreeNode } from '../../fs/node.js';
import { logFileName } from '../../hsm/log/frame.js';
import { makeFileSystem, ROOT } from '../support/file-system.js';
import { contentsOf, replaceFile } from '../support/robot.js';

/** `d/cold` is only in the archive, `d/warm` in both places, `hot` only in the cache, and `d/old` is deleted. */
async function makeStore() {
  const made = await makeFileSystem();
  const { fs, vfs, node, write } = made;
  for (const path of ['d/cold', 'd/warm', 'd/old']) await write(path, randomBytes(9000));
  await fs.hsm.archive.sync();
  await write('hot', randomBytes(9000));
  vfs.remove(node('d'), 'old', false, ROOT);
  const ino = (path: string) => (node(path) as TreeNode).ino;
  const slice = (path: string) => fs.present.view.window(ino(path), 0)[0]!.slice;
  fs.hsm.evictor.release([slice('d/cold')], await fs.hsm.gate.prove());
  await fs.hsm.journal.commitCatalog();
  return { ...made, ino, slice };
}

type Store = Awaited<ReturnType<typeof makeStore>>;

/** As `varve check` sees it: opened afresh, rolled forward, and never started. */
function reopen({ fs }: Store): FileSystem {
  fs.options.catalog.commit();
  const catalog = Catalog.open(fs.options.catalog.path, { durable: false });
  onTestFinished(() => catalog.close());
  const stopped = new FileSystem({ ...fs.options, catalog });
  stopped.hsm.journal.rollForward();
  return stopped;
}

test('a sound store has no problems, also with changes that are only in memory', async () => {
  const { fs, write } = await makeStore();
  await write('fresh', 'abc');
  expect(await check(fs)).toEqual({ problems: [], files: 4, directories: 2, slices: 5, bytesChecked: 27_003 });
});

test('a store that crashed is checked as recovery would leave it, and nothing is written', async () => {
  const { fs, write } = await makeStore();
  const { directory, catalog } = fs.options;
  const copy = `${catalog.path}.copy`;
  catalog.exec(`COMMIT; VACUUM INTO '${copy}'; BEGIN`);
  await write('fresh', 'abc');
  await fs.hsm.journal.sync();
  const everything = () => [readFileSync(copy), ...directory.list().map((name) => contentsOf(directory, name))];
  const before = Buffer.concat(everything());

  const behind = Catalog.open(copy);
  const stopped = new FileSystem({ ...fs.options, catalog: behind });
  expect(stopped.hsm.journal.rollForward().records).toBeGreaterThan(0);
  expect(await check(stopped)).toMatchObject({ problems: [], files: 4 });
  behind.close();
  expect(Buffer.concat(everything()).equals(before)).toBe(true);
});

test.each<[string, (store: Store) => string, RegExp]>([
  ['a link count', (s) => `UPDATE inodes SET nlink = 2 WHERE ino = ${s.ino('hot')}`, /^hot: its link count is 2/],
  ["a directory's link count", (s) => `UPDATE inodes SET nlink = 3 WHERE ino = ${s.ino('d')}`, /^d: its link count/],
  ['a missing inode', (s) => `DELETE FROM inodes WHERE ino = ${s.ino('d/warm')}`, /^d\/warm: its inode \d+ does not/],
  ['a missing root', () => 'DELETE FROM inodes WHERE ino = 1', /root directory is missing/],
  ['a missing name', () => "DELETE FROM entries WHERE name = 'hot'", /^\(inode \d+\): .* has 0 names/],
  ['a loop', () => "UPDATE entries SET dir = ino WHERE name = 'd'", /cannot be reached from the root/],
  ['a type', () => "UPDATE entries SET type = 0 WHERE name = 'hot'", /^hot: .* differ in type/],
  ['a past name', () => 'UPDATE old_entries SET ino = 99', /^d\/old: in the past, its inode 99/],
  ['an attribute count', (s) => `UPDATE inodes SET xattrs = 1 WHERE ino = ${s.ino('hot')}`, /^hot: .* attributes/],
  ['a data count', (s) => `UPDATE inodes SET data_bytes = 1 WHERE ino = ${s.ino('hot')}`, /^hot: it counts 1 bytes/],
  ['a size', (s) => `UPDATE inodes SET size = 1 WHERE ino = ${s.ino('hot')}`, /^hot: it has data past its end/],
  ['a map', (s) => `UPDATE windows SET extents = x'00' WHERE ino = ${s.ino('hot')}`, /^hot: Malformed map/],
  ['a missing reference', (s) => `DELETE FROM refs WHERE slice = ${s.slice('hot')}`, /^hot: it holds no reference/],
  ['a stray reference', (s) => `INSERT INTO refs VALUES (1, ${s.ino('hot')}, 0)`, /^hot: it keeps slice 1 from/],
  ['a missing slice', (s) => `DELETE FROM slices WHERE id = ${s.slice('d/cold')}`, /^d\/cold: its slice \d+ is not/],
  ['a short slice', (s) => `UPDATE slices SET length = 5 WHERE id = ${s.slice('d/cold')}`, /^d\/cold: .* past the end/],
  ['a leaked slice', () => 'INSERT INTO slices VALUES (0, 1, 1, 1, NULL)', /slice 0 is leaked/],
  ['a stray disk copy', () => "INSERT INTO cached VALUES (99, 1, 0, 1, 0, 0, x'00')", /hold slice 99/],
  ['lost data', (s) => `DELETE FROM cached WHERE slice = ${s.slice('hot')}`, /^hot: some of its data is lost/],
  ['an archive mark', () => 'UPDATE cached SET unarchived = 0', /^hot: the cache is wrong on whether/],
  ['a cache account', () => 'UPDATE cache_files SET live = live + 1', /^Cache segment .* live bytes/],
  ['an archive account', () => 'UPDATE segments SET live = 1 WHERE NOT metadata', /d\/cold.*shows 1 live bytes/],
  ['a bad copy', () => 'UPDATE copies SET good = 0', /d\/old \(deleted\).* has 0 of 1 good copies/],
  ['a stray copy', () => "INSERT INTO copies VALUES (99, 'X', 0, 1)", /^Cartridge X: .* does not exist/],
  ['a block that is gone', () => 'UPDATE copies SET position = position + 1', /d\/cold.*: its block at \d+ .* is gone/],
  ['a slice counter', () => "UPDATE counters SET value = 1 WHERE name = 'nextSlice'", /slice 1 would be given out/],
  ['an inode counter', () => "UPDATE counters SET value = 2 WHERE name = 'nextIno'", /^d: .* would be given out/],
])('damage to the catalog is found: %s', async (_, sql, expected) => {
  const store = await makeStore();
  store.fs.tables.catalog.exec(sql(store));
  expect((await check(reopen(store))).problems).toContainEqual(expect.stringMatching(expected));
});

test('a flipped byte names just its file, and says whether the archive can replace it', async () => {
  const store = await makeStore();
  const { hsm, options } = store.fs;
  for (const path of ['hot', 'd/warm']) {
    const { file, offset } = hsm.slices.get(store.slice(path))!.disk!;
    const handle = options.directory.open(logFileName(file), 'write');
    handle.writeNow([Buffer.from([~contentsOf(options.directory, logFileName(file))[offset + 5000]!])], offset + 5000);
  }
  expect((await check(store.fs)).problems).toEqual([
    expect.stringMatching(/^d\/warm: .*checksum mismatch.*the archive has a good copy/),
    expect.stringMatching(/^hot: .*checksum mismatch.*no other copy/),
  ]);
  expect(hsm.slices.damaged()).toEqual([]);
});

test('a truncated or missing cache segment is found', async () => {
  const store = await makeStore();
  const { directory } = store.fs.options;
  const { file, offset } = store.fs.hsm.slices.get(store.slice('hot'))!.disk!;
  replaceFile(directory, logFileName(file), contentsOf(directory, logFileName(file)).subarray(0, offset + 1));
  expect((await check(reopen(store))).problems).toEqual([expect.stringMatching(/^hot: .*truncated/)]);
  directory.remove(logFileName(file));
  expect((await check(reopen(store))).problems).toContainEqual(expect.stringMatching(/^hot: .*does not exist/));
});

test('a missing cartridge is a problem, and an exported one is not', async () => {
  const { fs, robot } = await makeStore();
  const label = fs.hsm.map.labels()[0]!;
  robot.export(label);
  expect((await check(fs)).problems).toEqual([]);
  robot.import(label);
  robot.inject({ kind: 'lost-cartridge', label });
  const { problems } = await check(fs);
  expect(problems).toContain(`Cartridge ${label}: it is missing from the library`);
  expect(problems.filter((problem) => problem.includes('is lost'))).toEqual([expect.stringMatching(/^d\/cold: /)]);
});

test('a damaged page of the catalog is named as such', async () => {
  const { fs } = await makeStore();
  const { catalog } = fs.options;
  const copy = `${catalog.path}.copy`;
  catalog.exec(`COMMIT; VACUUM INTO '${copy}'; BEGIN`);
  const damaged = Catalog.open(copy);
  onTestFinished(() => damaged.close());
  const stopped = new FileSystem({ ...fs.options, catalog: damaged });
  const page = damaged.value("SELECT rootpage FROM sqlite_schema WHERE name = 'entries'")!;
  const fd = openSync(copy, 'r+');
  writeSync(fd, Buffer.alloc(64, 0xff), 0, 64, (page - 1) * damaged.value('PRAGMA page_size')!);
  closeSync(fd);
  damaged.exec('PRAGMA shrink_memory');
  expect((await check(stopped)).problems[0]).toMatch(/^The catalog .* is damaged/);
});
