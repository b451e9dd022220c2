// Stores whose archive is a bucket of the test's own, reached through a proxy that can fail.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { parse, stringify } from 'smol-toml';
import { onTestFinished } from 'vitest';
import type { Ceph } from './ceph.js';
import { FaultProxy } from './fault-proxy.js';
import { scratch, storeAt } from './mount.js';

export type Machine = ReturnType<typeof storeAt>;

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

export async function siteOn(ceph: Ceph) {
  const home = scratch();
  const bucket = await ceph.makeBucket();
  const url = `s3://${bucket}/lab/varve`;
  const proxy = await FaultProxy.start(ceph.endpoint);
  onTestFinished(() => proxy.stop());
  const machine = (name: string, env: Record<string, string> = {}) =>
    storeAt(join(home, name), join(home, `${name}-mnt`), { env: { ...ceph.env, ...env } });
  const start = async (name: string, verb: string, flags: string[], tables: Record<string, object> = {}) => {
    const made = machine(name);
    await made.ok(verb, made.store, ...flags);
    configure(made, tables);
    await made.mount();
    return made;
  };
  const direct = ['--s3-endpoint', ceph.endpoint];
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
    follower: (name: string, endpoint = ceph.endpoint, follow = { poll: '200ms', max_lag: '20s' }) =>
      start(name, 'init', ['--follow', url, '--s3-endpoint', endpoint], { follow }),
    /** Each object's key and entity tag. */
    async objects(folder = '') {
      const found = new Map<string, string>();
      const pages = paginateListObjectsV2({ client: ceph.client }, { Bucket: bucket, Prefix: `lab/varve/${folder}` });
      for await (const { Contents = [] } of pages) for (const { Key, ETag } of Contents) found.set(Key!, ETag!);
      return found;
    },
  };
}
