// The conversion of a catalog that version 1 wrote.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { addChecksums, Catalog } from '../../devices/catalog/catalog.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { flip, killer } from '../support/damage.js';
import { FIXTURES, observe } from '../support/fixtures.js';
import { PROJECT, run, scratch, storeAt } from '../support/mount.js';

const FIXTURE = join(FIXTURES, 'catalog1-log1-archive1-plain');

function unpack(...names: string[]) {
  const store = scratch();
  execFileSync('tar', ['-xzf', `${FIXTURE}.tar.gz`, '-C', store, '--wildcards', ...names]);
  return store;
}

const sqlite = (path: string, ...lines: string[]) => execFileSync('sqlite3', [path, ...lines], { encoding: 'utf8' });

test('a kill at any step leaves the old catalog or the new one, and the next start goes on', async () => {
  const catalogAlone = () => join(unpack('./catalog.db*'), 'catalog.db');
  const original = catalogAlone();
  const columns = `SELECT 'SELECT ' || group_concat('"' || c.name || '"') || ' FROM ' || t.name
    FROM pragma_table_list t, pragma_table_info(t.name) c WHERE t.type = 'table' AND t.name NOT GLOB 'sqlite_*' GROUP BY t.name`;
  const queries = sqlite(original, columns).trim().split('\n');
  const rows = (path: string) => sqlite(path, '.mode quote', ...queries.map((query) => `${query} NOT INDEXED`));
  const truth = rows(original);
  const from = (module: string) => JSON.stringify(join(PROJECT, 'dist', module));
  const script = `import { addChecksums } from ${from('devices/catalog/catalog.js')};
    import { SCHEMA } from ${from('fs/tables/schema.js')};
    addChecksums(process.argv[1], SCHEMA)`;
  const killedAt = killer(scratch());
  const versions: (number | undefined)[] = [];
  for (let step = 1, code: number | null = null; code === null; step++) {
    const path = catalogAlone();
    ({ code } = await run(process.execPath, ['--input-type=module', '-e', script, path], { env: killedAt(step) }));
    expect([0, null]).toContain(code);
    const left = Catalog.open(path, { thorough: true });
    versions.push(left.value('PRAGMA user_version'));
    expect(left.checked).toBe(versions.at(-1) === SCHEMA.length);
    left.close();

    addChecksums(path, SCHEMA);
    const converted = Catalog.open(path, { thorough: true });
    expect([converted.checked, existsSync(`${path}.upgrading`)]).toEqual([true, false]);
    converted.close();
    expect(rows(path), `step ${step}`).toBe(truth);
  }
  expect(versions.filter((version) => version === 1).length).toBeGreaterThan(10);
  expect(versions.slice(-2)).toEqual([SCHEMA.length, SCHEMA.length]);
});

test('damage that the conversion finds is repaired from the archive and the log', async () => {
  const v = storeAt(unpack(), scratch());
  const path = join(v.store, 'catalog.db');
  sqlite(path, 'PRAGMA wal_checkpoint(TRUNCATE)');
  const page = Number(sqlite(path, "SELECT rootpage FROM sqlite_schema WHERE name = 'entries'"));
  flip(path, readFileSync(path).lastIndexOf('sparse', page * 4096));
  expect(await v.attempt('mount', v.store, v.mnt)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/varve repair/),
  });
  expect(readdirSync(v.store)).not.toContain('catalog.db.upgrading');

  expect(await v.json('repair', v.store)).toMatchObject({ source: 'archive', gap: null, lost: [] });
  await v.mount();
  const { stored } = JSON.parse(readFileSync(`${FIXTURE}.json`, 'utf8'));
  expect(await observe(v, Object.keys(stored.trees))).toEqual(stored);
  await v.check();
});
