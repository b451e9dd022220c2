// Damage of the kind that a disk does.
import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Changes one byte of a file in place. */
export function flip(path: string, offset: number, mask = 1) {
  const fd = openSync(path, 'r+');
  const byte = Buffer.alloc(1);
  readSync(fd, byte, 0, 1, offset);
  byte[0] ^= mask;
  writeSync(fd, byte, 0, 1, offset);
  closeSync(fd);
}

/** Overwrites part of a catalog's page with more than a checksum can correct. */
export function ruin(path: string, page: number) {
  const fd = openSync(path, 'r+');
  writeSync(fd, Buffer.alloc(512, 0x5a), 0, 512, page * 4096 - 1024);
  closeSync(fd);
}

/** The pages of a table or an index in a catalog that is closed, its root first. */
export function pagesOf(path: string, name: string) {
  const sql = `SELECT pageno FROM dbstat WHERE name = '${name}'`;
  return execFileSync('sqlite3', [path, sql], { encoding: 'utf8' }).trim().split('\n').map(Number);
}

/** Gives the environment in which a program is killed before its `step`th change to the disk. */
export function killer(directory: string, onlyRenames = false) {
  const [source, library] = [fileURLToPath(new URL('kill-at.c', import.meta.url)), join(directory, 'kill-at.so')];
  execFileSync('gcc', ['-shared', '-fPIC', ...(onlyRenames ? ['-DONLY_RENAMES'] : []), '-o', library, source, '-ldl']);
  return (step: number) => ({ LD_PRELOAD: library, KILL_AT: String(step) });
}
