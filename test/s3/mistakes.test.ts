import { existsSync } from 'node:fs';
import { GetObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, it } from 'vitest';
import { run, until } from '../support/mount.js';
import { configure, mainServer, siteOn } from '../support/s3-site.js';

const server = mainServer();

describe('a mistake in the set-up', () => {
  it('has its own message, and leaves no store behind', async () => {
    const site = await siteOn(server);
    const first = site.machine('first');
    await first.ok('init', first.store, ...site.direct);
    const at = (url: string) => [url, '--s3-endpoint', server.endpoint];
    const wrongSecret = { AWS_SECRET_ACCESS_KEY: 'mistyped-secret' };
    const cases = [
      ['init', '--library', site.url, wrongSecret, 'rejected the credentials'],
      ['rebuild', '--library', site.url, wrongSecret, 'rejected the credentials'],
      ['init', '--library', 's3://no-such-bucket/x', {}, 'The bucket no-such-bucket does not exist'],
      ['init', '--library', site.url, {}, 'holds another store'],
      ['init', '--follow', `${site.url}-empty`, {}, 'holds nothing of any store'],
    ] as const;
    for (const [verb, flag, url, env, message] of cases) {
      const second = site.machine('second', env);
      const { code, stderr } = await second.attempt(verb, second.store, flag, ...at(url));
      expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
      expect(stderr).not.toMatch(/-secret|\n\s+at /);
      expect(existsSync(second.store)).toBe(false);
    }
  });

  it("never takes over another store's prefix through varve.toml", async () => {
    const site = await siteOn(server);
    const [owner, stranger] = [site.machine('owner'), site.machine('stranger')];
    await owner.ok('init', owner.store, ...site.direct);
    const objects = await site.objects();
    await stranger.ok('init', stranger.store);
    configure(stranger, { pools: { cloud: { library: site.url, endpoint: server.endpoint } } });
    await stranger.mount();
    await until(async () => (await stranger.status()).attention.join().includes('holds another store'));
    await stranger.sh('echo text > file');
    const { code, stderr } = await stranger.attempt('archive', stranger.mnt, '--pool', 'cloud');
    expect([code, stderr]).toEqual([1, expect.stringContaining('holds another store')]);
    await stranger.ok('archive', stranger.mnt);
    expect(await site.objects()).toEqual(objects);
  });

  it('leaves credentials, right or wrong, out of the store, its log and the archive', async () => {
    const site = await siteOn(server);
    const tables = { log: { level: 'debug' }, archive: { compression: false } };
    const writer = await site.start('writer', 'init', site.direct, tables);
    await writer.sh('echo text > file; varve sync .; varve migrate .');
    await writer.unmount();
    const mistyped = site.machine('writer', { AWS_SECRET_ACCESS_KEY: 'mistyped-secret' });
    await mistyped.mount();
    expect((await mistyped.script('cat file').done).stderr).toContain('Input/output error');
    const status = await mistyped.ok('status', mistyped.mnt);
    expect(status).toContain('rejected the credentials');
    await mistyped.unmount();
    expect(mistyped.log()).toContain('rejected the credentials');

    const secrets = `${server.env.AWS_ACCESS_KEY_ID}|${server.env.AWS_SECRET_ACCESS_KEY}|mistyped-secret`;
    expect(await run('grep', ['-rlE', secrets, writer.store])).toMatchObject({ code: 1, stdout: '' });
    let stored = status;
    for (const Key of (await site.objects()).keys()) {
      const { Body } = await server.client.send(new GetObjectCommand({ Bucket: site.bucket, Key }));
      stored += await Body!.transformToString('latin1');
    }
    expect(stored).toContain(server.endpoint);
    expect(stored).not.toMatch(new RegExp(secrets));
  });
});
