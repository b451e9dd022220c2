// Debian's smbd on loopback, with a configuration, a port and state of its own. Its guests act as `nobody`.
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { PROJECT, run, scratch, start, until } from '../support/mount.js';

const HOST = '127.0.0.1';
const DIRECTORIES = [
  'private dir',
  'lock directory',
  'state directory',
  'cache directory',
  'pid directory',
  'ncalrpc dir',
];

async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

function answers(port: number) {
  const socket = connect(port, HOST);
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** Each share is open to guests, and includes the lines that Varve ships. `mac` also has the line that the docs give. */
export async function serveSamba(shares: Record<string, string>) {
  const [home, port] = [scratch(), await freePort()];
  const config = join(home, 'smb.conf');
  const lines = [
    '[global]',
    ...[`interfaces = ${HOST}`, 'bind interfaces only = yes', `smb ports = ${port}`, 'disable netbios = yes'],
    ...['server role = standalone server', 'map to guest = bad user', 'guest account = nobody'],
    ...['load printers = no', 'disable spoolss = yes', 'multicast dns register = no', `log file = ${home}/log`],
    ...DIRECTORIES.map((setting, index) => `${setting} = ${join(home, String(index))}`),
    ...Object.entries(shares).flatMap(([name, path]) => [
      ...[`[${name}]`, `path = ${path}`, 'guest ok = yes', 'read only = no'],
      `include = ${join(PROJECT, 'samba/varve.conf')}`,
      ...(name === 'mac'
        ? /^vfs objects = .*fruit.*/m.exec(readFileSync(join(PROJECT, 'docs/guides/samba.md'), 'utf8'))!
        : []),
    ]),
  ];
  for (const index of DIRECTORIES.keys()) mkdirSync(join(home, String(index)));
  writeFileSync(config, `${lines.join('\n')}\n`);
  // It ends when its input does, if that is a pipe.
  const server = start('sh', [
    '-ec',
    'exec /usr/sbin/smbd --foreground --no-process-group -s "$0" < /dev/null',
    config,
  ]);
  onTestFinished(async () => void [server.kill(), await server.done]);
  await until(() => answers(port), 'smbd listens');
  /** What smbclient prints for these commands. */
  return async (share: string, ...commands: string[]) => {
    const args = [`//${HOST}/${share}`, '-p', String(port), '-s', config, '-N', '-c', commands.join('; ')];
    const { stdout, stderr } = await run('smbclient', args, { env: { TZ: 'UTC' }, timeoutMs: 60_000 });
    return stdout + stderr;
  };
}
