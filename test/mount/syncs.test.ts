// A kill leaves the page cache, and the simulator has disks of its own. Neither shows that the real ones are synced.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { mounted, PROJECT, scratch } from '../support/mount.js';

test('fsync reaches the disk under the log, and varve sync those under a cartridge and the catalog', async () => {
  const [library, log] = ['sync-log.so', 'synced'].map((name) => join(scratch(), name));
  execFileSync('gcc', ['-shared', '-fPIC', '-o', library, join(PROJECT, 'test/support/sync-log.c')]);
  const v = await mounted({ env: { LD_PRELOAD: library, SYNC_LOG: log } });
  const syncedBy = async (script: string) => {
    writeFileSync(log, '');
    await v.sh(script);
    return readFileSync(log, 'utf8').replaceAll(`${v.store}/`, '');
  };

  await v.sh('echo one > f; sync f');
  expect(await syncedBy('echo two > f; sync f')).toMatch(/^cache\/\d+\.seg$/m);
  // It fills more than a segment, so that a new one needs its name.
  expect(await syncedBy('head -c 20M /dev/zero > g; sync g')).toMatch(/^cache$/m);
  const archived = await syncedBy('varve sync .');
  expect(archived).toMatch(/^library\/\w+\.tape$/m);
  expect(archived).toMatch(/^catalog\.db-wal$/m);
});
