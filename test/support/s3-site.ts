// Stores whose archive is a bucket of the test's own, reached through a proxy that can fail.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { parse, stringify } from 'smol-toml';
import { inject, onTestFinished } from 'vitest';
import { FaultProxy } from './fault-proxy.js';
import { scratch, storeAt } from './mount.js';
import { connect, type S3Server } from './s3-servers.js';

export type Machine = ReturnType<typeof storeAt>;

/** Ceph, unless VARVE_S3_SERVER says otherwise. */
export const mainServer = () => connect(Object.values(inject('s3Servers'))[0]);
export const realServers = () => Object.entries(inject('s3Servers')).map(([name, at]) => [name, connect(at)] as const);

/** Merges tables into a store's varve.toml. */
export function configure({ store }: Machine, tables: Record<string, object>) {
  const path = join(store, 'varve.toml');
  const settings = parse(readFileSync(path, 'utf8')) as Record<string, object>;
  for (const [name, values] of Object.entries(tables)) settings[name] = { ...settings[name], ...values };
  writeFileSync(path, stringify(settings));
}

/** Every name below a directory with its kind, mode, time and contents. */
export function treeOf(machine: Machine, directory = '.') {
  return machine.sh(
    `cd "$TREE"; find . -mindepth 1 -printf '%p %y %m %T@ %l\\n' | sort; find . -type f -print0 | sort -z | xargs -0r md5sum`,
    { env: { TREE: directory } },
  );
}

export async function siteOn(server: S3Server, made?: string) {
  const home = scratch();
  const bucket = made ?? (await server.makeBucket());
  const url = `s3://${bucket}/lab/varve`;
  const proxy = await FaultProxy.start(server.endpoint);
  onTestFinished(() => proxy.stop());
  const machine = (name: string, env: Record<string, string> = {}) =>
    storeAt(join(home, name), join(home, `${name}-mnt`), { env: { ...server.env, ...env } });
  const start = async (name: string, verb: string, flags: string[], tables: Record<string, object> = {}) => {
    const made = machine(name);
    await made.ok(verb, made.store, ...flags);
    configure(made, tables);
    await made.mount();
    return made;
  };
  const direct = ['--s3-endpoint', server.endpoint];
  return {
    home,
    bucket,
    url,
    proxy,
    machine,
    start,
    /** Flags that name the archive, through the proxy and past it. */
    proxied: ['--library', url, '--s3-endpoint', proxy.endpoint],
    direct: ['--library', url, ...direct],
    follower: (name: string, endpoint = server.endpoint, follow = { poll: '200ms', max_lag: '20s' }) =>
      start(name, 'init', ['--follow', url, '--s3-endpoint', endpoint], { follow }),
    /** Each object's key and entity tag. */
    async objects(folder = '') {
      const found = new Map<string, string>();
      const pages = paginateListObjectsV2({ client: server.client }, { Bucket: bucket, Prefix: `lab/varve/${folder}` });
      for await (const { Contents = [] } of pages) for (const { Key, ETag } of Contents) found.set(Key!, ETag!);
      return found;
    },
  };
}

export const SMALL_SEGMENTS = ['--segment-size', '64KiB'];
export const FILL = `mkdir -p raw/deep; head -c 3M /dev/urandom > raw/big; seq 50000 > raw/deep/numbers; ln -s raw/big link
  for i in $(seq 40); do echo "note $i" > raw/deep/$i.txt; done; chmod 640 raw/big`;

export async function statesOf(machine: Machine) {
  const rows: { state: string; copies: number }[] = await machine.json('state', machine.mnt);
  return [...new Set(rows.map(({ state, copies }) => `${state} ${copies}`))];
}
