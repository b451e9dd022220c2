// Runs the shell examples of the manual as they stand, with their absolute paths moved into a scratch directory.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { MAIN, PROJECT, run, scratch, storeAt, succeed } from './mount.js';
import { strictly } from './shell.js';

export interface Stage {
  /** Runs before the examples, and after them. */
  before?: string;
  after?: string;
}

/** One after the other in an empty directory. A disk that is mounted by its label is a directory. */
export function runExamples(pages: string[], { before = '', after = '' }: Stage = {}) {
  const [home, bin] = [scratch(), scratch()];
  writeFileSync(join(bin, 'varve'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
  storeAt(join(home, 'store'), join(home, 'mnt'));
  storeAt(join(home, 'top/srv/varve'), join(home, 'top/mnt/data'));
  for (const name of ['mnt/nas', 'mnt/nas2', 'mnt/spare', 'mnt/usb', 'USB-A', 'USB-B'])
    mkdirSync(join(home, 'top', name), { recursive: true });
  onTestFinished(async () => void (await run('umount', ['-l', join(home, 'top/mnt/usb')])));
  const blocks = pages.flatMap((page) => [
    ...readFileSync(join(PROJECT, page), 'utf8').matchAll(/^```sh\n([^]*?)^```/gm),
  ]);
  const script = [before, ...blocks.flatMap(([, block]) => (block.startsWith('npm') ? [] : block)), after].join('\n');
  const moved = script
    .replace(/(?<= |file:\/\/)\/(?=mnt\/|srv\/)/g, `${home}/top/`)
    .replaceAll('/dev/disk/by-label/', `--bind ${home}/top/`);
  // As they stand, these would hide a failure.
  const checked = moved.replaceAll(' && ', '; ').replaceAll('sh -c', 'sh -ec');
  const ending = 'if mountpoint -q mnt; then varve unmount mnt; fi';
  const env = { PATH: `${bin}:${process.env.PATH}` };
  return succeed(run('bash', strictly(`rmdir mnt\n${checked}\n${ending}`), { cwd: home, env }));
}
