// A damaged, lost or old catalog under a real mount, and `varve repair`.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { checkStore } from '../../daemon/store/check.js';
import { repairStore } from '../../daemon/store/repair.js';
import { killer, pagesOf, ruin } from '../support/damage.js';
import { MAIN, mounted, run, scratch, storeAt, until, type Store } from '../support/mount.js';
import { describeTree, VARIETY } from '../support/trees.js';

const SMALL = { init: '--tapes 4 --tape-size 16MiB --segment-size 1MiB'.split(' ') };
const catalogOf = ({ store }: { store: string }) => join(store, 'catalog.db');
const fingerprint = (v: Store) =>
  execFileSync('sh', ['-ec', 'md5sum catalog.db cache/* library/*.tape; cat catalog.db-wal 2>/dev/null | md5sum'], {
    cwd: v.store,
    encoding: 'utf8',
  });

async function expectRefusal(v: Store, cause: RegExp) {
  const before = fingerprint(v);
  const { code, stderr } = await v.attempt('mount', v.store, v.mnt, '--background');
  expect([code, stderr]).toEqual([1, expect.stringMatching(cause)]);
  expect(stderr).toContain(`varve repair ${v.store}`);
  await v.ok('repair', v.store, '--dry-run');
  expect(fingerprint(v)).toBe(before);
}

test('a flipped bit in a name is refused, and corrected with no archive at hand', async () => {
  const v = await mounted(SMALL);
  await v.sh('echo x > ledger-2019; varve sync .; echo y > later');
  await v.unmount();
  expect(await v.json('repair', v.store)).toEqual({ damaged: false });
  const sound = readFileSync(catalogOf(v), 'latin1');
  writeFileSync(catalogOf(v), sound.replaceAll('ledger-2019', 'ledger-2018'), 'latin1');
  await expectRefusal(v, /page \d+ does not match its checksum/);

  execFileSync('mv', [join(v.store, 'library'), v.home]);
  expect(await v.ok('repair', v.store)).toMatch(/pages? corrected.*\nNo change was lost/);
  expect(readFileSync(catalogOf(v), 'latin1') === sound).toBe(true);
  expect(statSync(catalogOf(v)).mode & 0o777).toBe(0o600);
  expect(execFileSync('sqlite3', [catalogOf(v), 'SELECT name FROM entries ORDER BY name']).toString()).toBe(
    'later\nledger-2019\n',
  );
});

test('damage under a running mount stops it, reaches no checkpoint, and costs no change', async () => {
  const v = await mounted(SMALL);
  await v.sh(`${VARIETY}; varve snapshot create . first; varve migrate .; echo more >> a/one; mv soft moved`);
  const tree = await describeTree(v.mnt);
  await v.unmount();
  const [page] = pagesOf(catalogOf(v), 'old_entries');
  await v.mount();
  await v.sh('echo last > last');
  ruin(catalogOf(v), page);
  const sync = await v.attempt('repack', v.mnt, ...(await v.json('state', v.path('a/b/random')))[0].tapes);
  expect(sync).toMatchObject({ code: 1, stderr: expect.stringMatching(/is damaged.*varve repair/) });
  await until(async () => /varve repair/.test((await v.attempt('status', v.mnt, '--check')).stdout));
  expect((await v.script('echo no > no').done).stderr).toMatch(/Read-only file system/);
  await v.attempt('unmount', v.mnt);

  expect(await v.json('repair', v.store)).toMatchObject({ source: 'archive', ruined_pages: 1, gap: null, lost: [] });
  await v.mount();
  expect(await v.sh('cat last; rm last; cat .snapshots/first/soft')).toBe('last\none\n');
  expect(await describeTree(v.mnt)).toBe(tree);
  // The repack had begun to write before it met the damage.
  expect((await v.status()).attention).toEqual([expect.stringMatching(/cannot account for some blocks/)]);
  await v.check();
});

