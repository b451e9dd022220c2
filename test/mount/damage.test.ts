import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { mounted } from '../support/mount.js';
import { MiB, writeRandom } from '../support/trees.js';

const DAMAGE = {
  'a flipped byte': (path: string, at: number) => {
    const bytes = readFileSync(path);
    bytes[at] ^= 1;
    writeFileSync(path, bytes);
  },
  'a truncated segment': (path: string, at: number) => truncateSync(path, at),
  'a missing segment': (path: string) => rmSync(path),
};

test.each(Object.entries(DAMAGE))('%s is healed from the archive, or is EIO for its files alone', async (_, damage) => {
  const v = await mounted();
  const contents = {};
  for (const name of ['archived', 'hurt', 'spared']) {
    contents[name] = readFileSync(writeRandom(v.mnt, 1, MiB, () => name)[0]);
    if (name === 'archived') await v.ok('archive', v.path(name));
    // Each mount begins a new segment.
    await (name === 'spared' ? v.unmount() : v.remount());
  }
  const segments = readdirSync(join(v.store, 'cache')).map((name) => join(v.store, 'cache', name));
  const hits = ['archived', 'hurt'].flatMap((name) =>
    segments
      .map((path) => [path, readFileSync(path).indexOf(contents[name].subarray(5000, 5032))] as const)
      .filter(([, at]) => at >= 0),
  );
  expect(hits).toHaveLength(2);
  for (const [path, at] of hits) damage(path, at);
  expect(await v.attempt('check', v.store)).toMatchObject({ code: 1, stderr: expect.stringMatching(/hurt/) });

  await v.mount();
  for (const name of ['archived', 'spared']) expect(readFileSync(v.path(name)).equals(contents[name])).toBe(true);
  expect(() => readFileSync(v.path('hurt'))).toThrow(/EIO/);
  expect(v.log()).toMatch(/"path":"hurt"/);
  expect(await v.json('state', v.path('hurt'))).toMatchObject([{ state: 'lost' }]);
});

test('a damaged catalog is named, and never overwritten', async () => {
  const v = await mounted();
  await v.sh('echo x > f; varve sync .');
  await v.unmount();
  const path = join(v.store, 'catalog.db');
  const damaged = readFileSync(path).fill(0x5a, 4096, 40_000);
  writeFileSync(path, damaged);
  for (const args of [
    ['mount', v.store, v.mnt],
    ['check', v.store],
  ]) {
    expect(await v.attempt(...args)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/catalog.*is damaged.*varve repair/),
    });
  }
  expect((await v.attempt('rebuild', v.store)).stderr).toMatch(/never overwritten/);
  expect(readFileSync(path).equals(damaged)).toBe(true);
});
