import { rmSync } from 'node:fs';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, it } from 'vitest';
import { copyTree, tidy } from '../support/copies.js';
import { instant } from '../support/mount.js';
import { mainServer, siteOn, treeOf, FILL, SMALL_SEGMENTS, statesOf } from '../support/s3-site.js';

const server = mainServer();

describe('a store whose archive is in S3', () => {
  it('migrates, reads back, travels in time, verifies, repacks and is rebuilt', async () => {
    const site = await siteOn(server);
    const flags = [...site.proxied, '--segment-size', '1MiB'];
    const writer = await site.start('writer', 'init', flags, { archive: { follower_grace: '0s' } });
    await writer.sh(`${FILL}; head -c 6M /dev/urandom > scrap`);
    const [then, past] = [await instant(), await treeOf(writer)];
    await writer.sh('rm scrap raw/deep/7.txt; echo edited | dd of=raw/big bs=1 seek=999 conv=notrunc status=none');
    const present = await treeOf(writer);
    for (const fault of [500, 503, 'lose-response'] as const) site.proxy.fail(fault, { matching: /^PUT .*blocks/ });
    await writer.ok('sync', writer.mnt);
    await writer.ok('migrate', writer.mnt);
    await writer.remount();
    expect(await statesOf(writer)).toEqual(['released 1']);
    site.proxy.fail('truncate', { count: 2, matching: /^GET .*\/blocks\// });
    expect(await treeOf(writer)).toBe(present);
    expect(await treeOf(writer, `.at/${then}`)).toBe(past);
    expect(site.proxy.pending).toBe(0);

    const Key = [...(await site.objects('blocks/')).keys()][0];
    await server.client.send(new DeleteObjectCommand({ Bucket: site.bucket, Key }));
    expect(await writer.json('verify', writer.mnt)).toMatchObject({ bad_copies: 1, repaired_segments: 1, lost: [] });

    const before = (await writer.status()).library.used_bytes;
    await writer.ok('prune', writer.mnt, '--before', await instant());
    await writer.ok('repack', writer.mnt);
    expect((await writer.status()).library.used_bytes).toBeLessThan(before - 4 * 2 ** 20);
    expect(await writer.json('verify', writer.mnt)).toMatchObject({ bad_copies: 0 });
    await writer.check();

    rmSync(writer.store, { recursive: true });
    const heir = await site.start('heir', 'rebuild', site.direct);
    expect(await treeOf(heir)).toBe(present);
    await heir.sh('echo more > more; varve migrate .; test "$(cat more)" = more');
    await heir.check();
  });

  it('is left alone by a backup of the store, which then catches up', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', [...site.direct, ...SMALL_SEGMENTS], {
      archive: { follower_grace: '0s' },
    });
    await writer.sh(`${FILL}; varve migrate .`);
    await writer.unmount();
    const backup = site.machine('backup');
    await copyTree(writer.store, backup.store);
    await Promise.all([writer.mount(), backup.mount()]);
    await backup.sh('echo own > own; rm raw/big');
    await writer.sh('head -c 1M /dev/urandom > newer; varve migrate .');
    const [tree, objects] = [await treeOf(writer), await site.objects()];
    await tidy(backup);
    expect((await backup.status()).attention.join()).toContain('varve catch-up');
    expect(await site.objects()).toEqual(objects);

    await Promise.all([writer.unmount(), backup.unmount()]);
    const { kept_in: keptIn } = await backup.json('catch-up', backup.store);
    await backup.mount();
    expect(await backup.sh(`varve migrate . > /dev/null; cat ${keptIn}/own; rm -r ${keptIn}`)).toBe('own\n');
    expect(await treeOf(backup)).toBe(tree);

    await backup.unmount();
    expect(await writer.json('take-over', writer.store)).toMatchObject({ behind: true, lost: [] });
    expect(await treeOf(await site.start('heir', 'rebuild', site.direct))).toBe(tree);
  });
});
