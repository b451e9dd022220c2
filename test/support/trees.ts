import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run, succeed } from './mount.js';
import { strictly } from './shell.js';

export const MiB = 2 ** 20;

/** Everything that a copy of the tree must keep, as text. `digits` is how many decimals of a time count. */
export async function describeTree(directory: string, digits = 9) {
  const script = `cd "$1"
    find . -mindepth 1 \\( -type d -printf '%p d %m %U %G %T@\\n' \\) -o -printf '%p %y %m %U %G %n %s %l %T@\\n' | sort
    find . -type f -print0 | sort -z | xargs -0r md5sum
    find . -print0 | sort -z | xargs -0 getfattr -hd`;
  const text = await succeed(run('bash', strictly(script, directory), { env: { LC_ALL: 'C' } }));
  return text.replace(new RegExp(`(\\.\\d{${digits}})\\d+$`, 'gm'), '$1');
}

/** Writes files of random bytes, and returns their paths. */
export function writeRandom(directory: string, count: number, bytes: number, name = (index: number) => `f${index}`) {
  return Array.from({ length: count }, (_, index) => {
    const path = join(directory, name(index));
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, randomBytes(bytes));
    return path;
  });
}

/** The size of a flat directory whose files may come and go meanwhile. */
export function bytesIn(directory: string) {
  const sizeOf = (name: string) => statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0;
  return readdirSync(directory).reduce((sum, name) => sum + sizeOf(name), 0);
}

/** A script that makes one of everything in the working directory. */
export const VARIETY = `
  mkdir -p a/b 'sp ace'; echo one > a/one; head -c 300000 /dev/urandom > a/b/random; : > empty
  ln a/one hard; ln -s a/one soft; mkfifo pipe; truncate -s 5M sparse; echo tail >> sparse
  setfattr -n user.colour -v red a/one; chown 12:34 a/b/random; chmod 2750 a/b; touch -d 2003-02-01 a/one`;
