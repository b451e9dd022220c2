// The migrator as its own process, on a real mount.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAIN, mounted, start, until, type Store } from '../support/mount.js';
import { MIB, toml } from '../support/policy.js';

const SMALL = ['--cache-size', '32MiB', '--segment-size', '1MiB'];

const setRules = (store: Store, text: string | Buffer) => writeFileSync(join(store.store, 'rules.toml'), text);
const used = async (store: Store) => (await store.status()).cache.used_bytes;

async function matches(store: Store, where: string) {
  const paths: string[] = [];
  await store.client.call('find', { path: '', where }, { onEvent: (rows) => paths.push(...rows.map((r) => r.path)) });
  return paths.sort();
}

async function startMigrator(store: Store) {
  const migrator = start(process.execPath, [MAIN, 'migrator', '.'], { cwd: store.mnt });
  const logs = (text: string) => until(() => migrator.output.stderr.includes(text), text);
  await logs('the migrator is running');
  const stop = async () => {
    migrator.child.kill('SIGTERM');
    const { code, stderr } = await migrator.done;
    expect(code, stderr).toBe(0);
    return stderr;
  };
  return { ...migrator, logs, stop };
}

test('with the rules that init writes, it brings a cache over its high mark under its low mark', async () => {
  const store = await mounted({ init: SMALL });
  const migrator = await startMigrator(store);
  await store.sh(`
    head -c 2M /dev/urandom > ../data
    for n in $(seq 14); do cat ../data > f$n; touch -a -d "$n days ago" f$n; done`);
  const times = await store.sh('stat -c "%n %x %y %z" f*');
  await migrator.logs('"rule":"free-cache"');
  await until(async () => (await used(store)) <= 0.6 * 32 * MIB);
  const released = await matches(store, 'state = released');
  expect(released).toContain('f13');
  expect(released).not.toContain('f1');
  expect(await store.sh('stat -c "%n %x %y %z" f*')).toBe(times);
  await migrator.stop();
  await store.sh('for f in f*; do cmp ../data $f; done');
  await store.check();
});

test('with the preferred pool full, data reaches the fallback pool and the cache falls under its low mark', async () => {
  const store = await mounted({ init: [...SMALL, '--tapes', '2', '--tape-size', '4MiB'] });
  await store.ok('library', 'add', store.mnt, '--pool', 'overflow', '--tapes', '4', '--tape-size', '32MiB');
  setRules(store, toml({ action: 'migrate', on: 'cache_high', pools: ['main', 'overflow'] }));
  await store.sh('head -c 2M /dev/urandom > ../data; for n in $(seq 14); do cat ../data > f$n; done');
  expect(await used(store)).toBeGreaterThan(0.8 * 32 * MIB);
  const migrator = await startMigrator(store);
  await until(async () => (await used(store)) <= 0.6 * 32 * MIB);
  expect(await matches(store, 'pool = main')).not.toEqual([]);
  expect(await matches(store, 'pool = overflow and state = released')).not.toEqual([]);
  expect(await migrator.stop()).not.toContain('failed');
  await store.sh('for f in f*; do cmp ../data $f; done');
});

test('it reloads on SIGHUP, keeps its rules after a mistake, outlasts the daemon, and refuses a second', async () => {
  const store = await mounted();
  const onClose = (name: string) => toml({ action: 'migrate', on: 'close', where: `name ~ '${name}*'` });
  const migrates = async (name: string) => {
    await store.sh(`echo data > ${name}`);
    await until(async () => (await matches(store, 'state = released')).includes(name), `${name} is released`);
  };
  setRules(store, onClose('a'));
  const migrator = await startMigrator(store);
  expect(await store.attempt('migrator', store.mnt, '--once')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`already running on ${store.store} (process ${migrator.child.pid})`),
  });

  setRules(store, onClose('b').replace('name ~', 'nmae ~'));
  migrator.child.kill('SIGHUP');
  await migrator.logs('rules.toml:5:10:');
  await until(async () => (await store.status()).attention.join().includes('Did you mean "name"?'));
  await migrates('a1');

  setRules(store, Buffer.from(`\ufeff\n${onClose('b')}`.replaceAll('\n', '\r\n'), 'utf16le'));
  migrator.child.kill('SIGHUP');
  await until(async () => (await store.status()).attention.length === 0);
  await store.kill();
  await migrator.logs('waiting for the daemon');
  await store.mount();
  await migrates('b1');
  await store.unmount();
  await migrator.stop();
});

