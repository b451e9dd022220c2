// Seeded lives of a store on a real disk, each ended by damage to its catalog and a repair.
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, test } from 'vitest';
import { initStore } from '../../daemon/store/init.js';
import { openStore, readConfig } from '../../daemon/store/open.js';
import { repairStore } from '../../daemon/store/repair.js';
import { CatalogDamage } from '../../devices/catalog/catalog.js';
import { check } from '../../fs/check/check.js';
import { inside, type FileSystem } from '../support/inside.js';
import { prune } from '../../fs/pruning/prune.js';
import { isRegular, ROOT_INO } from '../../fs/inode.js';
import { FOREVER } from '../../fs/tables/schema.js';
import { viewAt, walk } from '../../fs/view.js';
import { Random } from '../sim/random.js';
import { flip, ruin } from '../support/damage.js';
import { ROOT, usersOf } from '../support/file-system.js';
import { scratch } from '../support/mount.js';

const SEEDS = Number(process.env.VARVE_REPAIR_SEEDS ?? 3);
const HISTORY = 'inodes old_inodes entries old_entries windows refs changes snapshots slices'.split(' ');

async function within<T>(store: string, work: (fs: FileSystem) => Promise<T>): Promise<T> {
  const opened = await openStore(store, readConfig(store), pino({ level: 'silent' }), false);
  try {
    opened.fs.start();
    return await work(inside(opened.fs)).finally(() => opened.fs.close());
  } finally {
    await opened.close();
  }
}

/** Another process copies, as closing one of the catalog's files here would drop SQLite's locks. */
function copyOf(store: string) {
  const copy = join(scratch(), 'store');
  execFileSync('sh', ['-ec', 'mkdir "$2"; cd "$1"; cp -a *.toml catalog.db* cache library "$2"', '-', store, copy]);
  return copy;
}

function history({ tables }: FileSystem) {
  tables.save();
  return HISTORY.map((table) => tables.catalog.tuples(`SELECT * FROM ${table} NOT INDEXED`));
}

async function filesOf(fs: FileSystem, lost: readonly string[] = []) {
  const view = viewAt(fs.tables, FOREVER);
  const { read } = usersOf(fs);
  const files = new Map<string, string>();
  for (const { path, inode } of walk(view, view.inode(ROOT_INO)!, '')) {
    if (isRegular(inode) && !lost.includes(path)) files.set(path, (await read(path)).toString('latin1'));
  }
  return files;
}

/** Leaves the store as a kill would, and a copy of it from earlier. */
async function live(random: Random) {
  const store = join(scratch(), 'store');
  await initStore(store, { segmentSize: 2 ** 16, preset: 'dms', tapes: 3, tapeSize: 2 ** 24 }, '');
  const names = new Set<string>();
  const act = async (fs: FileSystem, steps: number) => {
    const { vfs, write } = usersOf(fs);
    const { hsm } = fs;
    for (let step = 0; step < steps; step++) {
      const name = `f${random.pick([...'0123456789'])}`;
      if (names.has(name) && random.chance(0.3)) {
        vfs.remove(vfs.root, name, false, ROOT);
        names.delete(name);
      } else {
        await write(name, random.bytes(random.pick([20, 3000, 40_000])));
        names.add(name);
      }
      if (random.chance(0.08)) await hsm.archive.sync();
      if (random.chance(0.05)) await prune(fs, fs.timeline.now());
      if (random.chance(0.1)) {
        hsm.evictor.release(fs.tables.catalog.column('SELECT id FROM slices'), await hsm.gate.proveThoroughly());
        await hsm.evictor.compact();
      }
      if (random.chance(0.3)) await hsm.journal.commitCatalog();
    }
  };
  await within(store, (fs) => act(fs, 6));
  const earlier = copyOf(store);
  await within(store, (fs) => act(fs, 4));
  return within(store, async (fs) => {
    await act(fs, 15);
    await fs.hsm.journal.sync();
    const [killed, rows] = [copyOf(store), history(fs)];
    return { killed, earlier, rows, files: await filesOf(fs) };
  });
}

type Damage = (path: string, random: Random, earlier: string) => void;

