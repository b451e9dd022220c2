import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { DeleteObjectCommand, GetObjectCommand } from '@aws-sdk/client-s3';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { type Ceph, startCeph } from '../support/ceph.js';
import { copyTree, tidy } from '../support/copies.js';
import { instant, run, until } from '../support/mount.js';
import { configure, type Machine, siteOn, treeOf } from '../support/s3-site.js';

const SMALL_SEGMENTS = ['--segment-size', '64KiB'];
const FILL = `mkdir -p raw/deep; head -c 3M /dev/urandom > raw/big; seq 50000 > raw/deep/numbers; ln -s raw/big link
  for i in $(seq 40); do echo "note $i" > raw/deep/$i.txt; done; chmod 640 raw/big`;

let ceph: Ceph;
beforeAll(async () => {
  ceph = await startCeph();
});
afterAll(() => ceph.stop());

async function statesOf(machine: Machine) {
  const rows: { state: string; copies: number }[] = await machine.json('state', machine.mnt);
  return [...new Set(rows.map(({ state, copies }) => `${state} ${copies}`))];
}

describe('a store whose archive is in S3', () => {
  it('migrates, reads back, travels in time, verifies, repacks and is rebuilt', async () => {
    const site = await siteOn(ceph);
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
    await ceph.client.send(new DeleteObjectCommand({ Bucket: site.bucket, Key }));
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
    const site = await siteOn(ceph);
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

  it('holds more than 1,000 objects', async () => {
    const site = await siteOn(ceph);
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

  it('finishes a migration during which the server was cut off', async () => {
    const site = await siteOn(ceph);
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
    const site = await siteOn(ceph);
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

  it('keeps one copy on tape and one in S3, either of which is enough', async () => {
    const site = await siteOn(ceph);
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
    await ceph.client.send(new DeleteObjectCommand({ Bucket: site.bucket, Key }));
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

describe('a mistake in the set-up', () => {
  it('has its own message, and leaves no store behind', async () => {
    const site = await siteOn(ceph);
    const first = site.machine('first');
    await first.ok('init', first.store, ...site.direct);
    const at = (url: string) => [url, '--s3-endpoint', ceph.endpoint];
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
    const site = await siteOn(ceph);
    const [owner, stranger] = [site.machine('owner'), site.machine('stranger')];
    await owner.ok('init', owner.store, ...site.direct);
    const objects = await site.objects();
    await stranger.ok('init', stranger.store);
    configure(stranger, { pools: { cloud: { library: site.url, endpoint: ceph.endpoint } } });
    await stranger.mount();
    await until(async () => (await stranger.status()).attention.join().includes('holds another store'));
    await stranger.sh('echo text > file');
    const { code, stderr } = await stranger.attempt('archive', stranger.mnt, '--pool', 'cloud');
    expect([code, stderr]).toEqual([1, expect.stringContaining('holds another store')]);
    await stranger.ok('archive', stranger.mnt);
    expect(await site.objects()).toEqual(objects);
  });

  it('leaves credentials, right or wrong, out of the store, its log and the archive', async () => {
    const site = await siteOn(ceph);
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

    const secrets = `${ceph.env.AWS_ACCESS_KEY_ID}|${ceph.env.AWS_SECRET_ACCESS_KEY}|mistyped-secret`;
    expect(await run('grep', ['-rlE', secrets, writer.store])).toMatchObject({ code: 1, stdout: '' });
    let stored = status;
    for (const Key of (await site.objects()).keys()) {
      const { Body } = await ceph.client.send(new GetObjectCommand({ Bucket: site.bucket, Key }));
      stored += await Body!.transformToString('latin1');
    }
    expect(stored).toContain(ceph.endpoint);
    expect(stored).not.toMatch(new RegExp(secrets));
  });
});
