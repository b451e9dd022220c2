// A backup of the store is put back, or a clone runs beside it.
import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { copyTree, fingerprint, holds, MIB, put, site, tidy } from '../support/copies.js';
import { FIXTURES, observe } from '../support/fixtures.js';
import { run, scratch, storeAt, succeed, until } from '../support/mount.js';

test('an old store serves reads, changes no medium, and says how to go on', async () => {
  const { v, library, backUp, rebuilt } = await site();
  put(v, 'junk', 2 * MIB);
  const old = put(v, 'old', MIB);
  await v.ok('migrate', v.mnt);
  const backup = await backUp();
  const newer = put(v, 'new', MIB);
  await v.ok('migrate', v.mnt);
  await v.unmount();

  const before = await fingerprint(library);
  await backup.mount();
  await backup.script('rm junk; head -c 1M /dev/urandom > other').done;
  await tidy(backup);
  expect(holds(backup, 'old', old)).toBe(true);
  expect(await backup.attempt('status', backup.mnt, '--check')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/varve catch-up[^]*varve take-over/),
  });
  expect(await fingerprint(library)).toBe(before);
  expect(holds(await rebuilt(), 'new', newer)).toBe(true);
});

test('catching up keeps the changes of both, and gives nobody a way to a file that they did not have', async () => {
  const { v, backUp, rebuilt } = await site();
  await v.sh('mkdir -m 700 private; echo base > both; echo same > same');
  const big = put(v, 'big', MIB);
  await v.ok('migrate', v.mnt);
  await v.sh('echo shared > unarchived');
  const clone = await backUp('clone');
  await clone.mount();
  await clone.sh(`echo clone > both; echo secret > private/note; ln private/note private/twin; ln -s both link
    setfattr -n user.tag -v red both; printf X | dd of=big bs=1 seek=5 conv=notrunc status=none; mkdir empty; rm same`);
  await v.sh('echo real > both; echo real > added; varve migrate .');
  expect(await clone.attempt('sync', clone.mnt)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('catch-up'),
  });
  expect(await clone.sh('cat both')).toBe('clone\n');
  expect(await clone.attempt('catch-up', clone.store)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('already mounted'),
  });
  await Promise.all([clone.unmount(), v.unmount()]);

  const own = ['big', 'both', 'link', 'private/note', 'private/twin'];
  const names = readdirSync(clone.store);
  expect(await clone.json('catch-up', clone.store, '--dry-run')).toMatchObject({ behind: true, kept: own });
  expect(readdirSync(clone.store)).toEqual(names);
  const report = await clone.json('catch-up', clone.store);
  expect(report).toMatchObject({ kept: own, lost: [], damaged: [] });
  expect(await clone.json('catch-up', clone.store)).toEqual({ behind: false });

  await clone.mount();
  expect(await clone.sh('cat both added same unarchived')).toBe('real\nreal\nsame\nshared\n');
  const look = `cd ${report.kept_in}; ls; cat both link private/twin; stat -c '%a %h' private private/note
    getfattr --only-values -n user.tag both`;
  const seen = 'big\nboth\nempty\nlink\nprivate\nclone\nclone\nsecret\n700 2\n644 2\nred';
  expect(await clone.sh(look)).toBe(seen);
  expect(await clone.sh(`stat -c %a ${report.kept_in}`)).toBe('700\n');
  expect(holds(clone, 'big', big)).toBe(true);
  expect(holds(clone, `${report.kept_in}/big`, Buffer.from(big).fill('X', 5, 6))).toBe(true);
  await clone.ok('migrate', clone.mnt);
  await clone.check();
  expect(await (await rebuilt()).sh(look)).toBe(seen);

  const before = storeAt(report.old_store, scratch());
  await before.mount('--read-only');
  expect(await before.sh('cat .versions/both/*')).toBe('base\nclone\n');
  await v.mount();
  await until(async () => (await v.status()).read_only);
});

