import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { editSettings, type Edit } from '../../daemon/pools/settings-text.js';
import { mounted, until } from '../support/mount.js';
import { MiB, writeRandom } from '../support/trees.js';

test('reload applies what it can, names what needs a mount, and changes nothing for a bad file', async () => {
  const v = await mounted({ init: ['--segment-size', '128KiB', '--cache-size', '32MiB'] });
  const path = join(v.store, 'varve.toml');
  const set = (settings: Record<string, unknown>) => {
    const edits = Object.entries(settings).map(([name, value]): Edit => ({ path: name.split('.'), value }));
    writeFileSync(path, editSettings(readFileSync(path, 'utf8'), edits));
  };
  const reload = () => v.client.call('reload', {});
  await v.client.call('poolAdd', { name: 'nas', library: `file://${v.home}/nas`, mirror: true });
  writeRandom(v.mnt, 4, MiB);
  await v.client.call('sync', {});

  cpSync(join(v.home, 'nas'), join(v.home, 'stale'), { recursive: true });
  await v.sh('echo later > late; varve sync .');
  set({ 'cache.size': '2MiB' });
  const good = readFileSync(path, 'utf8');
  for (const [spoil, cause] of [
    [() => writeFileSync(path, `${good}\nsize = `), /varve\.toml:\d+/],
    [() => set({ 'cache.sise': '1GiB' }), /"sise" is not a setting/],
    [() => set({ 'archive.mirrors': ['nass'] }), /names nass, and there is no such pool/],
    [() => set({ 'pools.nas.library': `file://${v.home}/typo` }), /typo does not exist/],
    [() => set({ 'pools.nas.library': `file://${v.home}/stale` }), /stale lacks some of cartridge/],
    [() => set({ 'archive.key_file': 'varve.toml' }), /next mount would fail/],
    // It would fit the new segments, but those need a mount.
    [() => set({ 'cache.size': '200KiB', 'cache.segment_size': '64KiB' }), /at least 2 segments/],
  ] as const) {
    spoil();
    await expect(reload()).rejects.toThrow(cause);
    expect(await v.status()).toMatchObject({
      attention: [expect.stringMatching(cause)],
      cache: { limit_bytes: 32 * MiB },
    });
    writeFileSync(path, good);
  }

  cpSync(join(v.home, 'nas'), join(v.home, 'moved'), { recursive: true });
  set({ 'pools.nas.library': `file://${v.home}/moved`, 'history.retention': '2d', 'cache.segment_size': '256KiB' });
  expect(await v.json('reload', v.mnt)).toEqual({
    applied: ['cache.size', 'history.retention', 'pools.nas'],
    needs_mount: ['cache.segment_size'],
    shortens_history: ['history.retention goes from 30d to 2d.'],
  });
  rmSync(join(v.home, 'nas'), { recursive: true });
  await until(async () => (await v.status()).cache.used_bytes <= 2 * MiB);
  await v.sh('cat f* > /dev/null; echo more > g; varve sync .');
  expect(await v.status()).toMatchObject({ attention: [], history: { retention_seconds: 172_800 } });
  expect(await reload()).toEqual({ applied: [], needs_mount: ['cache.segment_size'], shortens_history: [] });
});
