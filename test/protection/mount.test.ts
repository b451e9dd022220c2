// What `status` claims and what commands report, on real mounts.
import { mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { RealDirectory } from '../../devices/disk/directory.js';
import { Robot } from '../../devices/robot/robot.js';
import { MAIN, makeStore, mounted, start, until, type Store } from '../support/mount.js';
import { MiB, VARIETY, writeRandom } from '../support/trees.js';

const SMALL = ['--tapes', '8', '--tape-size', '16MiB', '--segment-size', '1MiB'];
const sync = (v: Store) => v.client.call('sync', {});
const attention = async (v: Store) => (await v.status()).attention.join('\n');
const stateOf = async (v: Store, name: string) => (await v.json('state', v.path(name)))[0];
const fingerprint = (v: Store) => v.sh('cd "$STORE/library"; find . -type f | sort | xargs md5sum');

function configure(v: Store, change: (text: string) => string) {
  const path = join(v.store, 'varve.toml');
  writeFileSync(path, change(readFileSync(path, 'utf8')));
}

const set = (v: Store, key: string, value: string) =>
  configure(v, (text) => text.replace(new RegExp(`^(# )?${key} = .*$`, 'm'), `${key} = ${value}`));

/** A directory on another file system than the tests' stores. */
function otherDisk() {
  const place = mkdtempSync('/dev/shm/varve-');
  onTestFinished(() => rmSync(place, { recursive: true, force: true }));
  return place;
}

test('a trial store is told what it would lose, passes the check, and shows its migrator', async () => {
  const v = await mounted({ init: SMALL });
  expect((await v.status()).protection.summary).toMatch(/^Nothing is archived yet/);
  writeRandom(v.mnt, 1, 1000);
  await sync(v);
  expect(await v.ok('status', v.mnt, '--check')).toMatch(/does not survive .*: one disk holds every copy/);
  expect(await v.status()).toMatchObject({
    migrator: { running: false },
    protection: {
      survives_disk_loss: false,
      survives_cartridge_loss: false,
      survives_library_loss: false,
      under_copied_bytes: 0,
      lost_files: 0,
      wanted_cartridges: [],
      last_verified: null,
      last_drill: null,
    },
  });
  const migrator = start(process.execPath, [MAIN, 'migrator', v.mnt]);
  await until(async () => (await v.status()).migrator.running);
  migrator.kill();
  await until(async () => !(await v.status()).migrator.running);
});

test('a raised number of copies needs attention until they are made, unasked', async () => {
  const v = await mounted({ init: [...SMALL, '--library', join(otherDisk(), 'library')] });
  writeRandom(v.mnt, 1, 2 * MiB);
  await v.ok('migrate', v.mnt);
  await v.unmount();
  set(v, 'copies', '2');
  await v.mount();
  const before = await v.status();
  expect(before.attention).toEqual([expect.stringMatching(/^Copies are lacking for 2 MiB/)]);
  expect(before.protection).toMatchObject({ survives_disk_loss: true, survives_cartridge_loss: false });

  await until(async () => (await v.status()).protection.survives_cartridge_loss);
  const after = await v.status();
  expect(after).toMatchObject({ attention: [], protection: { under_copied_bytes: 0, survives_library_loss: false } });
  expect(await stateOf(v, 'f0')).toMatchObject({ copies: 2, state: 'released' });
});

test('a recall that brings nothing back says so, and status asks for the cartridge until it is back', async () => {
  const v = await mounted({ init: SMALL });
  writeRandom(v.mnt, 3, 100_000);
  await v.ok('migrate', v.mnt);
  const { tapes } = await stateOf(v, 'f0');
  await v.client.call('libraryMove', { labels: tapes, exported: true });
  expect(await attention(v)).toBe('');
  expect(await v.attempt('recall', v.mnt)).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining(tapes[0]),
  });
  expect((await v.status()).protection.wanted_cartridges).toEqual(tapes);
  expect(await v.attempt('status', v.mnt, '--check')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`varve library import ${v.mnt} ${tapes[0]}`),
  });
  await v.client.call('libraryMove', { labels: tapes, exported: false });
  expect(await attention(v)).toBe('');
});

test('a mirror in the same directory is one disk, and can be taken out again', async () => {
  const v = await mounted({ init: SMALL });
  await v.ok('library', 'add', v.mnt, '--pool', 'nas', '--tapes', '3');
  await v.unmount();
  set(v, 'mirrors', '["nas"]');
  await v.mount();
  writeRandom(v.mnt, 1, 100_000);
  await sync(v);
  expect((await v.status()).protection).toMatchObject({
    summary: expect.stringContaining('one disk holds every copy'),
    survives_cartridge_loss: true,
    survives_disk_loss: false,
    survives_library_loss: false,
  });

  await v.unmount();
  set(v, 'mirrors', '[]');
  await v.mount();
  await v.ok('repack', v.mnt, ...(await stateOf(v, 'f0')).tapes);
  expect(await stateOf(v, 'f0')).toMatchObject({ copies: 1 });
  expect(await attention(v)).toBe('');
});

