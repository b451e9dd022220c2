// Every bucket under test/fixtures/s3/ was written by some release, and must open whole in this one.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { expect, test } from 'vitest';
import { CURRENT, fill, FIXTURES, observe } from '../support/fixtures.js';
import { run, scratch, succeed, until } from '../support/mount.js';
import { mainServer, siteOn } from '../support/s3-site.js';

const BUCKETS = join(FIXTURES, 's3');

const server = mainServer();

const expectationOf = (path: string) => path.replace('.tar.gz', '.json');

async function writeFixture(path: string) {
  const site = await siteOn(server);
  const writer = await site.start('writer', 'init', [...site.direct, '--retention', 'forever', '--time-zone', 'UTC']);
  const archived = await observe(writer, await fill(writer));
  await writer.unmount();
  const objects = scratch();
  for (const Key of (await site.objects()).keys()) {
    const { Body } = await server.client.send(new GetObjectCommand({ Bucket: site.bucket, Key }));
    mkdirSync(dirname(join(objects, Key)), { recursive: true });
    writeFileSync(join(objects, Key), await Body!.transformToByteArray());
  }
  await succeed(run('tar', ['-czf', path, '-C', objects, '.']));
  writeFileSync(expectationOf(path), `${JSON.stringify(archived, undefined, 2)}\n`);
}

// With VARVE_ADD_FIXTURES=1 it writes the one that is missing.
test('the present formats have their bucket', async () => {
  const path = join(BUCKETS, `${CURRENT}.tar.gz`);
  if (process.env.VARVE_ADD_FIXTURES && !existsSync(path)) await writeFixture(path);
  expect(existsSync(path)).toBe(true);
});

test.each(readdirSync(BUCKETS).filter((name) => name.endsWith('.tar.gz')))(
  '%s is whole to a follower, and to a writer that takes over',
  async (name) => {
    const archived = JSON.parse(readFileSync(expectationOf(join(BUCKETS, name)), 'utf8'));
    const views = Object.keys(archived.trees);
    const [site, objects] = [await siteOn(server), scratch()];
    await succeed(run('tar', ['-xzf', join(BUCKETS, name), '-C', objects]));
    for (const entry of readdirSync(objects, { recursive: true, withFileTypes: true })) {
      if (!entry.isFile()) continue;
      const path = join(entry.parentPath, entry.name);
      const object = { Bucket: site.bucket, Key: relative(objects, path), Body: readFileSync(path) };
      await server.client.send(new PutObjectCommand(object));
    }

    const follower = await site.follower('follower');
    await until(() => existsSync(follower.path('moved')));
    expect(await observe(follower, views)).toEqual(archived);

    const heir = await site.start('heir', 'rebuild', site.direct);
    expect(await observe(heir, views)).toEqual(archived);
    await heir.sh('echo new > new; setfattr -n user.bbox -v 5,5,6,6 new; varve migrate .; varve verify .');
    await until(async () => (await follower.sh('ls .queries/tagged')) === 'moved\nnew\n');
    await heir.check();
  },
);
