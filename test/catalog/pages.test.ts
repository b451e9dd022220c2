// The catalog file alone: what its checksums notice, and what they must not take for damage.
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { addChecksums, Catalog, CatalogDamage } from '../../devices/catalog/catalog.js';
import { corrected } from '../../devices/catalog/correct.js';
import { mendInto } from '../../devices/catalog/mend.js';
import { HEADER, Page, PAGE_BYTES } from '../../devices/catalog/page.js';
import { FRAME_BYTES } from '../../devices/catalog/wal.js';
import { flip } from '../support/damage.js';
import { PROJECT, run, scratch, succeed } from '../support/mount.js';

const SCHEMA = ['CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, body BLOB); CREATE INDEX by_name ON t (name)', ''];
const SEED = { seed: 20261223 };
const QUICK = { durable: false };

function add(catalog: Catalog, rows: number) {
  for (let row = 0; row < rows; row++) {
    catalog.run('INSERT INTO t VALUES (NULL, hex(randomblob(20)), randomblob(?))', row % 50 === 0 ? 20_000 : 100);
  }
  catalog.commit();
}

function contents(catalog: Catalog) {
  return catalog.column<string>(
    'SELECT group_concat(id || name || hex(body)) FROM t UNION ALL SELECT group_concat(name) FROM t INDEXED BY by_name',
  );
}

function make(rows = 300) {
  const path = join(scratch(), 'catalog.db');
  const catalog = Catalog.create(path, SCHEMA, QUICK);
  onTestFinished(() => catalog.close());
  add(catalog, rows);
  return { path, catalog };
}

function read(path: string, open = (some: string) => Catalog.open(some, QUICK)) {
  const catalog = open(path);
  try {
    return contents(catalog);
  } finally {
    catalog.close();
  }
}

/** The files as a kill would leave them. Another process copies them, as closing one here would drop SQLite's locks. */
function killed(path: string) {
  const home = scratch();
  execFileSync('cp', [path, `${path}-wal`, home]);
  return join(home, 'catalog.db');
}

test('a changed byte anywhere is refused at open, and never read through a snapshot', () => {
  const { path, catalog } = make();
  catalog.run('DELETE FROM t WHERE id % 100 = 1');
  catalog.commit();
  const truth = contents(catalog);
  catalog.close();
  const sound = readFileSync(path);
  const anywhere = fc.oneof(
    fc.nat(99),
    fc.nat(sound.length - 1).map((at) => (at * 7919) % sound.length),
  );
  fc.assert(
    fc.property(anywhere, fc.integer({ min: 1, max: 255 }), (offset, mask) => {
      writeFileSync(path, sound);
      flip(path, offset, mask);
      const damaged = readFileSync(path);
      expect(() => read(path)).toThrow(CatalogDamage);
      try {
        expect(read(path, Catalog.snapshot)).toEqual(truth);
      } catch (error) {
        if (!(error instanceof CatalogDamage)) throw error;
      }
      expect(readFileSync(path).equals(damaged)).toBe(true);
    }),
    { ...SEED, numRuns: 300, examples: Array.from({ length: 100 }, (_, at): [number, number] => [at, 1]) },
  );
});

test('neither end of page 1 can switch checking off', () => {
  const { path, catalog } = make();
  catalog.close();
  const sound = readFileSync(path);
  const version1 = Buffer.from(sound).fill(0, HEADER.reservedBytes, HEADER.reservedBytes + 1);
  version1.writeUInt32BE(1, HEADER.userVersion);
  for (const bytes of [version1, Buffer.from(sound).fill(0, PAGE_BYTES - 512, PAGE_BYTES)]) {
    writeFileSync(path, bytes);
    expect(() => read(path)).toThrow(CatalogDamage);
  }
});

test('a byte or two bits are corrected, and more is never corrected wrongly', () => {
  const offset = fc.oneof(fc.nat(PAGE_BYTES - 1), fc.integer({ min: PAGE_BYTES - 40, max: PAGE_BYTES - 1 }));
  const flips = fc.uniqueArray(fc.tuple(offset, fc.integer({ min: 1, max: 255 })), { minLength: 1, maxLength: 4 });
  const sound = new Page(Buffer.alloc(PAGE_BYTES, 'some rows'));
  sound.seal(7, 9);
  const damaged = (changes: number[][]) => {
    const page = new Page(Buffer.from(sound.bytes));
    for (const [at, mask] of changes) page.bytes[at] ^= mask;
    return page;
  };
  fc.assert(
    fc.property(flips, fc.nat(4000), fc.nat(4000), (changes, first, second) => {
      expect(corrected(damaged(changes.slice(0, 1)))?.bytes.equals(sound.bytes)).toBe(true);
      expect(
        corrected(
          damaged([
            [first, 4],
            [second, 32],
          ]),
        )?.bytes.equals(sound.bytes),
      ).toBe(true);
      expect(corrected(damaged(changes))?.bytes.equals(sound.bytes)).not.toBe(false);
    }),
    { ...SEED, numRuns: 100 },
  );
});

