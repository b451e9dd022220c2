import { join } from 'node:path';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, it } from 'vitest';
import { configure, mainServer, siteOn, treeOf, FILL, statesOf } from '../support/s3-site.js';

const server = mainServer();

describe('a store with a mirror in S3', () => {
  it('keeps one copy on tape and one in S3, either of which is enough', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', ['--segment-size', '1MiB']);
    await writer.sh('echo from before the mirror > early; varve migrate early');
    configure(writer, {
      pools: { cloud: { library: site.url, endpoint: site.proxy.endpoint } },
      archive: { mirrors: ['cloud'] },
    });
    await writer.remount();
    await writer.sh(`${FILL}; varve migrate .`);
    expect(await statesOf(writer)).toEqual(['released 2']);

    await writer.sh('head -c 1M /dev/urandom > late');
    site.proxy.fail(403, { count: Infinity });
    const written = async () => {
      expect(await writer.attempt('archive', writer.mnt)).toMatchObject({ code: 1 });
      return (await writer.status()).library.bytes_written;
    };
    expect(await written(), 'a retry wastes no tape').toBe(await written());
    const tree = await treeOf(writer);
    expect((await writer.status()).library.loads).toBeGreaterThan(0);
    site.proxy.bringBack();
    await writer.ok('migrate', writer.mnt);
    const follower = await site.follower('follower');
    expect(await treeOf(follower)).toBe(tree);
    expect((await writer.status()).protection).toMatchObject({ survives_disk_loss: true, survives_library_loss: true });
    expect((await follower.status()).protection).toMatchObject({
      survives_disk_loss: true,
      survives_library_loss: false,
    });
    const objects = await site.objects();
    expect(await writer.json('drill', writer.mnt, '--pool', 'cloud')).toMatchObject({ ok: true, files: 44 });
    expect(await follower.json('drill', follower.mnt)).toMatchObject({ ok: true, files: 44 });
    expect(await site.objects(), 'a drill writes nothing').toEqual(objects);

    const [Key] = (await site.objects('blocks/')).keys();
    await server.client.send(new DeleteObjectCommand({ Bucket: site.bucket, Key }));
    expect(await writer.json('verify', writer.mnt)).toMatchObject({ bad_copies: 1, repaired_segments: 1, lost: [] });
    await writer.check();

    const fromTape = await site.start('from-tape', 'rebuild', ['--library', join(writer.store, 'library')]);
    expect(await treeOf(fromTape)).toBe(tree);
    const fromS3 = await site.start('from-s3', 'rebuild', site.direct);
    expect(await treeOf(fromS3)).toBe(tree);
    await fromS3.sh('echo more > more; varve migrate more');
    await Promise.all([fromTape.unmount(), fromS3.unmount()]);
    const fromBoth = await site.start('both', 'rebuild', ['--library', join(writer.store, 'library'), ...site.direct]);
    expect(await fromBoth.sh('cat more early')).toBe('more\nfrom before the mirror\n');
  });
});
