// Stores that share one library: backups, clones and rebuilds.
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, scratch, storeAt, succeed } from './mount.js';

export const MIB = 2 ** 20;
export type Copy = ReturnType<typeof storeAt>;

export function put(v: Copy, name: string, sizeBytes: number) {
  const bytes = randomBytes(sizeBytes);
  writeFileSync(v.path(name), bytes);
  return bytes;
}

export const holds = (v: Copy, name: string, bytes: Buffer) => readFileSync(v.path(name)).equals(bytes);

export const copyTree = (from: string, to: string) => succeed(run('cp', ['-a', from, to]));

/** A checksum of every file in a directory. */
export const fingerprint = (cwd: string) => succeed(run('sh', ['-ec', 'md5sum *'], { cwd }));

/** What a nightly job runs. Any of it may be refused. */
export async function tidy(v: Copy) {
  const jobs = [['prune', '--before', 'now'], ['repack'], ['verify'], ['sync']];
  for (const [verb, ...flags] of jobs) await v.attempt(verb!, v.mnt, ...flags);
}

/** A mounted store whose library lies beside it. */
export async function site(...init: string[]) {
  const home = scratch();
  const library = join(home, 'library');
  const named = (name: string) => storeAt(join(home, name), join(home, `${name}-mnt`));
  const v = named('store');
  const layout = '--tapes 8 --tape-size 4MiB --segment-size 256KiB --retention forever'.split(' ');
  await v.ok('init', v.store, '--library', library, ...layout, ...init);
  await v.mount();
  return {
    home,
    library,
    v,
    named,
    /** Copies the store while it is unmounted. */
    async backUp(name = 'backup') {
      await v.unmount();
      await copyTree(v.store, join(home, name));
      await v.mount();
      return named(name);
    },
    async rebuilt(name = 'rebuilt', ...flags: string[]) {
      const made = named(name);
      await made.ok('rebuild', made.store, '--library', library, ...flags);
      await made.mount();
      return made;
    },
  };
}
