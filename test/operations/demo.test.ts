import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { PROJECT, scratch, start, until } from '../support/mount.js';

function startDemo() {
  const home = scratch();
  return { home, ...start(process.execPath, [join(PROJECT, 'dist/cli/demo.js')], { env: { TMPDIR: home } }) };
}

it('gives the tour, and cleans up', async () => {
  const { home, done } = startDemo();
  expect(await done).toEqual({ code: 0, stderr: '', stdout: expect.stringMatching(/Rebuilt.*Every check passed/s) });
  expect(readdirSync(home)).toEqual([]);
});

it('cleans up after Ctrl-C', async () => {
  const { home, child, output, done } = startDemo();
  await until(() => output.stdout.includes('$ head'));
  process.kill(-child.pid!, 'SIGINT');
  expect(await done).toMatchObject({ code: 1, stderr: 'varve: The demo was interrupted.\n' });
  expect(readdirSync(home)).toEqual([]);
});
