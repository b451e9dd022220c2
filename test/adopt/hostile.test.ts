// Archives and readers that lie, with every checksum in order. An adoption is refused, or gives a sound, harmless tree.
import { constants } from 'node:fs';
import { expect, test } from 'vitest';
import { Failure } from '../../base/errors.js';
import type { Reader } from '../../daemon/adopt/reader.js';
import type { SqlValue } from '../../devices/catalog/catalog.js';
import { unfinishedOf } from '../../fs/adopt/unfinished.js';
import { encodeExtents } from '../../fs/extents.js';
import { ACCESS_ACL, DEFAULT_ACL } from '../../fs/posix/acl.js';
import { FOREVER, SHARED_TABLES } from '../../fs/tables/schema.js';
import { encode } from '../../hsm/log/record.js';
import { Random } from '../sim/random.js';
import { ACL, fillSource, outline, Site } from './site.js';

const ROUNDS = Math.ceil(Number(process.env.VARVE_FUZZ_ROUNDS ?? 1500) / 30);
const { S_IFMT, S_IFDIR, S_IFREG, S_IFLNK, S_IFCHR, S_IFBLK } = constants;

const MODES = [S_IFREG | 0o6755, S_IFDIR | 0o777, S_IFLNK | 0o777, S_IFCHR | 0o666, S_IFBLK | 0o666];
const NUMBERS = [0, 1, 2, 3, 4, 5, 6, 7, -1, 0.5, 4096, 2 ** 20, 2 ** 32, 2 ** 41, 2 ** 50, FOREVER, 1e300, ...MODES];
const NAMES = ['', '.', '..', '../x', '/', 'a/b', 'x\0y', '.at', 'big', 'b', 'x'.repeat(256), '\u2028', 'n\xff'];
const TEXTS = [...NAMES, 'security.capability', 'trusted.x', 'user.varve.state', 'user.n', ACCESS_ACL, DEFAULT_ACL];
const extent = (start: number, length: number, slice: number, skip = 0) => ({ start, length, slice, skip });
const BLOBS = [
  ...[Buffer.alloc(0), Buffer.alloc(15, 0xff), Buffer.alloc(70_000), ACL, ACL.subarray(0, 20)],
  ...[[extent(0, 9000, 1, 1)], [extent(0, 9, 99)], [extent(0, 9, 0)], [extent(5, 9, 1), extent(0, 9, 2)]].map(
    encodeExtents,
  ),
];

/** Mostly of the same type, which gets further. */
function lie(random: Random, like: unknown): SqlValue {
  const alike = typeof like === 'number' ? NUMBERS : typeof like === 'string' ? TEXTS : BLOBS;
  return random.pick<SqlValue>(random.chance(0.9) ? alike : [null, ...TEXTS, ...NUMBERS, ...BLOBS]);
}

/** Changes one value somewhere inside, or drops or repeats one. */
function spoil(random: Random, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Buffer) return lie(random, value);
  const key = random.pick(Object.keys(value).filter((name) => name !== 'is'));
  if (key === undefined) return value;
  const inner = spoil(random, (value as Record<string, unknown>)[key]);
  if (!Array.isArray(value)) return { ...value, [key]: inner };
  const [at, old] = [Number(key), value[Number(key)] as unknown];
  const put = random.chance(0.8) || typeof old !== 'object' ? [inner] : random.pick([[], [old, old]]);
  return value.toSpliced(at, 1, ...put);
}

/** Ships a checkpoint of copies of the tables, which have no constraints and which `change` has changed. */
async function forge({ source }: Site, change: (run: (sql: string, ...values: SqlValue[]) => void) => void) {
  const { hsm } = source;
  const { catalog } = source.fs.tables;
  hsm.journal.commit([]);
  await source.run(hsm.journal.commitCatalog());
  const copied = Object.entries(SHARED_TABLES).filter(([table]) => table !== 'counters');
  for (const [table, condition] of copied) {
    catalog.exec(
      `DROP TABLE IF EXISTS x_${table}; CREATE TABLE x_${table} AS SELECT * FROM ${table} WHERE ${condition}`,
    );
  }
  change((sql, ...values) => void catalog.run(sql, ...values));
  const swapped = copied.map(([table]) => [table, `FALSE UNION ALL SELECT * FROM x_${table}`]);
  Object.assign(hsm, { tables: { ...SHARED_TABLES, ...Object.fromEntries(swapped) } });
  await source.run(hsm.turns.take((turn) => hsm.shipper.ship(turn, { checkpoint: true })));
}

