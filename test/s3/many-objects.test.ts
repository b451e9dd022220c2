import { existsSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { instant } from '../support/mount.js';
import { mainServer, siteOn, treeOf, SMALL_SEGMENTS } from '../support/s3-site.js';

const server = mainServer();

describe('a large archive in S3', () => {
  it('holds more than 1,000 objects', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', [...site.direct, ...SMALL_SEGMENTS]);
    await writer.sh('head -c 49M /dev/urandom | split -b 7M - part-');
    const [then, past] = [await instant(), await treeOf(writer)];
    await writer.sh('rm part-ac; varve sync .; varve migrate .');
    expect((await site.objects('blocks/')).size).toBeGreaterThan(1000);
    await writer.remount();
    expect(await treeOf(writer, `.at/${then}`)).toBe(past);
    await writer.unmount();
    const heir = await site.start('heir', 'rebuild', site.direct);
    expect(await treeOf(heir, `.at/${then}`)).toBe(past);
    expect(existsSync(heir.path('part-ac'))).toBe(false);
  });
});
