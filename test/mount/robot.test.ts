import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DRIVERS, MAIN, mounted, start, until, type Store } from '../support/mount.js';
import { bytesIn, describeTree, MiB, writeRandom } from '../support/trees.js';

const shuffled = <T>(items: T[]) =>
  fc.sample(fc.shuffledSubarray(items, { minLength: items.length }), { seed: 4, numRuns: 1 })[0];
const usedTapes = async (v: Store) =>
  (await v.client.call('libraryStatus', {})).cartridges.filter((some) => some.used_bytes > 0);

test('a recall of 1,000 shuffled files on four cartridges is one sweep of each', async () => {
  const v = await mounted({ init: ['--preset', 'stacker', '--tape-size', '9MiB', '--segment-size', '512KiB'] });
  const paths = writeRandom(v.mnt, 1000, 32 * 1024, (index) => `d${index % 20}/f${index}`);
  await v.ok('migrate', v.mnt);
  await v.remount();
  const input = shuffled(paths).join('\n');
  const plan = JSON.parse(await v.sh('varve recall --from - --dry-run --json', { input }));
  expect(plan).toMatchObject({ files: 1000, bytes: 1000 * 32 * 1024, tapes: { length: 4 } });
  expect((await v.status()).library.loads).toBe(0);

  await v.sh('varve recall --from -', { input });
  const { library, cache } = await v.status();
  expect(library).toMatchObject({ loads: 4, backward_seeks: 0 });
  expect(library.bytes_read).toBeLessThan(library.used_bytes);
  expect(library.simulated_seconds / plan.estimated_seconds).toBeCloseTo(1, 1);
  expect(cache.used_bytes).toBeGreaterThan(1000 * 32 * 1024);
});

test('recall --in-order stays ahead of a reader of more than the cache holds', async () => {
  const v = await mounted({
    init: ['--preset', 'stacker', '--cache-size', '24MiB', '--segment-size', '1MiB', '--tape-size', '32MiB'],
  });
  const input = shuffled(writeRandom(v.mnt, 60, 1000 * 1024)).join('\n');
  const sums = await v.sh('xargs md5sum', { input });
  await v.ok('migrate', v.mnt);
  await v.remount();
  expect((await v.attempt('recall', v.mnt)).stderr).toMatch(/room for .* --in-order/);
  await v.sh('varve recall --in-order --from -', { input });
  expect(await v.sh('while read -r f || [ "$f" ]; do md5sum "$f"; sleep 0.02; done', { input })).toBe(sums);
  await until(async () => (await v.status()).jobs.length === 0);
  expect(bytesIn(join(v.store, 'cache'))).toBeLessThan(28 * MiB);
});

test.each(DRIVERS)('on %s, 64 readers that wait for a paused robot hold nobody else up', async (driver) => {
  const v = await mounted({ driver, init: ['--segment-size', '256KiB'] });
  writeRandom(v.path('cold'), 64, 200_000);
  const sums = await v.sh('md5sum cold/* | sort; varve migrate cold > /dev/null; echo here > warm');
  await v.remount();
  await v.ok('library', 'pause', v.mnt);
  const readers = v.script(
    '(for f in cold/*; do md5sum $f & pids+=($!); done; for p in ${pids[@]}; do wait $p; done) | sort',
  );
  await until(async () => (await v.status()).library.waiting >= 50);
  expect(await v.sh('cat warm; ls -l cold > /dev/null; echo new > new; sync new')).toBe('here\n');
  expect(readers.output.stdout).toBe('');
  await v.ok('library', 'resume', v.mnt);
  expect(await readers.done).toMatchObject({ code: 0, stdout: sums });
});

test('a wait for tape ends with a signal that ends the program, and outlasts any other', async () => {
  const v = await mounted();
  await v.sh('echo cold > f; varve migrate f');
  await v.remount();
  await v.ok('library', 'pause', v.mnt);
  for (const reader of ['cat f', 'dd if=f iflag=direct'])
    expect((await v.script(`timeout 1 ${reader}`).done).code).toBe(124);
  const patient = v.script(`/usr/bin/python3 -c "
import signal; signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(0, 0.05, 0.05)
print(open('f').read(), end=''); signal.setitimer(0, 0)"`);
  await sleep(Number(process.env.VARVE_PAUSE_SECONDS ?? 1) * 1000);
  await v.ok('library', 'resume', v.mnt);
  expect(await patient.done).toMatchObject({ code: 0, stdout: 'cold\n' });
});

test('jobs are listed, and end with cancel, Ctrl-C and unmount', async () => {
  const v = await mounted();
  await v.sh('echo cold > f; varve migrate f; varve library pause .');
  const jobCount = async () => (await v.client.call('queue', {})).jobs.length;
  const { job } = await v.json('recall', v.path('f'), '--no-wait');
  expect(await v.json('queue', v.mnt)).toMatchObject({
    jobs: [{ id: job, action: 'recall' }],
    requests: [{ kind: 'read' }],
  });
  await v.ok('cancel', v.mnt, String(job));
  await until(async () => (await jobCount()) === 0);
  for (const ending of ['Cancelled', 'unmounted']) {
    const recall = start(process.execPath, [MAIN, 'recall', v.path('f')]);
    await until(jobCount);
    if (ending === 'unmounted') await v.unmount();
    else recall.child.kill('SIGINT');
    expect(await recall.done).toMatchObject({ code: 1, stderr: expect.stringContaining(ending) });
    if (ending === 'Cancelled') await until(async () => (await jobCount()) === 0);
  }
});

