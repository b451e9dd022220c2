import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { Catalog } from '../../devices/catalog/catalog.js';
import { NewRows } from '../../devices/catalog/rows.js';
import { newInode, timespecOf, microsecondsOf } from '../../fs/inode.js';
import { microsecondsIn } from '../../fs/tables/inode-rows.js';
import { FOREVER, SCHEMA } from '../../fs/tables/schema.js';
import { Tables } from '../../fs/tables/tables.js';
import { makeFileSystem } from '../support/file-system.js';

function makeCatalog() {
  const home = mkdtempSync(join(tmpdir(), 'varve-'));
  const catalog = Catalog.create(join(home, 'catalog.db'), SCHEMA, { durable: false });
  onTestFinished(() => {
    catalog.close();
    rmSync(home, { recursive: true });
  });
  return catalog;
}

test('rows that wait are seen by every kind of statement, counted as changes, and committed', () => {
  const catalog = makeCatalog();
  const pins = new NewRows(catalog, 'pins', 'ino');
  const count = 'SELECT count(*) AS n FROM pins';
  const readers = [
    () => catalog.value(count),
    () => catalog.tuple(count)![0],
    () => catalog.row<{ n: number }>(count)!.n,
    () => [...catalog.iterate(count)][0][0],
    () => catalog.run('UPDATE pins SET ino = ino'),
    () => {
      catalog.commit();
      const snapshot = Catalog.snapshot(catalog.path);
      onTestFinished(() => snapshot.close());
      return snapshot.value(count);
    },
  ];
  let added = 0;
  for (const [index, read] of readers.entries()) {
    const before = catalog.changedRows();
    for (let row = 0; row < 1 + 61 * index; row++) pins.add(++added);
    expect(catalog.changedRows() - before).toBe(1 + 61 * index);
    expect(read()).toBe(added);
  }
});

test('a table that could not get its rows answers nothing more, and the store turns read-only', async () => {
  const { fs, write, read } = await makeFileSystem();
  const { catalog } = fs.tables;
  await write('a', 'kept');
  await fs.hsm.journal.sync();
  const pins = new NewRows(catalog, 'pins', 'ino');
  for (const ino of [7, 7, 8]) pins.add(ino);
  for (const ask of [() => catalog.value('SELECT 1 FROM pins'), () => catalog.storedTuple('SELECT 1 FROM pins')]) {
    expect(ask).toThrow(/UNIQUE/);
  }
  expect(() => catalog.commit()).toThrow(/UNIQUE/);
  await expect(write('b', 'refused')).rejects.toThrow(/read-only/);
  expect(String(await read('a'))).toBe('kept');
  await expect(fs.close()).rejects.toThrow(/read-only/);
  fs.close = async () => {};
});

test('names read the same, now and at every earlier time, whenever their rows are written', () => {
  const step = fc.tuple(fc.constantFrom('flip', 'flip', 'flip', 'look', 'list', 'idle'), fc.nat(5));
  const catalog = makeCatalog();
  const { entries } = new Tables(catalog);
  let [dir, timeUs] = [0, 0];
  const property = fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
    dir++;
    const now = new Map<string, number>();
    const past = new Map<number, Map<string, number>>();
    const listed = (atUs: number) => new Map(entries.list(dir, '', 9, atUs).map(({ name, ino }) => [name, ino]));
    for (const [what, number] of steps) {
      const name = `n${number}`;
      if (what === 'look') expect(entries.lookup(dir, name, FOREVER)?.ino).toBe(now.get(name));
      else if (what === 'list') expect(listed(FOREVER)).toEqual(now);
      else if (what === 'idle') catalog.writeSomeHeld();
      else if (now.delete(name)) entries.unlink(dir, name, ++timeUs);
      else entries.link(dir, name, now.set(name, ++timeUs).get(name)!, 0, timeUs);
      past.set(timeUs, new Map(now));
    }
    for (const [atUs, names] of past) {
      expect(entries.lookup(dir, 'n0', atUs)?.ino).toBe(names.get('n0'));
      expect(listed(atUs)).toEqual(names);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test('any time survives in a row, to the nanosecond, and SQL reads the same time', () => {
  const catalog = makeCatalog();
  const { inodes } = new Tables(catalog);
  const bornUs = 1_800_000_000_000_000;
  const time = fc.oneof(
    fc.record({ sec: fc.integer({ min: -(2 ** 33), max: 2 ** 33 }), nsec: fc.nat(999_999_999) }),
    fc.integer({ min: -(2 ** 48), max: 2 ** 48 }).map((afterUs) => timespecOf(bornUs + afterUs)),
    fc.constant(timespecOf(bornUs)),
  );
  let ino = 0;
  const property = fc.property(time, time, fc.constantFrom(0, 1, bornUs - 1, bornUs), (atime, mtime, createdUs) => {
    const first = { ...newInode(++ino, 0o100644, 0, 0, bornUs), atime, mtime, createdUs };
    const second = { ...first, bornUs: bornUs + 5 };
    inodes.put(first, undefined);
    inodes.put(second, first);
    for (const table of ['inodes', 'old_inodes']) {
      const stored = catalog.value(`SELECT ${microsecondsIn('mtime')} FROM ${table} WHERE ino = ?`, ino);
      expect(stored).toBe(microsecondsOf(mtime));
    }
    inodes.reload();
    expect([inodes.at(ino, bornUs), inodes.latest(ino)]).toEqual([first, second]);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('no row is missed however often the tables are opened on one catalog', () => {
  const catalog = makeCatalog();
  const openings = Array.from({ length: 70 }, () => new NewRows(catalog, 'pins', 'ino'));
  for (const [index, pins] of [...openings, ...openings].entries()) pins.add(index);
  expect(catalog.value('SELECT count(*) FROM pins')).toBe(140);
});