test('a mirror on another disk rebuilds alone, and once it is out of varve.toml nothing waits for it', async () => {
  const nas = join(otherDisk(), 'library');
  mkdirSync(nas);
  await Robot.create(new RealDirectory(nas), { preset: 'dms', tapes: 4, tapeBytes: 16 * MiB, pool: 'nas' });
  const v = await makeStore({ init: SMALL });
  const plain = readFileSync(join(v.store, 'varve.toml'), 'utf8');
  configure(v, (text) => `${text}\n[pools.nas]\nlibrary = "${nas}"\n`);
  set(v, 'mirrors', '["nas"]');
  await v.mount();
  writeRandom(v.mnt, 2, 100_000);
  const sums = await v.sh('md5sum *; varve migrate . > /dev/null');
  expect((await v.status()).protection.summary).toBe(
    "What is archived survives the loss of the store's disk, any one cartridge or a whole library.",
  );
  expect(await v.json('drill', v.mnt, '--pool', 'nas')).toMatchObject({ ok: true, files: 2, sampled_bytes: 200_000 });

  await v.unmount();
  configure(v, () => plain);
  await v.mount();
  const { tapes, copies } = await stateOf(v, 'f0');
  expect(copies).toBe(1);
  expect(await v.status()).toMatchObject({ attention: [], protection: { survives_library_loss: false } });
  await v.ok('repack', v.mnt, ...tapes);
  expect(await v.sh('md5sum *')).toBe(sums);
  await v.check();
});

test('a lost cartridge names its files and the next step, and the lines go when that is taken', async () => {
  const v = await mounted({ init: SMALL });
  writeRandom(v.mnt, 1, 100_000, () => 'ledger');
  await v.ok('migrate', v.mnt);
  const [label] = (await stateOf(v, 'ledger')).tapes;
  const [home, away] = [join(v.store, 'library', `${label}.tape`), join(v.home, 'away')];
  await v.unmount();
  renameSync(home, away);
  await v.mount();
  expect(await attention(v)).toMatch(new RegExp(`^Lost files.*: ledger\\..* Put back cartridge ${label}`));
  renameSync(away, home);
  expect(await attention(v)).toBe('');

  rmSync(home);
  expect(await v.attempt('verify', v.mnt)).toMatchObject({ code: 1, stdout: expect.stringContaining('lost: ledger') });
  expect((await v.status()).protection).toMatchObject({ lost_files: 1, survives_disk_loss: false });
  expect(await attention(v)).not.toContain('varve verify');
  expect(await v.attempt('migrate', v.path('ledger'))).toMatchObject({ code: 1 });
  rmSync(v.path('ledger'));
  expect(await attention(v)).toMatch(/^97\.7 KiB of history is lost/);
  await v.ok('prune', v.mnt, '--before', 'now');
  await sync(v);
  expect(await attention(v)).toBe('');
});

test('a drill changes no medium, fails while the archive is short, and is remembered', async () => {
  const v = await mounted({ init: SMALL });
  expect(await v.attempt('drill', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringContaining('varve sync') });
  expect(await attention(v)).toBe('');
  await v.sh(VARIETY);
  const { archived_through } = (await sync(v)).result!;
  await v.sh('echo later > a/one; rm sparse');
  const before = await fingerprint(v);
  expect(await v.json('drill', v.mnt)).toMatchObject({ ok: true, files: 5, archived_through, problems: [] });
  expect(await fingerprint(v)).toBe(before);
  await v.sh('test ! -e "$STORE/drill"');
  expect(await v.attempt('drill', v.mnt, '--pool', 'none')).toMatchObject({ code: 2 });

  const labels = (await stateOf(v, 'a/b/random')).tapes;
  await v.client.call('libraryMove', { labels, exported: true });
  const failed = await v.attempt('drill', v.mnt, '--json');
  expect([failed.code, JSON.parse(failed.stdout).ok, failed.stderr]).toEqual([
    1,
    false,
    expect.stringContaining(labels[0]),
  ]);
  await v.client.call('libraryMove', { labels, exported: false });
  await v.unmount();
  await v.mount('--read-only');
  expect(await v.status()).toMatchObject({
    attention: [expect.stringMatching(/^The drill at .* failed/)],
    protection: { last_drill: expect.stringMatching(/Z$/), drill_failed: true },
  });
  await v.ok('drill', v.mnt);
  expect(await attention(v)).toBe('');
});

test('a store that was put back from a backup needs attention, and claims nothing', async () => {
  const v = await mounted({ init: [...SMALL, '--library', join(otherDisk(), 'library')] });
  writeRandom(v.mnt, 1, 1000);
  await sync(v);
  await v.unmount();
  await v.sh('cp -a "$STORE" "$STORE.old"');
  await v.mount();
  writeRandom(v.mnt, 2, 1000);
  await sync(v);
  await v.unmount();
  await v.sh('rm -r "$STORE"; mv "$STORE.old" "$STORE"');
  await v.mount();
  expect(await v.status()).toMatchObject({
    attention: [expect.stringContaining('varve catch-up')],
    protection: { survives_disk_loss: false },
  });
  expect(await v.attempt('drill', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringContaining('varve catch-up') });
});

test('a drill takes no read for a difference', async () => {
  const v = await mounted({ init: SMALL, mount: ['-o', 'noatime'] });
  await v.sh('echo one > f; varve sync .; cat f');
  await v.unmount();
  await v.mount();
  expect(await v.json('drill', v.mnt)).toMatchObject({ ok: true, files: 1, problems: [] });
});
