import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { expect, test } from 'vitest';
import { examplesOf } from '../../cli/define.js';
import { buildProgram } from '../../cli/program.js';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { mounted, PROJECT, varve } from '../support/mount.js';

const allOf = (command: Command): Command[] => command.commands.flatMap((child) => [child, ...allOf(child)]);
const wordsOf = (command: Command): string[] => (command.parent ? [...wordsOf(command.parent), command.name()] : []);

test('every command has an example that uses it', () => {
  expect(allOf(buildProgram()).length).toBeGreaterThan(30);
  for (const command of allOf(buildProgram())) {
    expect(examplesOf(command).join(), command.name()).toContain(['varve', ...wordsOf(command)].join(' '));
  }
});

test('the reference has every command and every flag', () => {
  const lines = readFileSync(join(PROJECT, 'docs/reference.md'), 'utf8').split('\n');
  for (const command of allOf(buildProgram()).filter(({ commands }) => commands.length === 0)) {
    const name = wordsOf(command).join(' ');
    const line = lines.find((some) => new RegExp(`^\\| \`${name}[ \`]`).test(some));
    const flags = command.options.map(({ long }) => long).filter((flag) => flag !== '--json' && flag !== '--null');
    expect(
      [...line!.matchAll(/`(--[\w-]+)`/g)].map(([, flag]) => flag),
      name,
    ).toEqual(flags);
  }
});

test('--help shows the example and exits 0, and no command is wrong usage', async () => {
  expect(await varve('recall', '--help')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/Example:\n {2}varve recall/),
  });
  expect(await varve()).toMatchObject({ code: 2, stderr: expect.stringMatching(/^Usage/) });
});

const ON_A_MOUNT =
  `status @; state @; archive @; release @; migrate @; recall @; pin @; unpin @; sync @; queue @; cancel @ 1;
  library status @; library pause @; library resume @; library add @; library export @ T; library import @ T; repack @; verify @;
  snapshot create @ s; snapshot delete @ s; snapshot list @; log @; diff @ --from now; restore @ --at now; prune @;
  migrator @ --once; find @ --where size>1; txn @ -- true; txn begin @; txn list @; web @`.split(/;\s+/);

test('each command says when its path is in no mount, and when the daemon is not running', async () => {
  const v = await mounted();
  await v.kill();
  for (const line of ON_A_MOUNT) {
    const [outside, dead] = await Promise.all(
      [v.home, v.mnt].map((path) => varve(...line.replace('@', path).split(' '))),
    );
    expect(outside, line).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^varve: .* is not in a Varve mount.*\n$/),
    });
    expect(dead, line).toMatchObject({ code: 1, stderr: expect.stringMatching(/^varve: .* is not running.*\n$/) });
  }
  await v.unmount();
  expect(mountAt(v.mnt)).toBeUndefined();
});
