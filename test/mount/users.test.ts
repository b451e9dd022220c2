import { chownSync, cpSync, readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { instant, mounted, PROJECT, run, scratch, succeed } from '../support/mount.js';
import { strictly } from '../support/shell.js';

const OTHER = 1001;

test('the past is open only to those whom its permissions then and the latest ones admit', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  await v.sh('echo s > f; echo s > open; mkdir d; echo s > d/f; echo s > gone; (umask 77; echo s > later)');
  const time = await instant();
  await v.ok('snapshot', 'create', v.mnt, 'then');
  const oldest: Record<string, string> = {};
  for (const name of ['f', 'd/f', 'gone', 'later', 'open'])
    oldest[name] = readdirSync(v.path('.versions', name)).sort()[0];
  const routes = (name: string) => [
    `.at/${time}/${name}`,
    `.snapshots/then/${name}`,
    `.versions/${name}/${oldest[name]}`,
  ];
  const readAs = (route: string) => v.script(`cat ${route}`, { uid: OTHER }).done;
  for (const route of ['f', 'd/f'].flatMap(routes)) expect((await readAs(route)).stdout).toBe('s\n');

  await v.sh('chmod 600 f gone; rm gone; chmod 700 d; chmod 644 later');
  for (const route of ['f', 'd/f', 'gone', 'later'].flatMap(routes)) {
    expect(await readAs(route), route).toMatchObject({
      stdout: '',
      stderr: expect.stringMatching(/Permission denied/),
    });
    expect(await v.sh(`cat ${route}`)).toBe('s\n');
  }
  for (const route of routes('open')) expect((await readAs(route)).stdout).toBe('s\n');
  expect((await v.script(`ls .at/${time}/d`, { uid: OTHER }).done).stderr).toMatch(/Permission denied/);
});

test("only its owner sees a transaction, and only the store's owner reaches the admin's socket", async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  const id = (await v.ok('txn', 'begin', v.mnt)).trim();
  expect(await v.sh(`echo x > .txn/${id}/f; ls .txn`)).toBe(`${id}\n`);
  expect(await v.sh(`ls .txn; fails cat .txn/${id}/f 2>&1`, { uid: OTHER })).toMatch(/^cat: .*No such file/);
  await v.sh('chmod 755 "$STORE"');
  const connect = `import socket; socket.socket(socket.AF_UNIX).connect('${v.store}/run/control')`;
  await succeed(run('/usr/bin/python3', ['-c', connect]));
  expect((await run('/usr/bin/python3', ['-c', connect], { uid: OTHER })).stderr).toMatch(/PermissionError/);
});

/** Runs a script as root in a mount namespace of its own, where `$varve` can be run by anyone. */
function inNamespace(script: string) {
  const home = scratch();
  for (const name of ['dist', 'package.json']) cpSync(join(PROJECT, name), join(home, name), { recursive: true });
  chownSync(home, 65534, 65534);
  const prelude = `cd ${home}; mkdir node_modules dev; touch node
    mount --bind "$1" node_modules; mount --bind "$2" node; mount -t tmpfs none dev
    export varve="${home}/node ${home}/dist/bin/main.js"`;
  const paths = [realpathSync(join(PROJECT, 'node_modules')), process.execPath];
  return run('unshare', ['-m', 'bash', ...strictly(`${prelude}\n${script}`, ...paths)], { timeoutMs: 60_000 });
}

test.each(['kernel', 'fuse-native'])('an ordinary user can mount with %s', async (driver) => {
  const output = await inNamespace(`
    mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    setpriv --reuid 65534 --regid 65534 --clear-groups bash -ec '
      mkdir "m n"; $varve init s,t &> /dev/null; $varve mount s,t "m n" --background --driver ${driver}
      trap "\\$varve unmount m\\ n" EXIT
      echo hi > "m n/f"; $varve migrate "m n" > /dev/null; kill -9 $(cat s,t/lock)
      $varve mount s,t "m n" --background --driver ${driver}; cat "m n/f"; stat -c %u "m n/f"'`);
  expect(output).toEqual({ code: 0, stdout: 'hi\n65534\n', stderr: '' });
});

test('without /dev/fuse the message says so', async () => {
  const output = await inNamespace('mkdir m; $varve init s 2> warnings; mount -t tmpfs none /dev; $varve mount s m');
  expect(output).toMatchObject({ code: 1, stderr: expect.stringMatching(/^varve: \/dev\/fuse does not exist.*\n$/) });
});
