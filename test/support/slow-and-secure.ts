// What can lie between a store and its S3 server: a slow line, TLS by a private CA, and a proxy. All on loopback.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { onTestFinished } from 'vitest';
import { run, scratch, succeed } from './mount.js';

async function listen(server: Server): Promise<number> {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => sockets.add(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return (server.address() as AddressInfo).port;
}

/** Connects to a port of this machine, and passes on what comes back. */
function relay(near: Socket, port: number | string): Socket {
  const far = connect(Number(port), '127.0.0.1');
  near.on('error', () => far.destroy()).on('close', () => far.destroy());
  far.on('error', () => near.destroy()).pipe(near);
  return far;
}

export async function slowUplink(endpoint: string, bytesPerSecond: number) {
  const line = { endpoint: '', bytes: 0 };
  const server = createServer((near) => {
    const far = relay(near, new URL(endpoint).port);
    near.on('data', (chunk) => {
      line.bytes += chunk.length;
      far.write(chunk);
      near.pause();
      setTimeout(() => near.resume(), (1000 * chunk.length) / bytesPerSecond);
    });
  });
  return Object.assign(line, { endpoint: `http://127.0.0.1:${await listen(server)}` });
}

export async function behindPrivateCa(endpoint: string) {
  const home = scratch();
  const [key, ca] = [join(home, 'key.pem'), join(home, 'ca.pem')];
  const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1'];
  const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', key];
  await succeed(run('openssl', ['req', '-x509', ...newKey, ...subject, '-out', ca]));
  const server = createTlsServer({ key: readFileSync(key), cert: readFileSync(ca) }, (near) =>
    near.pipe(relay(near, new URL(endpoint).port)),
  );
  return { ca, endpoint: `https://127.0.0.1:${await listen(server)}` };
}

/** It wants the user `me` and the password `hush`. */
export async function tunnellingProxy() {
  const tunnels: string[] = [];
  const server = createHttpServer().on('connect', ({ url = '', headers }, near: Socket) => {
    if (headers['proxy-authorization'] !== `Basic ${btoa('me:hush')}`) {
      return void near.end('HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n');
    }
    tunnels.push(url);
    near.write('HTTP/1.1 200 OK\r\n\r\n');
    near.pipe(relay(near, url.split(':')[1]));
  });
  return { tunnels, host: `127.0.0.1:${await listen(server)}` };
}
