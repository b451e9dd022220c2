import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mounted, until } from '../support/mount.js';
import { bytesIn, MiB } from '../support/trees.js';

const KILLS = Number(process.env.VARVE_KILLS ?? 8);

// Prints a name and a hash once fsync has returned, and keeps overwriting one file so that repack has work.
const WRITER = `
import hashlib, os, random, sys
for index in range(10 ** 9):
    name, data = f'{sys.argv[1]}-{index}', os.urandom(random.choice([10, 5000, 200000]))
    with open(f'churn{sys.argv[1][-1]}', 'wb') as f: f.write(data)
    with open(name + '.part', 'wb') as f:
        f.write(data); f.flush(); os.rename(name + '.part', name); os.fsync(f.fileno())
    print(name, hashlib.md5(data).hexdigest(), flush=True)`;

test(
  `${KILLS} kills during writes, archive, recall and repack lose and leak nothing`,
  { timeout: 60_000 + KILLS * 20_000 },
  async () => {
    const v = await mounted({
      init: ['--cache-size', '64MiB', '--segment-size', '1MiB', '--tapes', '400', '--tape-size', '32MiB'],
    });
    const synced = new Map<string, string>();
    const expectIntact = (names: Iterable<string>) => {
      for (const name of names) {
        const hash =
          existsSync(v.path(name)) &&
          createHash('md5')
            .update(readFileSync(v.path(name)))
            .digest('hex');
        expect(hash, name).toBe(synced.get(name));
      }
    };
    const repackAll = async () => {
      const { cartridges } = await v.client.call('libraryStatus', {});
      await v.client.call('repack', {
        labels: cartridges.filter((some) => some.used_bytes > 0).map(({ label }) => label),
      });
    };
    const moves = [
      () => v.client.call('move', { action: 'migrate', paths: [''] }),
      () => v.client.call('move', { action: 'recall', paths: [...synced.keys()].slice(-200) }),
      () => v.client.call('prune', { before: 'now' }).then(repackAll),
    ];

    for (let round = 0; round < KILLS; round++) {
      const writers = ['a', 'b'].map((name) =>
        v.script(`/usr/bin/python3 -c "$WRITER" ${round}${name}`, { env: { WRITER } }),
      );
      await until(() => writers.every(({ output }) => output.stdout));
      const moving = (async () => {
        for (let step = round; ; step++) await moves[step % moves.length]();
      })().catch((error) => error.message);
      await sleep((round * 137) % 500);
      await v.kill();
      expect(await moving).toMatch(/ended before it answered|not running/);
      const lines = (await Promise.all(writers.map(({ done }) => done))).flatMap(({ stdout }) => [
        ...stdout.matchAll(/^(\S+) (\w{32})$/gm),
      ]);
      for (const [, name, hash] of lines) synced.set(name, hash);
      await v.mount();
      expectIntact(lines.map(([, name]) => name));
    }
    expect(synced.size).toBeGreaterThanOrEqual(2 * KILLS);
    expectIntact(synced.keys());

    await v.sh('find . -type f -delete; varve prune . --before now; varve sync .');
    await repackAll();
    expect(bytesIn(`${v.store}/cache`)).toBeLessThan(2 * MiB);
    expect((await v.status()).library.used_bytes).toBeLessThan(2 * MiB);
    await v.check();
  },
);

test('what was not synced is in the log within seconds', async () => {
  const v = await mounted();
  const writer = v.script('exec 3> f; echo unsynced >&3; echo ready; sleep 100');
  await until(() => writer.output.stdout);
  await until(async () => (await v.script('grep -rq unsynced "$STORE/cache"').done).code === 0);
  await v.kill();
  await v.mount();
  expect(await v.sh('cat f')).toBe('unsynced\n');
});