/** Whether it was adopted. */
async function judge(site: Site, seed: number, read?: Reader): Promise<boolean> {
  const { store } = site;
  const [before, pools] = [await store.list(''), site.pools];
  const error = await site.adopt('in', { allowMissing: true }, {}, read).then(
    () => undefined,
    (failure: Error) => failure,
  );
  if (error && !(error instanceof Failure)) throw new Error(`Seed ${seed}: ${String(error)}`, { cause: error });
  expect(store.hsm.journal.readOnly, `seed ${seed}`).toBeUndefined();
  expect(await store.list('')).toEqual(error ? before : [...before, 'in'].sort());
  expect(unfinishedOf(store.fs)).toBeUndefined();
  // Where a copy is said to lie, only the source can tell.
  expect((await store.problems()).filter((problem) => !/its block at \S+ of cartridge adopted:/.test(problem))).toEqual(
    [],
  );
  if (error) {
    expect(site.pools).toEqual(pools);
    return false;
  }
  for (const { path, mode, xattrs, size, dataBytes } of outline(store, 'in')) {
    expect(path).not.toMatch(/(^|\/)\.\.?(\/|$)|\0|\/\/|^\.at$|[^/]{256}|[\u0100-\uffff]/);
    expect([S_IFCHR, S_IFBLK]).not.toContain(mode & S_IFMT);
    expect((mode & S_IFMT) === S_IFDIR ? 0 : mode & 0o6000).toBe(0);
    for (const [name] of xattrs) expect(name).toMatch(/^(user\.(?!varve\.state)|system\.posix_acl_)/);
    if (dataBytes === 0 || size > 2 ** 20) continue;
    await store.read(`in/${path}`).catch((failure: unknown) => expect(failure).toMatchObject({ code: 'EIO' }));
  }
  await store.remove('in');
  await store.prune();
  for (const pool of site.pools.slice(1)) await store.run(site.client.call('poolRemove', { pool }));
  return true;
}

async function fuzz(round: (site: Site, random: Random) => Promise<Reader | void>, rounds = ROUNDS) {
  const site = await Site.make();
  await fillSource(site.source);
  await site.store.write('own', 5000);
  let adopted = 0;
  for (let seed = 1; seed <= rounds; seed++) {
    adopted += Number(await judge(site, seed, (await round(site, new Random(seed))) ?? undefined));
  }
  expect(adopted).toBeGreaterThan(rounds / 20);
  expect(rounds - adopted).toBeGreaterThan(rounds / 20);
}

test('what gives privilege or leaves the tree is left out, and named', async () => {
  const site = await Site.make();
  const { source, store } = site;
  const files = await fillSource(source, 5);
  const ino = (path: string) => source.node(path).ino;
  await forge(site, (run) => {
    const name = (dir: string, as: string, path: string) =>
      run('INSERT INTO x_entries VALUES (?, ?, ?, 0, 0)', ino(dir), as, ino(path));
    for (const as of ['..', '../../escape', '.at', 'x\0', 'x'.repeat(256)]) name('', as, 'big');
    name('a', '.at', 'big');
    name('a/b', 'loop', 'a');
    name('a/b', 'root', '');
    name('', 'twin', 'a/b');
    run('UPDATE x_inodes SET mode = ?, nlink = 900 WHERE ino = ?', S_IFREG | 0o6755, ino('a/b/0'));
    run('UPDATE x_inodes SET mode = ?, rdev = 2049 WHERE ino = ?', S_IFBLK | 0o666, ino('a/pipe'));
    run('UPDATE x_slices SET length = 8 WHERE id = ?', source.slicesOf('a/b/1')[0]!);
    run('UPDATE x_slices SET segment = NULL WHERE id = ?', source.slicesOf('a/b/2')[0]!);
    run('UPDATE x_inodes SET size = ? WHERE ino = ?', 2 ** 51, ino('a/b/3'));
    for (const as of ['security.capability', 'trusted.overlay.redirect', ACCESS_ACL, DEFAULT_ACL]) {
      run('INSERT INTO x_xattrs VALUES (?, ?, ?, 0, ?)', ino('a/b/4'), as, FOREVER, ACL);
    }
  });
  await expect(site.adopt('in')).rejects.toThrow('lacks the data of some files (1), such as a/b/2');
  const { left_out } = await site.adopt('in', { allowMissing: true });
  expect(Object.fromEntries(left_out.map(({ reason, paths }) => [reason, paths]))).toEqual({
    name: ['..', '../../escape', '.at', 'x\0', 'x'.repeat(256)],
    link: ['a/b/loop', 'a/b/root', 'twin'],
    'set-id': ['a/b/0'],
    device: ['a/pipe'],
    malformed: ['a/b/1', 'a/b/3'],
    data: ['a/b/2'],
    attribute: ['a/b/4'],
  });
  const tree = new Map(outline(store, 'in').map((some) => [some.path, some]));
  expect([...tree.keys()].sort()).toEqual(['', 'a', 'a/.at', 'a/b', 'a/b/0', 'a/b/4', 'a/hard', 'a/soft', 'big']);
  expect(tree.get('a/b/0')).toMatchObject({ mode: S_IFREG | 0o755, nlink: 1 });
  expect([tree.get('a/b/4')!.xattrs, tree.get('big')!.nlink]).toEqual([[], 3]);
  expect(await store.read('in/a/.at')).toEqual(files.get('big'));
  expect([await store.list(''), await store.problems()]).toEqual([['in'], []]);
});

