// No systemd runs these units here. The test starts their commands as it would, with their capabilities.
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { MAIN, makeStore, PROJECT, run, start, until } from '../support/mount.js';

const UNITS = join(PROJECT, 'systemd');
// Node has no Unix datagram sockets. Each line is the sender's process id and its message.
const LISTENER = `
import socket, struct, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
listener.bind(sys.argv[1].replace('@', '\\0', 1))
print('listening', flush=True)
while True:
    message, [(_, _, sender)], _, _ = listener.recvmsg(256, 256)
    print(struct.unpack('3i', sender)[0], message.decode(), flush=True)`;

function startUnit(name: string, variables: Record<string, string>) {
  const text = readFileSync(join(UNITS, name), 'utf8');
  const setting = (key: string) => new RegExp(`^${key}=(.*)$`, 'm').exec(text)![1]!.split(' ');
  const env = { ...Object.fromEntries(setting('Environment').map((pair) => pair.split('='))), ...variables };
  const command = setting('ExecStart').flatMap((word) =>
    word.startsWith('${') ? env[word.slice(2, -1)] : word.startsWith('$') ? env[word.slice(1)].split(' ') : word,
  );
  const capabilities = setting('CapabilityBoundingSet').map((cap) => cap.replace('CAP_', '+').toLowerCase());
  const limits = process.getuid!() === 0 ? ['--no-new-privs', `--bounding-set=-all,${capabilities.join()}`] : [];
  return start('setpriv', [...limits, ...command], { env, cwd: '/' });
}

it('passes systemd-analyze verify', async () => {
  const instances = readdirSync(UNITS).map((name) => join(UNITS, name.replace('@', '@data')));
  expect(instances).toHaveLength(6);
  expect(await run('systemd-analyze', ['verify', ...instances])).toEqual({ code: 0, stdout: '', stderr: '' });
});

it.each(['a path', 'an abstract name'])('reports to a socket with %s, restarts and stops', async (kind) => {
  const made = await makeStore();
  symlinkSync(MAIN, join(made.home, 'varve'));
  const socket = `${kind === 'a path' ? '' : '@'}${join(made.home, 'notify')}`;
  const { output } = start('python3', ['-c', LISTENER, socket]);
  const heard = (line: string) => until(() => output.stdout.split('\n').includes(line), line);
  await heard('listening');
  const env = {
    STORE: made.store,
    MOUNTPOINT: made.mnt,
    NOTIFY_SOCKET: socket,
    PATH: `${made.home}:${process.env.PATH}`,
  };
  const ready = async (name: string) => {
    const unit = startUnit(name, env);
    await heard(`${unit.child.pid} READY=1`);
    return unit;
  };

  const crashed = await ready('varve@.service');
  expect(mountAt(made.mnt)?.type).toBe('fuse.varve');
  await made.sh('echo synced > first; sync first; varve archive first');
  crashed.kill();
  await crashed.done;

  const mount = await ready('varve@.service');
  const migrator = await ready('varve-migrator@.service');
  expect(await startUnit('varve-verify@.service', env).done).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('0 bad'),
  });
  expect(await startUnit('varve-drill@.service', env).done).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('alone rebuilds the store'),
  });
  migrator.child.kill('SIGTERM');
  expect((await migrator.done).code).toBe(0);

  const busy = made.script('echo unsynced > second; echo written; sleep 100');
  await until(() => busy.output.stdout);
  mount.child.kill('SIGTERM');
  await heard(`${mount.child.pid} STOPPING=1`);
  expect((await mount.done).code).toBe(0);
  expect(mountAt(made.mnt)).toBeUndefined();
  await made.mount();
  expect(await made.sh('cat first second')).toBe('synced\nunsynced\n');

  const second = await startUnit('varve@.service', env).done;
  expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining('already mounted') });
  expect(output.stdout.match(/READY/g)).toHaveLength(3);
});
