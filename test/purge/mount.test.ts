// A password that was saved by mistake, on a real mount with a robot and a directory; and retention by path there.
import { appendFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { makeStore, run, until, type Store } from '../support/mount.js';

async function holding({ home }: Store): Promise<string[]> {
  const { stdout } = await run('grep', ['-rla', '-D', 'skip', 'hunter2', 'store', 'nas'], { cwd: home });
  return stdout.split('\n').filter(Boolean);
}

test('after a purge and a repack, grep finds the secret nowhere, and other pasts are whole', async () => {
  const store = await makeStore();
  const { client, mnt, home } = store;
  const config = join(store.store, 'varve.toml');
  writeFileSync(config, readFileSync(config, 'utf8').replace(/^#? ?compression = true/m, 'compression = false'));
  appendFileSync(config, '\n[[history.paths]]\npath = "scratch/**"\nretention = "none"\n');
  await store.mount();
  await store.ok('pool', 'add', mnt, 'nas', '--library', `file://${home}/nas`, '--mirror');
  await store.sh(`
    mkdir keys scratch; echo one > other; echo two > other; echo 1 > scratch/f; echo 22 > scratch/f
    echo 'password hunter2' > keys/hunter2.txt; ln -s hunter2-target keys/link
    python3 -c 'import os; os.setxattr("keys", "user.k", b"hunter2"); os.setxattr("keys/hunter2.txt", "user.k", b"hunter2")'
    echo 'first hunter2' > .new; mv .new notes; echo 'second hunter2 end' > .new; mv .new notes`);
  await client.call('snapshotCreate', { name: 's' });
  await store.sh(`varve sync .; rm -r keys; printf %s ------- | dd of=notes bs=7 seek=1 conv=notrunc status=none
    grep -q hunter2 .snapshots/s/notes .snapshots/s/keys/hunter2.txt`);
  expect(await holding(store)).toEqual(
    expect.arrayContaining([expect.stringMatching(/^nas/), expect.stringMatching(/tape$/)]),
  );

  const refused = await store.attempt('purge', store.path('keys'));
  expect([refused.code, refused.stderr]).toEqual([2, expect.stringContaining('needs --yes')]);
  const typo = await store.attempt('purge', `${mnt}/typo/..`, '--yes');
  expect([typo.code, typo.stderr]).toEqual([1, expect.stringContaining('Nothing was purged')]);
  expect(await store.json('purge', store.path('notes'), '--dry-run')).toMatchObject({
    dry_run: true,
    losing: ['notes'],
    losing_count: 1,
    present: 1,
    bytes: 21,
    snapshots: ['s'],
  });
  const { cartridges } = await client.call('libraryStatus', {});
  const { label } = cartridges.find(({ pool, used_bytes }) => pool === 'main' && used_bytes > 0)!;
  await client.call('libraryMove', { labels: [label], exported: true });
  expect(await store.json('purge', store.path('keys'), '--yes')).toMatchObject({ versions: 2, bytes: 17 });
  const old = join(store.store, 'catalog.db.before-1');
  writeFileSync(old, '');
  const { stillOn } = await client.call('purge', { path: 'notes' });
  expect(stillOn).toContainEqual({ label: old, pool: null, reason: 'set-aside' });
  rmSync(old);
  expect(stillOn).toContainEqual({ label, pool: 'main', reason: 'exported' });
  expect(stillOn).toContainEqual(expect.objectContaining({ pool: 'nas', reason: 'awaiting-repack' }));
  await store.sh('fails stat .snapshots/s/notes; fails stat .snapshots/s/keys/hunter2.txt; fails ls .versions/keys');

  await client.call('repack', { labels: [] });
  expect(await holding(store)).toEqual([`store/library/${label}.tape`]);
  await store.kill();
  await store.mount();
  expect((await store.status()).attention.join()).toContain(`Purged data may still be on ${label}. That is exported.`);
  await client.call('libraryMove', { labels: [label], exported: false });
  await until(async () => !(await store.status()).attention.join().includes('urge'));
  expect(await holding(store)).toEqual([]);
  expect(await store.sh('cat notes .versions/notes/* .versions/other/*')).toBe(
    'second ------- end\n'.repeat(2) + 'one\ntwo\n',
  );

  // A set that is off site is waited for, and cleared when it is back.
  await store.sh('echo hunter2 > later; varve library export . --pool nas; rm later');
  expect((await client.call('purge', { path: 'later' })).stillOn).toContainEqual(
    expect.objectContaining({ pool: 'nas', reason: 'off-site' }),
  );
  await client.call('repack', { labels: [] });
  expect((await holding(store)).filter((path) => !path.startsWith('nas/'))).toEqual([]);
  await store.sh('varve library import . --pool nas; varve sync .');
  await until(async () => !(await store.status()).attention.join().includes('urge'), 'the purge ends', 30_000);
  expect(await holding(store)).toEqual([]);

  await store.sh('echo 333 > scratch/f; echo 4444 > scratch/f');
  // The snapshot keeps one version.
  await until(async () => (await client.call('du', { path: 'scratch' }))[0]?.historyBytes === 3);
  expect(await store.json('du', mnt)).toEqual([
    { name: '.', files: 2, present_bytes: 23, history_bytes: 4, online_bytes: 27 },
    { name: 'scratch', files: 1, present_bytes: 5, history_bytes: 3, online_bytes: 8 },
  ]);
  await store.check();
});