test('a page in the wrong place is refused', () => {
  const { path, catalog } = make();
  catalog.close();
  const bytes = readFileSync(path);
  bytes.copy(bytes, 9 * PAGE_BYTES, 10 * PAGE_BYTES, 11 * PAGE_BYTES);
  writeFileSync(path, bytes);
  expect(() => read(path)).toThrow(/page 11 lies where page 10 belongs/);
});

test('damage that a snapshot finds stops the writer from committing', () => {
  const { path, catalog } = make();
  catalog.trimWal();
  flip(path, 2 * PAGE_BYTES + 100);
  const heard: string[] = [];
  catalog.onDamage((damage) => heard.push(damage.message));
  expect(() => read(path, Catalog.snapshot)).toThrow(/page 3 does not match/);
  expect(heard).toEqual([expect.stringMatching(/page 3 .*varve repair/)]);
  expect(() => add(catalog, 1)).toThrow(CatalogDamage);
});

test('a kill raises no alarm, with pages spilled, rewritten, freed or merged by the sqlite3 command', () => {
  const { path, catalog } = make();
  catalog.exec('PRAGMA cache_size = 10');
  for (let round = 0; round < 6; round++) {
    const reader = round % 2 ? Catalog.snapshot(path) : undefined;
    catalog.run('UPDATE t SET name = hex(randomblob(20))');
    catalog.run('DELETE FROM t WHERE id % 3 = ?', round % 3);
    catalog.exec('PRAGMA incremental_vacuum');
    add(catalog, 200);
    if (round > 2) catalog.trimWal();
    add(catalog, 1);
    const truth = contents(catalog);
    catalog.run('UPDATE t SET name = hex(randomblob(20))');
    const [plain, merged] = [killed(path), killed(path)];
    execFileSync('sqlite3', [merged, 'PRAGMA wal_checkpoint(TRUNCATE)']);
    expect([read(plain), read(plain), read(merged)]).toEqual([truth, truth, truth]);
    reader?.close();
  }
});

test('tables that are made and dropped among new pages raise no alarm', () => {
  const { path, catalog } = make(0);
  for (let round = 0; round < 3; round++) {
    catalog.run('INSERT INTO t VALUES (NULL, ?, randomblob(9000))', `round ${round}`);
    for (const name of 'abcdefgh') catalog.exec(`CREATE TABLE ${name} AS SELECT name FROM t`);
    for (const name of 'abcdefgh') catalog.exec(`DROP TABLE ${name}`);
    catalog.trimWal();
    expect(read(killed(path))).toEqual(contents(catalog));
  }
});

test('pages that are not committed yet raise no alarm, as after a roll-forward', () => {
  const { catalog } = make();
  catalog.run('INSERT INTO t VALUES (NULL, NULL, randomblob(100000))');
  expect([...catalog.faults()]).toEqual([]);
});

test('a file that was cut short is refused', () => {
  const { path, catalog } = make();
  catalog.trimWal();
  catalog.run("UPDATE t SET name = 'x' WHERE id = 1");
  catalog.commit();
  const copy = killed(path);
  truncateSync(copy, statSync(copy).size - 2 * PAGE_BYTES);
  expect(() => read(copy)).toThrow(CatalogDamage);
  expect(() => read(copy, Catalog.snapshot)).toThrow(CatalogDamage);
});

test('a log that is cut anywhere in its last commit raises no alarm', () => {
  const { path, catalog } = make();
  const [truth, before] = [contents(catalog), catalog.walBytes()];
  add(catalog, 20);
  const wal = readFileSync(`${killed(path)}-wal`);
  expect(wal.length - before).toBeGreaterThan(2 * FRAME_BYTES);
  for (let at = before; at < wal.length; at += 3000) {
    const copy = killed(path);
    writeFileSync(
      `${copy}-wal`,
      Buffer.from(wal)
        .fill(0, at, Math.min(wal.length, at + 512))
        .fill(1, at, at + 1),
    );
    expect(read(copy)).toEqual(truth);
  }
});