const anywhere = (path: string, random: Random) => random.bytes(4).readUInt32LE() % statSync(path).size;
const merge = (path: string) => execFileSync('sqlite3', [path, 'PRAGMA wal_checkpoint(TRUNCATE)']);
const frameOf = (path: string, random: Random) => 32 + 4120 * Math.floor(anywhere(`${path}-wal`, random) / 4121);

const SMALL: Record<string, Damage> = {
  'a bit of the file': (path, random) => void [merge(path), flip(path, anywhere(path, random), 4)],
  'a byte of the WAL': (path, random) => flip(`${path}-wal`, anywhere(`${path}-wal`, random), 0x93),
  'the header of the WAL': (path, random) => flip(`${path}-wal`, random.bytes(1)[0] % 32),
  'the header of a frame': (path, random) => flip(`${path}-wal`, frameOf(path, random) + (random.bytes(1)[0] % 24)),
  'the first page': (path) => void [merge(path), writeFileSync(path, readFileSync(path).fill(0, 0, 4096))],
};
const LARGE: Record<string, Damage> = {
  'a page': (path, random) => void [merge(path), ruin(path, 1 + Math.floor(anywhere(path, random) / 4096))],
  'a frame': (path, random) => {
    const at = frameOf(path, random);
    writeFileSync(`${path}-wal`, readFileSync(`${path}-wal`).fill(7, at, at + 2000));
  },
  'half the file': (path) => void [merge(path), truncateSync(path, statSync(path).size / 2)],
  'the WAL': (path) => rmSync(`${path}-wal`),
  'an old file under the WAL': (path, _, earlier) => copyFileSync(earlier, path),
  'an old file': (path, _, earlier) => void [rmSync(`${path}-wal`), copyFileSync(earlier, path)],
  'both files': (path) => void [rmSync(`${path}-wal`), rmSync(path)],
};

test('a repair brings back every row, or says which changes it lacks and keeps their data', async () => {
  const outcomes = new Set<string>();
  for (let seed = 1; seed <= SEEDS; seed++) {
    const random = new Random(seed);
    const { killed, earlier, rows, files } = await live(random);
    for (const [name, damage] of Object.entries({ ...SMALL, ...LARGE })) {
      const label = `seed ${seed}: ${name}`;
      const store = copyOf(killed);
      damage(join(store, 'catalog.db'), random, join(earlier, 'catalog.db'));
      const refused = await within(store, async () => false).catch((error: unknown) => {
        if (!(error instanceof CatalogDamage)) throw error;
        return true;
      });
      const done = await repairStore(store, {});
      expect(done !== undefined, label).toBe(refused);
      const { gap, salvaged, lost = [] } = done?.fromArchive ?? {};
      outcomes.add(!done ? 'mounts' : gap ? 'gap' : done.fromArchive ? 'archive' : 'catalog');
      if (name in SMALL) expect(done?.fromArchive, label).toBeUndefined();

      await within(store, async (fs) => {
        if (!gap) {
          expect([lost, history(fs), await filesOf(fs)], label).toEqual([[], rows, files]);
          expect((await check(fs)).problems, label).toEqual([]);
        } else {
          const found = await filesOf(fs, lost);
          const all = [...found.values()].join('');
          for (const [path, bytes] of files) {
            for (const start of [0, bytes.length - 16]) {
              expect(all.includes(bytes.slice(start, start + 16)), `${label}: ${path}`).toBe(true);
            }
          }
          expect(
            salvaged?.directory === undefined || fs.present.view.lookup(ROOT_INO, salvaged.directory),
          ).toBeTruthy();
          // A prune in the gap may have taken the data of versions that the tree has gone back to.
          const { problems } = await check(fs);
          expect(
            problems.filter((problem) => !problem.includes('its data is lost')),
            label,
          ).toEqual([]);
        }
        await fs.hsm.archive.sync();
        expect(fs.hsm.gate.behind, label).toBeUndefined();
      });
      expect(existsSync(join(store, 'repairing'))).toBe(false);
      rmSync(store, { recursive: true });
    }
  }
  expect([...outcomes].sort()).toEqual(['archive', 'catalog', 'gap', 'mounts']);
});
