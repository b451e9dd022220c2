import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAIN, PROJECT, run, scratch, storeAt, succeed } from '../support/mount.js';
import { strictly } from '../support/shell.js';

/** Runs the pages' shell examples one after the other in an empty directory. */
function runExamples(...pages: string[]) {
  const [home, bin] = [scratch(), scratch()];
  writeFileSync(join(bin, 'varve'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
  storeAt(join(home, 'store'), join(home, 'mnt'));
  const blocks = pages.flatMap((page) => [
    ...readFileSync(join(PROJECT, page), 'utf8').matchAll(/^```sh\n([^]*?)^```/gm),
  ]);
  const script = blocks.flatMap(([, block]) => (block.startsWith('npm') ? [] : block)).join('');
  // As they stand, these would hide a failure.
  const checked = script.replaceAll(' && ', '; ').replaceAll('sh -c', 'sh -ec');
  const ending = 'if mountpoint -q mnt; then varve unmount mnt; fi';
  return succeed(
    run('bash', strictly(`rmdir mnt\n${checked}${ending}`), {
      cwd: home,
      env: { PATH: `${bin}:${process.env.PATH}` },
    }),
  );
}

test("the README's example runs as written", async () => {
  expect(await runExamples('README.md')).toMatch(/^released .*\nfinal\ndraft\nRestored 1 file/m);
});

test('the examples on tape, time travel and recovery run as written', async () => {
  const output = await runExamples('docs/tape.md', 'docs/time-travel.md', 'docs/recovery.md');
  expect(output).toMatch(/Would recall [^]*\ndraft\n(\d{4}-.*Z\n){2}[^]*Committed at[^]*Rebuilt new-store/);
});
