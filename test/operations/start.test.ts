import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { mountAt } from '../../daemon/fuse/mount-table.js';
import { isRunning, PROJECT, run, scratch, start, storeAt, succeed, until } from '../support/mount.js';
import { strictly } from '../support/shell.js';

/** A built project of the test's own, so that the checkout's playground is left alone. */
function project() {
  const cwd = scratch();
  for (const name of ['dist', 'package.json']) cpSync(join(PROJECT, name), join(cwd, name), { recursive: true });
  symlinkSync(join(PROJECT, 'node_modules'), join(cwd, 'node_modules'));
  const playground = storeAt(join(cwd, 'playground/store'), join(cwd, 'playground/mnt'));
  const npmStart = async () => {
    // Without prestart, which would install into the checkout's node_modules.
    const running = start('npm', ['start', '--ignore-scripts'], { cwd });
    const migratorLine = () => /^\{.*the migrator is running.*$/m.exec(running.output.stderr)?.[0];
    await until(() => running.output.stdout.includes('Ctrl-C') && migratorLine(), 'a start');
    return { ...running, migrator: JSON.parse(migratorLine()!).pid as number };
  };
  return { ...playground, npmStart };
}

it('mounts a playground in which its hints work, and keeps the files over Ctrl-C and kills', async () => {
  const { npmStart, mnt, path, sh, status } = project();
  const first = await npmStart();
  const hints = first.output.stdout.match(/^ {2}\S.*$/gm)!.join('\n');
  expect(await succeed(run('bash', strictly(hints.replaceAll(' && ', '; '))))).toMatch(
    /released.*\n100000\n100000\nNothing needs attention/,
  );
  await sh('echo kept > file');
  process.kill(-first.child.pid!, 'SIGINT');
  expect((await first.done).stdout).toContain('Unmounted.');
  expect([mountAt(mnt), isRunning(first.migrator)]).toEqual([undefined, false]);

  for (const victim of ['daemon', 'npm']) {
    const { child, migrator, done } = await npmStart();
    expect(readFileSync(path('file'), 'utf8')).toBe('kept\n');
    process.kill(victim === 'npm' ? child.pid! : (await status()).pid, 'SIGKILL');
    await done;
    await until(() => !isRunning(migrator));
  }
  expect(mountAt(mnt)).toBeUndefined();
});