test.each([
  ['its header', 17],
  ['the header of a frame', 32 + FRAME_BYTES + 1],
  ['a page', 32 + FRAME_BYTES + 2000],
])('damage to %s in the log is noticed, and the log is kept', (_, offset) => {
  const { path, catalog } = make();
  add(catalog, 5);
  const copy = killed(path);
  flip(`${copy}-wal`, offset);
  expect(() => read(copy)).toThrow(/write-ahead log breaks off/);
  expect(statSync(`${copy}-wal`).size).toBe(catalog.walBytes());
});

test('a file and a log that do not belong together are noticed', () => {
  const { path, catalog } = make();
  const old = killed(path);
  catalog.trimWal();
  add(catalog, 5);
  catalog.trimWal();
  add(catalog, 5);
  const [oldFile, oldLog] = [killed(path), killed(path)];
  copyFileSync(old, oldFile);
  copyFileSync(`${old}-wal`, `${oldLog}-wal`);
  expect(() => read(oldFile)).toThrow(CatalogDamage);
  expect(() => read(oldLog)).toThrow(/older than the file/);
});

test('a log that is lost after part of it was merged is noticed', () => {
  const { path, catalog } = make();
  catalog.trimWal();
  catalog.run("UPDATE t SET name = 'x' WHERE id = 5");
  catalog.commit();
  const reader = Catalog.snapshot(path);
  add(catalog, 1);
  expect(catalog.trimWal()).toBe(false);
  const copy = killed(path);
  reader.close();
  rmSync(`${copy}-wal`);
  expect(() => read(copy)).toThrow(/newer than the rest/);
});

test('a merge that stops at a damaged page of the log is noticed, whichever page that is', () => {
  const { path, catalog } = make(200);
  catalog.trimWal();
  for (let frame = 2; frame <= 6; frame++) {
    const copy = killed(path);
    const running = Catalog.open(copy, QUICK);
    running.run('UPDATE t SET body = randomblob(100) WHERE length(body) = 100');
    running.commit();
    for (const back of [100, 700, 1300, 1900]) flip(`${copy}-wal`, frame * FRAME_BYTES - back, 0x5a);
    running.close();
    expect(() => read(copy)).toThrow(/is damaged in its write-ahead log, and older in the file/);
    expect(mendInto(copy, `${copy}.mended`)?.ruined).not.toEqual([]);
  }
});

test('a catalog without checksums gets them, together with the latest version', () => {
  const path = join(scratch(), 'catalog.db');
  const db = new Database(path);
  db.exec(`PRAGMA auto_vacuum = 2; PRAGMA journal_mode = WAL; PRAGMA application_id = ${0x56525645}; ${SCHEMA[0]}`);
  db.exec("PRAGMA user_version = 1; INSERT INTO t VALUES (1, 'ledger', randomblob(9000))");
  const copy = killed(path);
  db.close();
  writeFileSync(`${copy}.upgrading`, 'left by a kill');
  addChecksums(copy, SCHEMA);
  expect(read(copy)).toEqual(read(path));
  expect(existsSync(`${copy}.upgrading`)).toBe(false);
  const catalog = Catalog.open(copy);
  expect([catalog.checked, catalog.value('PRAGMA user_version'), catalog.value('PRAGMA auto_vacuum')]).toEqual([
    true,
    2,
    2,
  ]);
  catalog.close();

  flip(path, readFileSync(path).lastIndexOf('ledger'));
  expect(() => addChecksums(path, SCHEMA)).toThrow(/missing from index/);
});

test('a process can end with catalogs open', async () => {
  const { path, catalog } = make();
  catalog.close();
  const main = `import(${JSON.stringify(join(PROJECT, 'dist/devices/catalog/catalog.js'))}).then(({ Catalog }) => {
    const catalog = Catalog.open(process.argv[1]);
    catalog.run('DELETE FROM t WHERE id = 1');
    catalog.commit();
    catalog.run('DELETE FROM t');
    console.log('rows', String(Catalog.snapshot(catalog.path).value('SELECT count(*) FROM t')));
  })`;
  expect(await succeed(run(process.execPath, ['-e', main, path]))).toBe('rows 299\n');
  expect(read(path)[1].split(',')).toHaveLength(299);
});