test('files that change while their migration waits are not released', async () => {
  const v = await mounted();
  writeRandom(v.mnt, 1000, 2000);
  await v.ok('library', 'pause', v.mnt);
  const migration = v.script('varve migrate f*');
  await until(async () => (await v.status()).library.waiting > 0);
  await v.sh('rm f{0..249}; for i in {250..499}; do echo new > f$i; done; varve library resume .');
  expect(await migration.done).toMatchObject({ code: 0, stderr: expect.stringMatching(/Left on disk.*250 files/) });
  const left = await v.json('state', v.mnt);
  expect(left).toHaveLength(750);
  for (const { path, state } of left) {
    expect(state, path).toBe(Number(/\d+$/.exec(path)![0]) < 500 ? 'resident' : 'released');
  }
});

test('an exported cartridge is named until it is imported', async () => {
  const v = await mounted();
  await v.sh('echo cold > f; varve migrate f');
  const [{ label }] = await usedTapes(v);
  await v.ok('library', 'export', v.mnt, label);
  expect(() => readFileSync(v.path('f'))).toThrow(/EIO/);
  expect(v.log()).toMatch(new RegExp(`"path":"f".*${label}`));
  expect(await v.ok('state', v.path('f'))).toContain(`${label}(exported)`);
  await v.ok('library', 'import', v.mnt, label);
  expect(await v.sh('cat f')).toBe('cold\n');
});

test('with two copies any one cartridge can go, and verify brings the copy back', async () => {
  const v = await mounted({ init: ['--copies', '2', '--tape-size', '4MiB', '--tapes', '16'] });
  // Two copies of this cannot fit on three cartridges, however they are packed.
  writeRandom(v.mnt, 20, 320_000);
  const tree = await describeTree(v.mnt);
  await v.ok('migrate', v.mnt);
  const tapes = await usedTapes(v);
  expect(tapes.length).toBeGreaterThanOrEqual(4);
  for (const { label } of tapes) {
    await v.ok('release', v.mnt);
    await v.unmount();
    const library = join(v.store, 'library');
    rmSync(
      join(
        library,
        readdirSync(library).find((name) => name.startsWith(label))!,
      ),
    );
    await v.mount();
    expect((await v.status()).attention.join()).toContain(label);
    expect(await describeTree(v.mnt)).toBe(tree);
    await v.sh('varve release .; varve verify .');
    expect(await v.json('state', v.mnt)).toMatchObject(
      Array(20).fill({ copies: 2, tapes: expect.not.arrayContaining([label]) }),
    );
    expect((await v.status()).attention).toEqual([]);
  }
  await v.check();
});

test('faults on request: a dead drive, an early end and bad blocks cost nothing', async () => {
  const v = await mounted({ init: ['--copies', '2', '--drives', '2', '--tapes', '6', '--segment-size', '1MiB'] });
  const [{ label }] = (await v.client.call('libraryStatus', {})).cartridges;
  await v.sh(`varve library fault . dead-drive 0; varve library fault . early-end ${label} --at 3MiB`);
  writeRandom(v.mnt, 6, MiB);
  const tree = await describeTree(v.mnt);
  await v.sh(`varve migrate .; varve library fault . bad-block ${label}`);
  expect(await describeTree(v.mnt)).toBe(tree);
  expect((await v.json('verify', v.mnt)).repaired_segments).toBeGreaterThan(0);
  expect((await v.json('library', 'add', v.mnt, '--tapes', '2', '--pool', 'extra')).added).toHaveLength(2);
});

test('archive adds the copies that a file lacks', async () => {
  const v = await mounted();
  await v.sh('echo cold > f; varve migrate f');
  expect(await v.json('archive', v.path('f'), '--copies', '2')).toMatchObject({ files: 1, bytes: 5 });
  expect(await v.json('state', v.path('f'))).toMatchObject([{ state: 'released', copies: 2 }]);
});

test('archive of the root adds them to history too, whether or not that was archived before', async () => {
  const v = await mounted();
  await v.sh('echo cold > f; varve migrate f; echo new > g; varve snapshot create . s; rm f g');
  await v.ok('archive', v.mnt, '--copies', '2');
  expect(await v.json('state', v.path('.snapshots/s'))).toMatchObject([{ copies: 2 }, { copies: 2 }]);
});

test('repack empties a write-once cartridge, and never erases it', async () => {
  const v = await mounted({ init: ['--preset', 'sony-worm', '--tapes', '4'] });
  await v.sh('echo cold > f; varve migrate f');
  const [{ label, used_bytes }] = await usedTapes(v);
  expect(await v.json('repack', v.mnt, label)).toMatchObject([{ label, result: 'emptied' }]);
  expect((await usedTapes(v))[0]).toMatchObject({ label, used_bytes, state: 'retired' });
  expect(await v.sh('cat f')).toBe('cold\n');
});
