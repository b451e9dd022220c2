// Ordinary users on a real mount, with the real command.
import { chmodSync, cpSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { clientOf } from '../../daemon/control/client.js';
import '../../daemon/control/pass.js';
import type { MethodName } from '../../daemon/methods/index.js';
import { instant, mounted, PROJECT, run, scratch, succeed, until, type Store } from '../support/mount.js';
import { strictly } from '../support/shell.js';
import { during } from './identity.js';

const ANN = { uid: 2001, gid: 2001, groups: [3001] };
const BOB = { uid: 2002, gid: 2002, groups: [] };

/** Runs a script as root, in a mount namespace where `$varve` can be run by anyone, wherever the project lies. */
function withCommand({ mnt }: Store, script: string) {
  const home = scratch();
  for (const name of ['dist', 'package.json']) cpSync(join(PROJECT, name), join(home, name), { recursive: true });
  const prelude = `cd ${home}; mkdir node_modules; touch node; mount --bind "$1" node_modules; mount --bind "$2" node
    varve="${home}/node ${home}/dist/bin/main.js"; ann="setpriv --reuid 2001 --regid 2001 --groups 3001"; cd "$3"`;
  const paths = [realpathSync(join(PROJECT, 'node_modules')), process.execPath, mnt];
  return succeed(run('unshare', ['-m', 'bash', ...strictly(`${prelude}\n${script}`, ...paths)]));
}

test('a user undeletes and recalls their own file, and nothing that a caller claims counts', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh(`mkdir -m 770 team; chgrp 3001 team; mkdir -m 700 closed; echo s > closed/secret
    echo thesis > team/f; chown 2001:4000 team/f; chmod 4750 team/f; (umask 77; echo private > team/roots)
    echo shared > team/notes`);
  await v.client.call('move', { action: 'migrate', paths: [''] });
  await v.sh('rm team/f team/roots team/notes');
  const output = await withCommand(
    v,
    `fails $ann $varve undelete team 2>&1; stat -c '%u %g %a' team/f; ls team; $ann $varve queue .
    $ann $varve recall team/f; getfattr --only-values -n user.varve.state team/f; echo; $ann cat team/f
    fails $ann $varve pin team/f 2>&1
    $ann unshare -Ur $varve find . --where true`,
  );
  expect(output.split('\n')).toEqual([
    'Brought back 2 files, 14 B.',
    expect.stringMatching(/^You now own 1 name that belonged to another user/),
    expect.stringMatching(/Left out: 1 name that you may not read or put back, or that is too large/),
    ...['2001 2001 4750', 'f', 'notes', expect.stringMatching(/^You have no jobs/)],
    ...['Recalled 1 file, 7 B.', 'archived', 'thesis'],
    expect.stringMatching(/^varve: Only root and the owner of the store may do that/),
    ...['./closed', './team', './team/f', './team/notes', ''],
  ]);

  const client = clientOf(v.store, () => [v.mnt]);
  const at = await instant();
  await during(ANN, () => client.call('restore', { path: 'team/f', at, destination: 'team/g', force: false, uid: 0 }));
  await v.client.call('restore', { path: 'team/f', at, destination: 'team/h', force: false, uid: BOB.uid });
  const credited: unknown[] = [];
  await v.client.call(
    'log',
    { path: 'team' },
    { onEvent: (rows) => credited.push(...rows.map((row) => [row.path, row.uid])) },
  );
  expect(credited.slice(-4)).toEqual([
    ['team/f', ANN.uid],
    ['team/notes', ANN.uid],
    ['team/g', ANN.uid],
    ['team/h', 0],
  ]);

  // What the admin has taken away stays away, and what the admin has set stays.
  await v.sh(`mkdir -m 777 own; cd own; mkdir taken kept; mkdir -m 2777 passes; chgrp 42 passes; mkdir passes/d
    echo old | tee f linked; chown 2001:42 taken kept passes/d f linked; chmod 2755 taken kept passes/d
    setfattr -n trusted.old -v 1 f taken; setfattr -n security.s -v lax f taken; setfattr -n user.u -v 1 f`);
  const then = await instant();
  await v.sh(`cd own; chgrp 2001 taken; chmod g-s taken; chmod 2700 kept; rmdir passes/d; echo new | tee f linked
    ln linked twin; setfattr -x trusted.old f taken; setfattr -n security.s -v strict f taken`);
  for (const [path, to = path] of [
    ['taken'],
    ['taken', 'd2'],
    ['kept'],
    ['passes/d'],
    ['f'],
    ['f', 'f2'],
    ['linked'],
  ]) {
    const request = { path: `own/${path}`, at: then, destination: `own/${to}`, force: true, uid: 0 };
    await during(ANN, () => client.call('restore', request));
  }
  expect(await v.sh(`cd own; stat -c '%g %a' taken d2 kept passes/d; stat -c %g f f2 linked; cat f`)).toBe(
    '2001 755\n2001 755\n42 2755\n42 2755\n42\n2001\n2001\nold\n',
  );
  const attributes = await v.sh(`cd own; getfattr -d -m '^(trusted|security|user.u)' taken d2 f f2`);
  expect(attributes.replaceAll('# file: ', '').trim().split(/\n+/)).toEqual([
    ...['taken', 'security.s="strict"', 'f', 'security.s="strict"', 'user.u="1"', 'f2', 'user.u="1"'],
  ]);

  const theAdmins: MethodName[] = [
    'status',
    'ping',
    'unmount',
    'prune',
    'sync',
    'snapshotDelete',
    'txnBegin',
    'indexList',
  ];
  for (const name of theAdmins) {
    await expect(during(ANN, () => client.call(name, {}))).rejects.toThrow(/Only root and the owner/);
  }

  const id = (await v.ok('txn', 'begin', v.mnt)).trim();
  await v.sh(`echo draft > .txn/${id}/draft`);
  const { failures } = await during(ANN, () => client.call('state', { paths: [`.txn/${id}/draft`, '.txn/0/draft'] }));
  expect(failures.map(({ error }) => error)).toEqual(Array(2).fill(expect.stringMatching(/no such file/)));

  // Neither the socket nor the special paths are a way round a closed directory at or above the root.
  const look = () => during(ANN, () => client.call('state', { paths: [`.at/${at}/team/f`] }));
  expect(await look()).toEqual({ failures: [] });
  chmodSync(v.mnt, 0o700);
  await expect(look()).rejects.toThrow(/closed to you/);
  chmodSync(v.mnt, 0o755);
  chmodSync(v.home, 0o700);
  await expect(look()).rejects.toThrow(/only through the root of a mount with --allow-other/);
  await v.check();
});

