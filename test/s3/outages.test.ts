import { describe, expect, it } from 'vitest';
import { until } from '../support/mount.js';
import { mainServer, siteOn, treeOf, FILL, SMALL_SEGMENTS, statesOf } from '../support/s3-site.js';

const server = mainServer();

describe('a store whose S3 server fails', () => {
  it('finishes a migration during which the server was cut off', async () => {
    const site = await siteOn(server);
    const { proxy } = site;
    const writer = await site.start('writer', 'init', [...site.proxied, ...SMALL_SEGMENTS]);
    await writer.sh(FILL);
    const tree = await treeOf(writer);
    const uploads = () => proxy.requests.filter((line) => /^PUT .*blocks/.test(line)).length;
    const migration = writer.attempt('migrate', writer.mnt);
    await until(() => uploads() > 8);
    proxy.cutOff();
    await until(() => proxy.refused > 6);
    expect((await writer.status()).cache.unarchived_bytes).toBeGreaterThan(0);
    proxy.bringBack();
    expect(await migration).toMatchObject({ code: 0, stderr: '' });
    await writer.unmount();
    expect(await treeOf(await site.start('heir', 'rebuild', site.direct))).toBe(tree);
  });

  it('mounts, serves its cache and takes writes during an outage, until the cache is full', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', [...site.proxied, '--cache-size', '16MiB']);
    await writer.sh('echo cold > cold; varve migrate cold; echo warm > warm; varve archive warm');
    site.proxy.cutOff();
    await writer.remount();
    await writer.sh('head -c 4M /dev/urandom | tee "$STORE.new" > new; sync new; cmp new "$STORE.new"');
    expect(await writer.sh('cat warm; ls')).toBe('warm\ncold\nnew\nwarm\n');

    const reading = writer.script('dd if=cold iflag=direct').done;
    expect(await writer.attempt('migrate', writer.mnt)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`${site.url} did not answer`),
    });
    expect((await reading).stderr).toContain('Input/output error');
    await until(async () => (await writer.status()).attention.join().includes('Cannot reach the archive'));
    expect((await statesOf(writer)).join()).not.toContain('lost');

    const flood = writer.script('head -c 24M /dev/urandom | tee "$STORE.flood" > flood');
    await until(async () => (await writer.status()).cache.unarchived_bytes > 13 * 2 ** 20);
    expect(flood.child.exitCode).toBeNull();
    site.proxy.bringBack();
    expect(await flood.done).toMatchObject({ code: 0 });
    expect(
      await writer.sh('varve migrate . > /dev/null; cmp new "$STORE.new"; cmp flood "$STORE.flood"; cat cold'),
    ).toBe('cold\n');
    await writer.check();
  });
});