test('a dry run and explain say what would happen and why; --once then does it', async () => {
  const store = await mounted();
  const where = "path ~ 'video/**' and size > 1kB and last_access > 7d";
  setRules(store, toml({ name: 'cold-video', action: 'migrate', where }, { action: 'snapshot', keep: 1 }));
  await store.sh('mkdir video; seq 1000 | tee video/old video/new > other; touch -a -d "8 days ago" video/old other');
  expect(await store.ok('migrator', store.mnt, '--dry-run')).toContain(
    `cold-video (on schedule): would migrate 1 file, 3.8 KiB\n  where ${where}\n` +
      '  video/old  (3.8 KiB, resident, last read 8d ago)',
  );
  expect(await store.ok('explain', store.path('video/new'))).toMatch(/cold-video +0 +later +matches in 7d/);
  expect([await matches(store, 'state != resident'), await store.client.call('snapshotList', {})]).toEqual([[], []]);
  expect(await store.json('migrator', store.mnt, '--once')).toMatchObject([{ action: 'snapshot' }, { files: 1 }]);
  expect(await matches(store, 'state = released')).toEqual(['video/old']);
  expect(await store.client.call('snapshotList', {})).toHaveLength(1);

  setRules(store, toml({ action: 'migrat' }));
  expect(await store.attempt('migrator', store.mnt)).toMatchObject({
    code: 2,
    stderr: `varve: ${store.store}/rules.toml:5:10: action cannot be "migrat". Did you mean "migrate"?\n`,
  });
});

test('status shows data that is unarchived past the bound, until a migrator runs', async () => {
  const store = await mounted();
  await store.sh(`sed -i 's/^#* *max_unarchived *=.*/max_unarchived = "1s"/' $STORE/varve.toml; echo x > f`);
  await store.remount();
  await until(async () => (await store.status()).attention.join().includes('max_unarchived is 1s'));
  const migrator = await startMigrator(store);
  await until(async () => (await store.status()).attention.length === 0);
  expect(await matches(store, 'state = archived')).toEqual(['f']);
  await migrator.stop();
  await store.sh('echo y > g; sleep 1.1; varve migrator . --once');
  expect(await matches(store, 'state = archived')).toEqual(['f', 'g']);
});

const FILES_EACH = Number(process.env.VARVE_FILES_EACH ?? 200);

test(`no error reaches 32 processes that create ${FILES_EACH} files each while it runs`, async () => {
  const store = await mounted();
  setRules(store, toml({ action: 'migrate', every: '500ms', group: 'directory' }, { action: 'archive', on: 'close' }));
  const migrator = await startMigrator(store);
  const { code, stderr } = await store.script(`
    for p in $(seq 32); do (mkdir d$p; for n in $(seq ${FILES_EACH}); do echo $p-$n > d$p/$n; done) & pids+=($!); done
    for pid in "\${pids[@]}"; do wait $pid; done`).done;
  expect([code, stderr]).toEqual([0, '']);
  await until(async () => (await store.status()).cache.unarchived_bytes === 0);
  expect(await matches(store, 'copies = 1')).toHaveLength(32 * FILES_EACH);
  expect((await migrator.stop()) + store.log()).not.toMatch(/SQLITE_BUSY|failed/);
  expect(await store.sh(`cat d7/1 d32/${FILES_EACH}`)).toBe(`7-1\n32-${FILES_EACH}\n`);
});

test('of 1,000 queued files half are deleted or rewritten: the run ends, and releases no unarchived byte', async () => {
  const store = await mounted();
  setRules(store, toml({ action: 'migrate' }));
  await store.sh('for n in $(seq 1000); do echo old > $n; done');
  await store.client.call('libraryPause', { paused: true });
  const queued = (job: number) =>
    until(async () => (await store.client.call('queue', {})).jobs.some(({ id }) => id === job));
  const killed = start(process.execPath, [MAIN, 'migrator', store.mnt, '--once']);
  await queued(1);
  killed.kill();
  await killed.done;

  const pass = store.attempt('migrator', store.mnt, '--once');
  await queued(2);
  await store.sh('rm $(seq 250); for n in $(seq 251 500); do echo new > $n; done');
  await store.client.call('libraryPause', { paused: false });
  expect(await pass).toMatchObject({ code: 0, stdout: expect.stringContaining('migrated 500 files') });
  const named = (from: number, count: number) => Array.from({ length: count }, (_, n) => `${from + n}`).sort();
  expect(await matches(store, 'state = released')).toEqual(named(501, 500));
  expect(await matches(store, 'state = resident')).toEqual(named(251, 250));
  expect(await store.sh('cat * | sort | uniq -c | tr -s " "')).toBe(' 250 new\n 500 old\n');
  await store.check();
});