test('a user sees and cancels their own jobs only, and may have a few', async () => {
  const v = await mounted({ init: ['--cache-size', '16MiB'], mount: ['--allow-other'] });
  await v.sh('head -c 20M /dev/urandom > big');
  await v.client.call('move', { action: 'migrate', paths: ['big'] });
  const client = clientOf(v.store, () => [v.mnt]);
  // It stays ahead of a reader that never comes, and so never ends.
  const recall = () => client.call('move', { action: 'recall', paths: ['big'], inOrder: true, wait: false });
  const jobsOf = async (who: typeof ANN) =>
    (await during(who, () => client.call('queue', {}))).jobs.map(({ id }) => id);
  const anns: number[] = [];
  await v.ok('library', 'pause', v.mnt);
  anns.push((await during(ANN, recall)).job);
  await expect(during(ANN, recall)).rejects.toThrow(/one recall --in-order at a time/);
  const part = () => client.call('move', { action: 'recall', paths: ['big'], range: [0, 1], wait: false });
  while (anns.length < 8) anns.push((await during(ANN, part)).job);
  await expect(during(ANN, part)).rejects.toThrow(/You have 8 jobs/);
  const [bobs, roots] = [(await during(BOB, recall)).job, (await recall()).job];
  expect([await jobsOf(ANN), await jobsOf(BOB)]).toEqual([anns, [bobs]]);
  const { jobs } = await v.client.call('queue', {});
  expect(jobs.slice(-3)).toMatchObject([{ uid: ANN.uid }, { uid: BOB.uid }, { uid: 0 }]);
  for (const job of [anns[0], roots, 999]) {
    await expect(during(BOB, () => client.call('cancel', { job }))).rejects.toThrow(`You have no job ${job};`);
  }
  await during(BOB, () => client.call('cancel', { job: bobs }));
  await until(async () => (await jobsOf(BOB)).length === 0);
  expect(await jobsOf(ANN)).toEqual(anns);
  await v.ok('library', 'resume', v.mnt);
  await v.check();
});

test('a large tree comes back in several records, and a restore of it is refused whole', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh('mkdir -m 777 home');
  await v.sh(`cd home; mkdir -p tree/a; touch tree/a/{1..1700}; ln tree/a/1 tree/a/zz; chmod 555 tree/a`, ANN);
  const at = await instant();
  await v.sh('rm -r home/tree');
  const client = clientOf(v.store, () => [v.mnt]);
  const result = await during(ANN, () => client.call('undelete', { path: 'home/tree', uid: 0 }));
  expect(result).toEqual({ earlier: 0, scratch: 0, taken: 0, denied: 0, copied: 0 });
  expect(await v.sh('cd home/tree; ls a | wc -l; stat -c %a a; stat -c %h a/zz')).toBe('1701\n555\n2\n');
  const copy = { path: 'home', at, destination: `home${'/d'.repeat(99)}`, force: false, uid: 0 };
  await expect(during(ANN, () => client.call('restore', copy))).rejects.toThrow(/more than a user may restore at once/);
  await v.check();
});
