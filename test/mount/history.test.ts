import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DRIVERS, instant, mounted, until } from '../support/mount.js';
import { describeTree, VARIETY } from '../support/trees.js';

describe.each(DRIVERS)('%s', (driver) => {
  test('the past is whole, read-only, and apart from the present', async () => {
    const v = await mounted({ driver });
    await v.sh(`${VARIETY}; echo 1 > f`);
    const [tree, time] = [await describeTree(v.mnt), await instant()];
    await v.sh(
      'varve snapshot create . then; rm -r a pipe; echo 2 > f; chmod 600 hard; setfattr -x user.colour hard; varve migrate .',
    );
    for (const view of [`.at/${time}`, '.snapshots/then']) expect(await describeTree(v.path(view))).toBe(tree);
    expect(
      await v.sh(
        `cd .at/${time}; for c in 'touch new' 'rm f' 'chmod 0 f' 'mv f g' 'tee f'; do fails $c; done 2>&1 | grep -c Read-only`,
      ),
    ).toBe('5\n');
    expect(await v.sh(`fails diff -q .at/${time}/f f; cp .at/${time}/f f; cat f; ls -A`)).toBe(
      `Files .at/${time}/f and f differ\n1\nempty\nf\nhard\nsoft\nsp ace\nsparse\n`,
    );
  });

  test('.versions has what a path has held, also after it is deleted', async () => {
    const v = await mounted({ driver });
    await v.sh(
      'mkdir d; for n in 1 2; do echo $n > d/f; sleep 0.05; done; echo 3 > d/new; sleep 0.05; mv d/new d/f; rm -r d',
    );
    expect(await v.sh('cat .versions/d/f/*')).toBe('1\n2\n3\n');
  });

  test('one restore brings a migrated tree back with no cartridge loaded, and can be undone', async () => {
    const v = await mounted({ driver });
    await v.sh(`mkdir tree; cd tree; ${VARIETY}; varve migrate .`);
    const [tree, time] = [await describeTree(v.path('tree')), await instant()];
    await v.sh('varve release tree; rm -rf tree');
    await v.remount();
    await v.sh(`test ! -e tree; varve restore tree --at ${time}`);
    expect((await v.status()).library.loads).toBe(0);
    expect(await describeTree(v.path('tree'))).toBe(tree);

    await v.sh('echo new > tree/hard; touch tree/extra');
    const changed = await describeTree(v.path('tree'));
    expect((await v.attempt('restore', v.path('tree'), '--at', time)).stderr).toMatch(/--force/);
    const { undo_at } = await v.json('restore', v.path('tree'), '--at', time, '--force');
    expect(await describeTree(v.path('tree'))).toBe(tree);
    await v.ok('restore', v.path('tree'), '--at', undo_at, '--force');
    expect(await describeTree(v.path('tree'))).toBe(changed);
    await v.check();
  });
});

test('a restore says when it opens a file to others again', async () => {
  const v = await mounted();
  await v.sh('echo secret > key');
  const time = await instant();
  await v.sh('chmod 600 key; echo oops > key');
  const warnings: string[] = [];
  for (const flags of [['--dry-run'], [], []])
    warnings.push((await v.attempt('restore', v.path('key'), '--at', time, '--force', ...flags)).stderr);
  expect(
    warnings.map((text) => /(would also change|also changed) .* key \(from 600 0:0 to 644 0:0\)/.exec(text)?.[1]),
  ).toEqual(['would also change', 'also changed', undefined]);
});

test('every spelling of a time works, and one that is no instant is refused with its cause', async () => {
  const v = await mounted({ init: ['--time-zone', 'Europe/Oslo'] });
  await v.sh('echo then > f');
  const time = await instant();
  await v.sh('echo now > f');
  const ms = Date.parse(time);
  const local = new Date(ms).toLocaleString('sv', { timeZone: 'Europe/Oslo' }) + time.slice(19, 23);
  const offset = new Date(ms + 2 * 3_600_000).toISOString().replace('Z', '+02:00');
  for (const spelling of [time, offset, local, local.replace(' ', 'T'), `@${(ms / 1000).toFixed(3)}`]) {
    expect(readFileSync(v.path('.at', spelling, 'f'), 'utf8'), spelling).toBe('then\n');
  }
  expect(await v.sh('sleep 0.3; cat .at/0.1s-ago/f; varve prune . --before now > /dev/null')).toBe('now\n');

  const causes = {
    soon: /not a time/,
    '2999-01-01': /future/,
    yesterday: /before the store/,
    '2025-10-26T02:30': /twice.*zone/,
    '2025-03-30T02:30': /never happened/,
    [time]: /pruned/,
  };
  for (const [spelling, cause] of Object.entries(causes)) {
    expect(() => readFileSync(v.path('.at', spelling, 'f'))).toThrow(/ENOENT/);
    expect(await v.attempt('diff', v.mnt, '--from', spelling)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(cause),
    });
  }
  for (const name of ['a/b', '..', 'a\nb']) expect((await v.attempt('snapshot', 'create', v.mnt, name)).code).toBe(2);
});

test('log and diff say what changed', async () => {
  const v = await mounted();
  await v.sh('mkdir d other; echo 1 > d/a; echo 1 > d/b; echo 1 > d/c');
  const time = await instant();
  await v.sh('echo 2 > d/a; mv d/b d/moved; rm d/c; mkdir d/new; touch other/f');
  const brief = (rows) => rows.map(({ change, path }) => `${change} ${path}`);
  const log = await v.json('log', v.path('d'), '--since', time);
  expect(brief(log)).toEqual(['changed d/a', 'renamed d/moved', 'deleted d/c', 'created d/new']);
  expect(log[1]).toMatchObject({ from: 'd/b', uid: 0, user: 'root' });
  expect(brief(await v.json('log', v.mnt, '--deleted'))).toEqual(['deleted d/c']);
  expect(brief(await v.json('diff', v.path('d'), '--from', time)).sort()).toEqual(brief(log).sort());
});

test('history past retention is pruned unasked', async () => {
  const v = await mounted({ init: ['--retention', '1s'] });
  await v.sh('head -c 1M /dev/urandom > f');
  const time = await instant();
  await v.sh('rm f');
  await until(async () => (await v.status()).history.bytes === 0);
  expect((await v.status()).history.oldest > time).toBe(true);
});

test('a restore replaces what the kernel had cached', async () => {
  const v = await mounted();
  writeFileSync(v.path('f'), 'old');
  const time = await instant();
  writeFileSync(v.path('f'), 'newer');
  expect(readFileSync(v.path('f'), 'utf8')).toBe('newer');
  await v.ok('restore', v.mnt, '--at', time, '--force');
  expect(readFileSync(join(v.mnt, 'f'), 'utf8')).toBe('old');
});
