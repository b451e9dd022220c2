import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { clientOf } from '../../daemon/control/client.js';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { run } from './machine.js';

export const C_PEERS = ['bindfs', 'mergerfs'];
export const CONTENDERS = ['varve', 'fuse-native', 'backing', ...C_PEERS, 'rclone'];

const MAIN = resolve('dist/bin/main.js');
const undo: (() => unknown)[] = [];

export const varve = (...args: string[]) => run(process.execPath, [MAIN, ...args]);

/** Unmounts and removes all that was made since the last call. */
export async function cleanUp() {
  for (const step of undo.splice(0).reverse()) await step();
}

export function makeHome() {
  const home = mkdtempSync(join(tmpdir(), 'varve-bench-'));
  undo.push(() => rmSync(home, { recursive: true }));
  for (const name of ['mnt', 'data']) mkdirSync(join(home, name));
  return { home, mnt: join(home, 'mnt'), data: join(home, 'data') };
}

export function mountVarve(init: string[] = [], driver = 'kernel') {
  const { data: store } = makeHome();
  varve('init', store, ...init);
  return mountStore(store, driver);
}

export function mountStore(store: string, driver = 'kernel') {
  const { home, mnt } = makeHome();
  const client = clientOf(store);
  const mount = () => varve('mount', store, mnt, '--background', '--driver', driver);
  const unmount = () => varve('unmount', mnt, '--force');
  mount();
  undo.push(() => mountAt(mnt) && unmount());
  const move = (action: 'archive' | 'release' | 'recall' | 'migrate', ...paths: string[]) =>
    client.call('move', { action, paths });
  return { home, mnt, store, client, mount, unmount, move, pid: async () => (await client.call('ping', {})).pid };
}

/** A new, empty directory on the named file system, with its default settings but for a peer's cache. */
export async function directoryOn(name: string) {
  if (name === 'varve' || name === 'fuse-native') return mountVarve([], name === 'varve' ? 'kernel' : name).mnt;
  const { home, mnt, data } = makeHome();
  if (name === 'backing') return data;
  const args = {
    bindfs: ['-f', data, mnt],
    mergerfs: ['-f', '-o', 'cache.files=partial', data, mnt],
    rclone: ['mount', data, mnt, '--vfs-cache-mode', 'full', '--cache-dir', join(home, 'cache'), '--config', ''],
  };
  const peer = spawn(name, args[name], { stdio: 'ignore' });
  const ended = once(peer, 'exit');
  while (!mountAt(mnt)) {
    if (peer.exitCode !== null) throw new Error(`${name} did not mount.`);
    await sleep(20);
  }
  undo.push(async () => {
    peer.kill('SIGKILL');
    await ended;
    run('umount', ['-l', mnt]);
  });
  return mnt;
}