test('a store without its WAL is refused, and repaired with what it had migrated and written since', async () => {
  const v = await mounted(SMALL);
  await v.sh('head -c 2M /dev/urandom > junk; varve migrate .');
  await v.remount();
  await v.sh(
    'head -c 3M /dev/urandom > new; varve migrate .; head -c 1500K /dev/urandom > late; mv junk old; sync late',
  );
  const tree = await describeTree(v.mnt);
  await v.kill();
  for (const suffix of ['-wal', '-shm']) rmSync(catalogOf(v) + suffix);
  await expectRefusal(v, /older than the cache/);

  const killedAt = killer(scratch(), true);
  const copies: ReturnType<typeof storeAt>[] = [];
  for (let step = 1, code: number | null = null; code === null; step++) {
    const copy = storeAt(join(scratch(), 'store'), scratch());
    execFileSync('cp', ['-a', v.store, copy.store]);
    ({ code } = await run(process.execPath, [MAIN, 'repair', copy.store], { env: killedAt(step) }));
    if (code === null) expect(await repairStore(copy.store, {})).toMatchObject({ fromArchive: { files: 3 } });
    expect(await checkStore(copy.store)).toMatchObject({ problems: [], files: 3 });
    copies.push(copy);
  }
  expect(copies.length).toBeGreaterThan(3);
  const repaired = copies.at(-2)!;
  await repaired.mount();
  expect(await describeTree(repaired.mnt)).toBe(tree);
  await repaired.sh('rm old; varve prune . --before now; varve repack .; varve sync .; varve drill .');
});

test('changes after a hole in the log are reported, and their files are kept apart', async () => {
  const v = await mounted(SMALL);
  await v.sh('mkdir d; echo kept > d/kept; echo start > d/grown; varve sync .');
  await v.remount();
  // A segment that holds no data is deleted by the next mount.
  await v.sh('mkdir unknown');
  await v.remount();
  await v.sh('echo new > d/new; echo end >> d/grown; echo inner > unknown/inner; setfattr -n user.a -v b d/new');
  await v.unmount();
  rmSync(catalogOf(v));

  const { code, stdout } = await v.attempt('repair', v.store, '--json');
  const report = JSON.parse(stdout);
  expect([code, report]).toMatchObject([1, { gap: { after: expect.any(String) }, lost: [], incomplete: [] }]);
  await v.mount();
  expect(readdirSync(v.mnt).sort()).toEqual(['d', report.salvaged_in]);
  const script = `cat d/*; cd ${report.salvaged_in}; stat -c %a .; cat d/* inode-*/inner; getfattr --only-values -n user.a d/new`;
  expect(await v.sh(script)).toBe('start\nkept\n700\nstart\nend\nnew\ninner\nb');
  await v.check();
});

test('an old copy of a store with a ruined catalog gets the tree of the archive, and keeps its own files', async () => {
  const v = await mounted(SMALL);
  await v.sh('echo shared > shared; varve sync .; echo unsent > both');
  await v.unmount();
  const old = storeAt(join(scratch(), 'store'), scratch());
  execFileSync('cp', ['-a', v.store, old.store]);
  await Promise.all([v.mount(), old.mount()]);
  await Promise.all([v.sh('echo theirs > theirs; varve sync .'), old.sh('echo own > own')]);
  await old.unmount();
  await v.unmount();
  execFileSync('cp', ['-aT', join(v.store, 'library'), join(old.store, 'library')]);
  ruin(catalogOf(old), pagesOf(catalogOf(old), 'inodes')[0]);

  const report = JSON.parse((await old.attempt('repair', old.store, '--json')).stdout);
  await old.mount();
  expect(await old.sh(`cat shared theirs both ${report.salvaged_in}/*; varve sync . >&2`)).toBe(
    'shared\ntheirs\nunsent\nown\n',
  );
  await old.check();
});

test('a ruined index is made anew, and so is a copy that the sqlite3 command made', async () => {
  const v = await mounted(SMALL);
  await v.sh('echo x > f');
  await v.unmount();
  ruin(catalogOf(v), pagesOf(catalogOf(v), 'entries_by_inode')[0]);
  expect(await v.json('repair', v.store)).toMatchObject({ source: 'catalog', ruined_pages: 1 });
  execFileSync('sh', ['-ec', 'sqlite3 catalog.db ".backup copy"; mv copy catalog.db'], { cwd: v.store });
  expect(await v.json('repair', v.store)).toMatchObject({ source: 'catalog' });
  expect(await v.json('check', v.store)).toMatchObject({ ok: true, files: 1 });
});
