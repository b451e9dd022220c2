// A real SMB share on loopback that folds letter case: Debian's Samba, mounted with rclone.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { run, start, succeed, until } from './mount.js';

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

const answers = (port: number) =>
  new Promise<boolean>((resolve) => {
    const socket = connect(port, '127.0.0.1', () => (socket.destroy(), resolve(true)));
    socket.on('error', () => resolve(false));
  });

export async function sambaShare(home: string) {
  const [state, exported, mnt] = ['samba', 'exported', 'share'].map((name) => join(home, name)) as [
    string,
    string,
    string,
  ];
  for (const directory of [state, exported, mnt]) mkdirSync(directory);
  const [port, config] = [await freePort(), join(state, 'smb.conf')];
  const places = [
    'private dir',
    'lock directory',
    'state directory',
    'cache directory',
    'pid directory',
    'ncalrpc dir',
  ];
  const lines = [
    '[global]',
    ...places.map((place) => `${place} = ${state}`),
    ...[`log file = ${state}/log`, `smb ports = ${port}`, 'interfaces = 127.0.0.1', 'bind interfaces only = yes'],
    ...['disable netbios = yes', 'load printers = no', 'disable spoolss = yes'],
    ...['[nas]', `path = ${exported}`, 'read only = no', 'preserve case = no', 'default case = lower'],
  ];
  writeFileSync(config, `${lines.join('\n')}\n`);
  await succeed(run('smbpasswd', ['-c', config, '-s', '-a', 'root'], { input: 'secret\nsecret\n' }));

  let server: ReturnType<typeof start>;
  const serve = async () => {
    // It ends when its standard input does, if that is a pipe.
    server = start('sh', ['-ec', 'exec smbd -F --no-process-group -s "$0" < /dev/null', config]);
    await until(() => answers(port));
  };
  await serve();
  const password = (await succeed(run('rclone', ['obscure', 'secret']))).trim();
  const remote = `:smb,host=127.0.0.1,port=${port},user=root,pass=${password}:nas`;
  const client = start('rclone', [
    'mount',
    remote,
    mnt,
    '--config',
    '',
    '--vfs-cache-mode',
    'off',
    '--low-level-retries',
    '1',
  ]);
  onTestFinished(async () => void (await run('umount', ['-l', mnt])));
  await until(() => mountAt(mnt));
  return {
    exported,
    mnt,
    serve,
    stop: async () => void (server.kill(), await server.done),
    /** Every call on the mount then waits, as on a hard NFS mount whose server is gone. */
    freeze: () => client.child.kill('SIGSTOP'),
    thaw: () => client.child.kill('SIGCONT'),
  };
}
