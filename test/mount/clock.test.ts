// Wrong clocks and hasty prunes, on a real mount.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FIXTURES } from '../support/fixtures.js';
import { instant, MAIN, makeStore, mounted, run, scratch, storeAt, succeed, until, varve } from '../support/mount.js';
import { describeTree } from '../support/trees.js';

type Mount = ReturnType<typeof storeAt>;

/** The same store, for commands and a daemon whose wall clock is off by `offset`, such as +2y. */
async function withClock({ store, mnt }: Mount, offset: string) {
  const library = await succeed(run('faketime', ['-m', '-f', '+0', 'printenv', 'LD_PRELOAD']));
  const env = { LD_PRELOAD: library.trim(), FAKETIME: offset, FAKETIME_DONT_FAKE_MONOTONIC: '1' };
  return storeAt(store, mnt, { env });
}

/** Runs a command at a terminal, and types the answer. */
function atTerminal(v: Mount, answer: string, words: string) {
  const env = { NODE: process.execPath, MAIN, MNT: v.mnt };
  return run('script', ['-qec', `"$NODE" "$MAIN" ${words}`, '/dev/null'], { env, input: answer });
}

function setRetention({ store }: Mount, retention: string) {
  const path = join(store, 'varve.toml');
  writeFileSync(path, readFileSync(path, 'utf8').replace(/^(# )?retention = \S+/m, `retention = "${retention}"`));
}

/** Returns a reader of the version of `f` that it replaced. */
async function revise(v: Mount) {
  await v.sh('echo draft > f');
  const then = await instant();
  await v.sh('echo final > f');
  return () => v.sh(`cat .at/${then}/f`);
}

test('a mount with the clock two years ahead prunes nothing, and later changes carry the right time', async () => {
  const v = await mounted();
  const draft = await revise(v);
  await v.unmount();
  const ahead = await withClock(v, '+2y');
  await ahead.mount();
  await v.sh('echo x > g');
  expect(Number(await v.sh('stat -c %Y g')) * 1000).toBeGreaterThan(Date.now() + 700 * 86_400_000);
  for (const flags of [[], ['--before', '7d-ago']]) {
    const stderr = expect.stringMatching(/stays, because .* If the clock is right, --before 2\S+ prunes it/);
    expect(await ahead.attempt('prune', v.mnt, ...flags)).toMatchObject({ code: 0, stderr });
  }
  await v.remount();
  expect(await draft()).toBe('draft\n');
  await v.sh('echo after > h');
  expect(await v.sh(`cat .at/${await instant()}/h g`)).toBe('after\nx\n');
  const [created] = await v.json('log', v.path('h'));
  expect(Math.abs(Date.parse(created.time) - Date.now())).toBeLessThan(600_000);
  await v.check();
});

test('a store of version 1 whose times lie in the future keeps its history, and dates changes by the clock', async () => {
  const home = scratch();
  const v = storeAt(join(home, 'store'), join(home, 'mnt'));
  const fixture = join(FIXTURES, 'catalog1-log1-archive1-plain');
  mkdirSync(v.store);
  await succeed(run('tar', ['-xzf', `${fixture}.tar.gz`, '-C', v.store]));
  setRetention(v, '1h');
  await (await withClock(v, '@2021-06-01 12:00:00')).mount();
  const { trees } = JSON.parse(readFileSync(`${fixture}.json`, 'utf8')).stored;
  await v.sh('echo new > new; varve prune .');
  expect((await v.json('log', v.path('new')))[0].time).toMatch(/^2021-06-01T/);
  const past = Object.keys(trees).filter((view) => view !== '');
  expect(past).toHaveLength(2);
  for (const view of past) expect(await describeTree(v.path(view))).toEqual(trees[view]);
  await v.check();
});

test('history that the store has seen outlive its retention is pruned unasked', async () => {
  const v = await mounted({ init: ['--retention', '1s'] });
  await v.sh('echo draft > f; sync f; echo final > f');
  await until(async () => (await v.script('cat .versions/f/*').done).stdout === 'final\n');
  expect((await v.status()).history.bytes).toBe(0);
});

test('prune shows what would go, and at a terminal it and snapshot delete ask first', async () => {
  const v = await mounted();
  await v.sh('mkdir scratch; echo kept > old; varve snapshot create . s; rm old; head -c 5000 /dev/urandom > gone');
  await v.sh('rm gone');
  const draft = await revise(v);
  const plan = await v.json('prune', v.mnt, '--before', 'now', '--dry-run');
  expect(plan).toMatchObject({ action: 'prune', dry_run: true, deleted_files: 1, bytes: 5000 + 'draft\n'.length });

  for (const answer of ['', 'n\n']) {
    const { code, stdout } = await atTerminal(v, answer, 'prune "$MNT/scratch" --before now');
    expect(stdout).toMatch(
      /acts on the whole store[^]*1 deleted file could no longer[^]*Go on\?[^]*Nothing was changed/,
    );
    expect(code).toBe(1);
  }
  expect(await draft()).toBe('draft\n');
  expect(await atTerminal(v, 'y\n', 'prune "$MNT" --before now')).toMatchObject({ code: 0 });
  await expect(draft()).rejects.toThrow('No such file');

  const refused = await atTerminal(v, 'n\n', 'snapshot delete "$MNT" s');
  expect(refused).toMatchObject({ code: 1, stdout: expect.stringContaining('gone for good') });
  expect(await v.sh('cat .snapshots/s/old')).toBe('kept\n');
  for (const words of ['snapshot delete "$MNT" s', 'prune "$MNT" --before now']) {
    const answer = await atTerminal(v, '', `${words} --yes`);
    expect(answer).toMatchObject({ code: 0, stdout: expect.not.stringContaining('Go on?') });
  }
  expect(await v.json('snapshot', 'list', v.mnt)).toEqual([]);
  await v.check();
});

test('init refuses a retention of 6M, and a store that has such a one mounts with a warning', async () => {
  const stderr = expect.stringContaining('"6M" is ambiguous. Write 6m for minutes, or 180d for months.');
  expect(await varve('init', join(scratch(), 'store'), '--retention', '6M')).toMatchObject({ code: 2, stderr });
  const v = await makeStore({ init: ['--retention', '6m'] });
  setRetention(v, '6M');
  expect(await v.attempt('mount', v.store, v.mnt, '--background')).toMatchObject({ code: 0, stderr });
  expect(await v.status()).toMatchObject({
    attention: expect.arrayContaining([stderr]),
    history: { retention_seconds: 360 },
  });
});
