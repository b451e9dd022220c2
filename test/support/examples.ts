// Runs the shell examples of the manual as they stand, with their absolute paths moved into a scratch directory.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { blocksOf } from './manual.js';
import { MAIN, run, scratch, storeAt, succeed } from './mount.js';
import { strictly } from './shell.js';

/** A page, a section as `PAGE#ANCHOR`, or commands that set the stage for the next. */
export type Step = string | { run: string };

/** Each is a file system of its own, so that `status` counts it as another disk. */
const DISKS = ['mnt/nas', 'mnt/nas2', 'mnt/disk2'];

function parse(step: Step): { commands: string[]; printed: string[] } {
  if (typeof step !== 'string') return { commands: [step.run], printed: [] };
  const [commands, printed]: string[][] = [[], []];
  for (const { language, code } of blocksOf(step)) {
    if (language === 'sh' && !code.startsWith('npm')) commands.push(code);
    if (language !== 'console') continue;
    for (const line of code.split('\n')) {
      if (line.startsWith('$ ')) commands.push(line.slice(2));
      else if (line !== '' && line !== '...') printed.push(line);
    }
  }
  if (commands.length === 0) throw new Error(`${step} has no example.`);
  return { commands, printed };
}

/** Without what differs from run to run: labels, sizes, numbers and the widths of columns. */
const shapeOf = (line: string) =>
  line
    .replace(/\b[A-Z]{2}\d{4}\b/g, 'LABEL')
    .replace(/[\d.]+ (B|[KMGT]iB)\b/g, 'SIZE')
    .replace(/\d[\d,.]*/g, 'N')
    .replace(/\bN files\b/g, 'N file')
    .replace(/ +/g, ' ');

function expectInOrder(printed: string[], output: string) {
  let rest = output.split('\n').map(shapeOf);
  for (const line of printed.map(shapeOf)) {
    expect(rest, output).toContain(line);
    rest = rest.slice(rest.indexOf(line) + 1);
  }
}

/**
 * One after the other in an empty directory, and each must print what its page shows. A disk that is mounted by its label
 * is a directory.
 */
export async function runExamples(...steps: Step[]) {
  const [home, bin] = [scratch(), scratch()];
  const top = join(home, 'top');
  writeFileSync(join(bin, 'varve'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
  for (const name of [...DISKS, 'mnt/spare', 'mnt/stick', 'mnt/usb', 'USB-A', 'USB-B'])
    mkdirSync(join(top, name), { recursive: true });
  onTestFinished(
    async () => void (await run('umount', ['-l', ...[...DISKS, 'mnt/usb'].map((name) => join(top, name))])),
  );
  for (const name of DISKS) await succeed(run('mount', ['-t', 'tmpfs', 'tmpfs', join(top, name)]));
  storeAt(join(home, 'store'), join(home, 'mnt'));
  storeAt(join(top, 'srv/varve'), join(top, 'mnt/data'));
  const parts = steps.map(parse);
  const moved = parts
    .flatMap(({ commands }) => commands)
    .join('\n')
    .replace(/(?<=[ "]|file:\/\/)\/(?=mnt\/|srv\/|etc\/)/g, `${top}/`)
    .replaceAll('/dev/disk/by-label/', `--bind ${top}/`);
  // As they stand, these would hide a failure.
  const checked = moved.replaceAll(' && ', '; ').replaceAll('sh -c', 'sh -ec');
  const ending = `for at in mnt ${top}/mnt/data; do if mountpoint -q $at; then varve unmount $at; fi; done`;
  const env = { PATH: `${bin}:${process.env.PATH}` };
  const output = await succeed(run('bash', strictly(`rmdir mnt\n${checked}\n${ending}`), { cwd: home, env }));
  expectInOrder(
    parts.flatMap(({ printed }) => printed),
    output.replaceAll(top, ''),
  );
  return output;
}