test('a tree is cut off at the deepest level, and a file of many extents comes whole', async () => {
  const site = await Site.make();
  const { source, store } = site;
  const bytes = await source.write('f', 9000);
  const [{ ino }, [slice]] = [source.node('f'), source.slicesOf('f')];
  await source.run(source.hsm.archive.sync());
  await forge(site, (run) => {
    const levels = 'WITH RECURSIVE n(i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 2200)';
    run(`${levels} INSERT INTO x_entries SELECT iif(i = 100, 1, i - 1), 'd', i, 0, 0 FROM n`);
    run(
      `${levels} INSERT INTO x_inodes SELECT i, ?, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, '', 0, 0, NULL FROM n`,
      S_IFDIR,
    );
    const map = Array.from({ length: 9000 }, (_, at) => extent(at, 1, slice!, 8999 - at));
    run('UPDATE x_windows SET extents = ?, depth = 0 WHERE ino = ?', encodeExtents(map), ino);
  });
  expect(await site.adopt('in')).toMatchObject({ directories: 2049, left_out: [{ reason: 'depth', count: 1 }] });
  expect(await store.read('in/f')).toEqual(Buffer.from(bytes.toReversed()));
});

test('checkpoints with any rows', () =>
  fuzz((site, random) =>
    forge(site, (run) => {
      const { catalog } = site.source.fs.tables;
      for (let count = 1 + random.below(4); count > 0; count--) {
        const weights = { inodes: 6, entries: 6, xattrs: 3, windows: 3, slices: 2, segments: 1, copies: 1, indexes: 1 };
        const table = `x_${random.weighted(weights)}`;
        const row = random.pick(catalog.rows<Record<string, SqlValue>>(`SELECT rowid, * FROM ${table}`));
        const column = random.pick(Object.keys(row).slice(1));
        if (random.chance(0.2)) run(`INSERT INTO ${table} SELECT * FROM ${table} WHERE rowid = ?`, row.rowid!);
        run(`UPDATE ${table} SET ${column} = ? WHERE rowid = ?`, lie(random, row[column]), row.rowid!);
      }
    }),
  ));

test('records with any ops', () =>
  fuzz(async (site, random) => {
    const { hsm, fs } = site.source;
    await forge(site, () => {});
    const ops = [
      ['inode', 4, S_IFREG | 0o644, 0, 0, 1, 9000, 9000, 0, 1, 1, 1, 1, 1, 1, 0, 0, ''],
      ['link', 2, 'new', 4, S_IFREG],
      ['unlink', 1, 'big'],
      ['map', 4, [[0, 100, 2, 0]]],
      ['xattr', 4, 'user.n', Buffer.from('1')],
      ['slice', 90, 100, 0],
      ['segment', 90, 0, 100, [['main']], 0, [1, 2]],
      ['copy', 1, 'ELSEWHERE', 0, 1],
      ['allot', 100, 100],
      ['horizon', 1],
      ['prune', [[4, 0]], []],
      ['index', 'user.m', 'time', 'UTC'],
      ['cover', 'user.n', 3],
    ];
    const chosen = [0, 1].map(() => random.pick(ops)).map((op) => (random.chance(0.7) ? spoil(random, op) : op));
    const timeUs = fs.timeline.now();
    hsm.journal.outbox.add(timeUs, encode([timeUs, 0, chosen]));
    await site.source.run(hsm.archive.sync());
  }, ROUNDS / 2));

test('a reader that hands over anything', async () => {
  let honest: unknown[] | undefined;
  await fuzz(async (site, random) => {
    if (!honest) {
      const all: unknown[] = (honest = []);
      await site.adopt('first', { copy: true }, {}, async function* (...order) {
        for await (const item of site.read(...order)) yield all[all.push(item) - 1];
      });
    }
    const items = spoil(random, honest) as unknown[];
    return async function* () {
      yield* items;
    };
  }, 2 * ROUNDS);
});
