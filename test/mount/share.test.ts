import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { instant, PROJECT, run, scratch, storeAt, succeed, until } from '../support/mount.js';
import { sambaShare } from '../support/samba-share.js';
import { describeTree, MiB, VARIETY, writeRandom } from '../support/trees.js';

const SMALL = ['--segment-size', '256KiB', '--cache-size', '64MiB'];

async function storeOn(home: string, library: string) {
  const v = storeAt(join(home, 'store'), join(home, 'mnt'));
  await v.ok('init', v.store, '--library', library, ...SMALL);
  await v.mount();
  return { ...v, attention: async () => (await v.status()).attention.join('\n') };
}

test('an SMB share alone rebuilds a real tree with its history, though its server died in mid-write', async () => {
  const home = scratch();
  const share = await sambaShare(home);
  const library = `file://${share.mnt}/varve`;
  const v = await storeOn(home, library);
  await v.sh(`cp -a ${PROJECT}/hsm source; ${VARIETY}`);
  const [then, past] = [await instant(), await describeTree(v.mnt)];
  await v.sh('rm -r source/gate; echo two >> a/one');
  writeRandom(v.path('bulk'), 12, MiB);

  const syncing = v.attempt('sync', v.mnt);
  await until(async () => (await v.status()).library.bytes_written > MiB);
  await share.stop();
  expect(await syncing).toMatchObject({ code: 1, stderr: expect.stringContaining(library) });
  await v.sh('echo meanwhile > late; sync late');
  await share.serve();
  await until(async () => (await v.attempt('sync', v.mnt)).code === 0);
  expect(await v.json('verify', v.mnt)).toMatchObject({ bad_copies: 0, unread_copies: 0, problems: [] });
  const present = await describeTree(v.mnt);
  await v.unmount();
  rmSync(v.store, { recursive: true });

  expect(readdirSync(join(share.exported, 'varve/blocks')).join()).not.toMatch(/[A-Z]/);
  expect(await v.json('rebuild', v.store, '--library', library)).toMatchObject({ lost: [], problems: [] });
  await v.mount();
  expect([await describeTree(v.mnt), await describeTree(v.path('.at', then))]).toEqual([present, past]);
});

test('a share that hangs holds up only those who need it', async () => {
  const home = scratch();
  const share = await sambaShare(home);
  const v = await storeOn(home, `file://${share.mnt}/varve`);
  await v.ok('pool', 'add', v.mnt, 'tape', '--library', join(home, 'robot'));
  await v.sh(
    'echo 1 > only; varve migrate only; echo 2 > both; varve archive both; varve migrate both --copies 2 --pool tape',
  );
  await v.sh('echo 3 > cached');
  share.freeze();
  onTestFinished(() => void share.thaw());
  const waiting = v.sh('cat only');
  expect(await v.sh('cat both cached; echo 4 > new; sync new; ls')).toBe('2\n3\nboth\ncached\nnew\nonly\n');
  expect(await v.attention()).toContain('has not answered for');
  share.thaw();
  expect(await waiting).toBe('1\n');
  await v.ok('sync', v.mnt);
  expect(await v.attention()).toBe('');

  share.freeze();
  await v.sh('echo 5 > last; varve sync . --no-wait');
  await v.remount();
  expect(await v.sh('cat last')).toBe('5\n');
});

test('a disk that is unmounted or full stops archiving with the cause, and a follower reads it', async () => {
  const home = scratch();
  const [disk, parked] = [join(home, 'disk'), join(home, 'parked')];
  const sh = (script: string) => succeed(run('sh', ['-ec', script], { cwd: home }));
  await sh('mkdir disk parked; mount -t tmpfs -o size=16M none parked; mount --bind parked disk');
  onTestFinished(async () => void (await run('umount', ['-l', disk, parked])));
  const v = await storeOn(home, `file://${disk}`);
  await v.sh('echo old > released; varve migrate released; echo new > fresh');

  await until(async () => (await run('umount', [disk])).code === 0);
  expect(await v.attempt('sync', v.mnt)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is an empty directory'),
  });
  await v.remount();
  expect(await v.sh('fails cat released 2>&1; cat fresh')).toMatch(/Input\/output error\nnew\n/);
  expect(await v.attempt('pool', 'add', v.mnt, 'main', '--library', `file://${disk}`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('may not be mounted'),
  });
  expect([await v.attention(), readdirSync(disk)]).toEqual([expect.stringContaining('is an empty directory'), []]);

  await sh('mount --bind parked disk; head -c 15M /dev/zero > disk/filler');
  writeRandom(v.mnt, 2, MiB);
  expect(await v.attempt('sync', v.mnt)).toMatchObject({ code: 1, stderr: expect.stringContaining('is full') });
  await sh('rm disk/filler');
  await v.ok('sync', v.mnt);
  expect([await v.attention(), (await v.status()).protection.survives_disk_loss]).toEqual(['', true]);

  const follower = storeAt(join(home, 'follower'), join(home, 'copy'));
  await follower.ok('init', follower.store, '--follow', `file://${disk}`);
  await follower.sh(`sed -i 's/^# poll = .*/poll = "100ms"/' "$STORE/varve.toml"`);
  await follower.mount();
  await v.sh('echo later > fresh; varve sync .');
  await until(async () => (await follower.sh('cat released fresh')) === 'old\nlater\n');
});
