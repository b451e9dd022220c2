import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { DRIVERS, instant, mounted, storeAt, until } from '../support/mount.js';
import { describeTree, MiB, VARIETY, writeRandom } from '../support/trees.js';

test('every instant shows the same total, also after kills during commits and a rebuild', async () => {
  const v = await mounted();
  await v.sh('echo 1000 > a; echo 0 > b');
  const since = await instant();
  const amount = (...path: string[]) => Number(readFileSync(join(...path), 'utf8'));
  const transfer = async () => {
    const { id } = await v.client.call('txnBegin', { uid: 0, idleMs: 60_000 });
    const view = v.path('.txn', id);
    writeFileSync(join(view, 'a'), String(amount(view, 'a') - 7));
    writeFileSync(join(view, 'b'), String(amount(view, 'b') + 7));
    return id;
  };
  for (let round = 0; round < 4; round++) {
    for (let step = 0; step < 10; step++) await v.client.call('txnCommit', { id: await transfer() });
    const last = v.client.call('txnCommit', { id: await transfer() }).catch(() => undefined);
    await sleep(round);
    await Promise.all([v.kill(), last]);
    await v.mount();
  }
  expect(amount(v.mnt, 'b')).toBeGreaterThanOrEqual(280);

  const changes = await v.json('log', v.mnt, '--since', since);
  const micros = changes.map(
    ({ time }) => BigInt(Date.parse(`${time.slice(0, 19)}Z`)) * 1000n + BigInt(time.slice(20, 26)),
  );
  const instants = micros
    .flatMap((at: bigint) => [at - 1n, at])
    .map((at: bigint) => `@${String(at).replace(/\d{6}$/, '.$&')}`);
  expect(new Set(instants).size).toBeGreaterThanOrEqual(80);
  const totals = (mnt: string) =>
    new Set(instants.map((at: string) => amount(mnt, '.at', at, 'a') + amount(mnt, '.at', at, 'b')));
  expect(totals(v.mnt)).toEqual(new Set([1000]));

  await v.ok('sync', v.mnt);
  await v.check();
  const next = storeAt(join(v.home, 'rebuilt'), join(v.home, 'mnt2'));
  await next.ok('rebuild', next.store, '--library', join(v.store, 'library'));
  await next.mount();
  expect(totals(next.mnt)).toEqual(new Set([1000]));
});

test.each(DRIVERS)(
  'on %s, an rsync that fails half way changes nothing, and one that succeeds changes all',
  async (driver) => {
    const v = await mounted({ driver });
    const source = join(v.home, 'source');
    await v.sh(`mkdir ${source} site; echo old > site/empty; cd ${source}; ${VARIETY}`);
    const before = await describeTree(v.mnt);
    const failed = await v.attempt('txn', v.mnt, '--', 'rsync', '-aHX', `${source}/`, '/no/such/file', 'site/');
    expect(failed).toMatchObject({ code: 23, stderr: expect.stringMatching(/nothing was committed/) });
    expect(await describeTree(v.mnt)).toBe(before);
    // By default rsync does not set a time that is already right to the second.
    await v.ok('txn', v.path('site'), '--', 'rsync', '-aHX', '--modify-window=-1', `${source}/`, '.');
    expect(await describeTree(v.path('site'), 3)).toBe(await describeTree(source, 3));
    await v.check();
  },
);

test('a conflict names its paths, and different names in one directory are none', async () => {
  const v = await mounted();
  await v.sh('mkdir d; echo 0 > d/f');
  const output = await v.sh(`
    for n in a b c; do id=$(varve txn begin .); declare $n=$id; echo $n > .txn/$id/d/$n; done
    echo a > .txn/$a/d/f; echo c > .txn/$c/d/f; ls d; varve txn list . --json | grep -c '"id"'
    varve txn commit . $a > /dev/null; varve txn commit . $b > /dev/null; fails varve txn commit . $c 2>&1; cat d/*`);
  expect(output).toMatch(/^f\n3\n.*Conflict.*: d\/f\..*\na\nb\na\n$/);
});

test('a transaction that is abandoned, or whose command is killed, leaves no trace', async () => {
  const v = await mounted();
  const id = (await v.ok('txn', 'begin', v.mnt, '--expire', '1s')).trim();
  writeFileSync(v.path('.txn', id, 'f'), 'x');
  const command = v.script('varve txn . -- sh -ec "echo x > g; echo ready; sleep 100"');
  await until(() => command.output.stdout);
  command.kill();
  await until(async () => (await v.client.call('txnList', {})).length === 0);
  expect(await v.sh('ls . .txn')).toBe('.:\n\n.txn:\n');
  expect((await v.status()).cache.unarchived_bytes).toBe(0);
});

test("a transaction's data may be larger than the cache", async () => {
  const v = await mounted({ init: ['--cache-size', '8MiB'] });
  const [source] = writeRandom(v.home, 1, 40 * MiB);
  await v.sh(`varve txn . -- cp ${source} f; cmp ${source} f`);
  expect((await v.status()).library.bytes_written).toBeGreaterThan(30 * MiB);
  await v.check();
});