test("taking over asks first, and the other store's data outlives it until it is given up by name", async () => {
  const { v, backUp, rebuilt } = await site();
  const old = put(v, 'old', MIB);
  await v.ok('migrate', v.mnt);
  const backup = await backUp();
  const newer = put(v, 'new', MIB);
  await v.ok('migrate', v.mnt);
  await v.unmount();
  expect(await v.json('take-over', v.store)).toEqual({ behind: false });

  const typed = await run('script', [
    '-qec',
    `${process.execPath} dist/cli/main.js take-over ${backup.store}`,
    '/dev/null',
  ]);
  expect(typed).toMatchObject({ code: 1, stdout: expect.stringContaining('Nothing was changed') });
  const plan = await backup.json('take-over', backup.store, '--dry-run');
  expect(plan).toMatchObject({ behind: true, abandoned: [expect.any(String)], lost: [] });
  expect(await backup.json('take-over', backup.store)).toEqual(plan);
  await backup.mount();
  await backup.sh('echo mine > mine');
  await tidy(backup);
  expect(await backup.attempt('repack', backup.mnt, ...plan.abandoned)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--discard-unknown'),
  });
  expect(await (await rebuilt()).sh('ls')).toBe('mine\nold\n');

  const { kept, kept_in: keptIn } = await v.json('catch-up', v.store);
  expect(kept).toEqual(['new']);
  await v.mount();
  expect(holds(v, `${keptIn}/new`, newer)).toBe(true);
  await v.ok('repack', v.mnt, ...plan.abandoned, '--discard-unknown');
  await v.ok('migrate', v.mnt);
  await v.remount();
  expect([holds(v, `${keptIn}/new`, newer), holds(v, 'old', old)]).toEqual([true, true]);
  await v.check();
});

test('a store whose library was put back and written by its backup keeps all that it had archived since', async () => {
  const { v, home, library, backUp } = await site();
  await v.sh('echo both > both; echo dropped > dropped; varve sync .');
  const backup = await backUp();
  await copyTree(library, join(home, 'older'));
  await v.sh('echo mine > mine; varve sync .');
  await v.unmount();
  rmSync(library, { recursive: true });
  renameSync(join(home, 'older'), library);
  await backup.mount();
  await backup.sh('rm dropped; echo theirs > theirs; varve prune . --before now; varve sync .');
  await backup.unmount();

  const { kept, kept_in: keptIn } = await v.json('catch-up', v.store);
  expect(kept).toEqual(['mine']);
  await v.mount();
  expect(await v.sh(`cat both theirs ${keptIn}/mine`)).toBe('both\ntheirs\nmine\n');
});

test('a backup from before the upgrade is behind an archive that holds both versions, and catches up whole', async () => {
  const name = 'catalog1-log1-archive1-plain';
  const { stored } = JSON.parse(readFileSync(join(FIXTURES, `${name}.json`), 'utf8'));
  const home = scratch();
  const [v, backup] = ['store', 'backup'].map((some) => storeAt(join(home, some), join(home, `${some}-mnt`)));
  await succeed(run('tar', ['-xzf', join(FIXTURES, `${name}.tar.gz`), '--one-top-level=store'], { cwd: home }));
  await copyTree(v!.store, backup!.store);
  rmSync(join(backup!.store, 'library'), { recursive: true });
  await succeed(run('ln', ['-s', '../store/library', backup!.store]));
  await v!.mount();
  await v!.sh('varve snapshot create . upgraded; echo later > later; varve migrate .');
  await v!.unmount();

  expect(await backup!.json('catch-up', backup!.store)).toMatchObject({ behind: true, kept: [], lost: [] });
  await backup!.mount();
  const past = Object.keys(stored.trees).filter((view) => view !== '');
  expect(past).toHaveLength(2);
  expect(stored).toMatchObject(await observe(backup!, past));
  expect(await backup!.sh('cat late later')).toBe('unarchived\nlater\n');
  expect(existsSync(backup!.path('.snapshots/upgraded/late'))).toBe(true);
  await backup!.ok('verify', backup!.mnt);
  await backup!.check();
});
