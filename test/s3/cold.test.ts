// Cold pools on moto, through real mounts. They are in one file, as the pace of restores is a setting of the server.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GetObjectCommand, HeadObjectCommand, ListObjectsV2Command, PutObjectCommand } from '@aws-sdk/client-s3';
import { expect, inject, test } from 'vitest';
import { instant, MAIN, PROJECT, run, start, storeAt, succeed, until } from '../support/mount.js';
import { connect } from '../support/s3-servers.js';
import { FILL, type Machine, siteOn, treeOf } from '../support/s3-site.js';
import { strictly } from '../support/shell.js';

const moto = connect(inject('moto'));

const LOOKS = 40;

/** In `manual`, a restore begins, and later ends, when its object has been looked at so many `times`. */
async function restoresEnd(progression: 'immediate' | 'manual', times = 0) {
  const body = JSON.stringify({ model_name: 's3::keyrestore', transition: { progression, times } });
  const request = { method: 'POST', body, headers: { 'content-type': 'application/json' } };
  expect((await fetch(`${moto.endpoint}/moto-api/state-manager/set-transition`, request)).ok).toBe(true);
}

async function coldSite() {
  await restoresEnd('immediate');
  const site = await siteOn(moto);
  const coldKeys = async () => {
    const { Contents = [] } = await moto.client.send(new ListObjectsV2Command({ Bucket: site.bucket }));
    return Contents.filter(({ StorageClass }) => StorageClass === 'DEEP_ARCHIVE').map(({ Key }) => Key!);
  };
  const asked = () => site.proxy.requests.filter((line) => /^POST .*restore/.test(line));
  const warm = new Map<string, { Body: Uint8Array; Metadata?: Record<string, string> }>();
  /** As a lifecycle rule does it. A copy that was restored is gone afterwards. */
  const freeze = async (Key: string) => {
    const at = { Bucket: site.bucket, Key };
    if (!warm.has(Key)) {
      const { Body, Metadata } = await moto.client.send(new GetObjectCommand(at));
      warm.set(Key, { Body: await Body!.transformToByteArray(), Metadata });
    }
    await moto.client.send(new PutObjectCommand({ ...at, ...warm.get(Key), StorageClass: 'DEEP_ARCHIVE' }));
  };
  return { ...site, coldKeys, asked, freeze };
}

const queueOf = ({ client }: Machine) => client.call('queue', {});
const restoresOf = async (machine: Machine) =>
  (await queueOf(machine)).requests.filter(({ kind, running }) => kind === 'restore' && running);

test('a cold pool alone rebuilds a tree with its history, and a recall outlives its caller and its daemon', async () => {
  const site = await coldSite();
  const writer = await site.start('writer', 'init', ['--segment-size', '1MiB'], { archive: { follower_grace: '0s' } });
  await writer.sh(`${FILL}; head -c 3M /dev/urandom > scrap`);
  const [then, past] = [await instant(), await treeOf(writer)];
  await writer.sh('rm raw/deep/7.txt; echo edited | dd of=raw/big bs=1 seek=999 conv=notrunc status=none');
  const present = await treeOf(writer);
  await writer.ok('pool', 'add', writer.mnt, 'deep', ...site.proxied, '--mirror', '--storage-class', 'deep_archive');
  await writer.client.call('move', { action: 'migrate', paths: [''] });
  await writer.remount();
  expect(await treeOf(writer), 'from the warm copy').toBe(present);
  const drilled = await writer.client.call('drill', { pool: 'deep', sampleBytes: 2 ** 30 });
  expect(drilled.result).toMatchObject({ ok: true, files: 42, sampled_bytes: 0 });
  expect(drilled.result!.skipped_cold).not.toEqual([]);
  await writer.unmount();
  rmSync(writer.store, { recursive: true });

  const heir = await site.start('heir', 'rebuild', site.proxied);
  const paths = [heir.mnt, heir.path('.at', then)];
  const objects = (await site.coldKeys()).length;
  const plan = await heir.json('recall', ...paths, '--dry-run');
  expect(plan).toMatchObject({ restores: objects, requests: 5 * objects, restore_seconds: 12 * 3600 });
  expect([objects > 3, plan.restore_bytes > 3 * 2 ** 20, site.asked()]).toEqual([true, true, []]);

  const recall = async () => {
    const caller = start(process.execPath, [MAIN, 'recall', ...paths]);
    await until(async () => caller.output.stderr.includes('up to 12h') && (await restoresOf(heir)).length === objects);
    return caller;
  };
  const saved = () => readdirSync(join(heir.store, 'recalls'));
  const look = async () => {
    for (const Key of await site.coldKeys())
      await moto.client.send(new HeadObjectCommand({ Bucket: site.bucket, Key }));
  };
  await restoresEnd('manual', LOOKS);
  for (let looks = 0; looks < LOOKS; looks++) await look();
  const interrupted = await recall();
  await look();
  await restoresEnd('manual', 1e9);
  interrupted.child.kill('SIGINT');
  expect(await interrupted.done).toMatchObject({ code: 1 });
  await until(async () => (await queueOf(heir)).jobs.length + (await restoresOf(heir)).length + saved().length === 0);

  (await recall()).kill();
  expect(await heir.ok('queue', heir.mnt)).toMatch(/recall[^]*EXPECTED WAIT +USER\n.* up to 12h +\w+/);
  await heir.remount();
  await until(async () => (await restoresOf(heir)).length === objects);
  await heir.kill();
  site.proxy.fail(403, { count: 4 });
  await heir.mount();
  expect((await queueOf(heir)).jobs).toMatchObject([{ action: 'recall' }]);
  await until(async () => (await restoresOf(heir)).length === objects);
  await restoresEnd('immediate');
  await until(async () => (await queueOf(heir)).jobs.length === 0);
  expect([site.asked().length, saved(), (await heir.status()).attention.filter((line) => /recall/.test(line))]).toEqual(
    [objects, [], []],
  );
  site.proxy.cutOff();
  expect([await treeOf(heir), await treeOf(heir, `.at/${then}`)]).toEqual([present, past]);
  site.proxy.bringBack();

  await heir.sh('rm raw/big scrap');
  await heir.client.call('prune', { before: await instant() });
  expect(await heir.ok('repack', heir.mnt)).toMatch(/ kept [^]*minimum billed time, of which 180d is left/);
  expect(await site.coldKeys()).toHaveLength(objects);
  await heir.check();
});

test('objects that turn cold unannounced are restored, and again when their restored copies expire', async () => {
  const site = await coldSite();
  const writer = await site.start('writer', 'init', [...site.proxied, '--segment-size', '256KiB']);
  await writer.sh('head -c 1M /dev/urandom > file');
  const tree = await treeOf(writer);
  for (const round of [1, 2]) {
    await writer.client.call('move', { action: 'migrate', paths: [''] });
    for (const key of (await site.objects('blocks/')).keys()) await site.freeze(key);
    site.proxy.requests.length = 0;
    const { charges } = await writer.client.call('planMove', { action: 'recall', paths: [''] });
    expect(await treeOf(writer), `round ${round}`).toBe(tree);
    expect([site.asked().length, charges!.restores > 3]).toEqual([charges!.restores, true]);
  }
});

test('a wrong class or tier is refused, and adds no pool', async () => {
  const site = await coldSite();
  const writer = await site.start('writer', 'init', []);
  const add = (settings: Record<string, string>) =>
    writer.client.call('poolAdd', {
      name: 'deep',
      library: site.url,
      settings: { endpoint: moto.endpoint, ...settings },
    });
  await expect(add({ storage_class: 'FROZEN' })).rejects.toThrow(/storage_class: It must be one of .*DEEP_ARCHIVE/);
  await expect(add({ storage_class: 'DEEP_ARCHIVE', restore_tier: 'expedited' })).rejects.toThrow('no Expedited');
  await expect(add({ upload_limit: 'slow' })).rejects.toThrow('Write it like "2MiB/s"');
  expect(await writer.client.call('poolList', {})).toHaveLength(1);
});

test('the how-to runs as written', async () => {
  const site = await coldSite();
  const { home, bucket: BUCKET } = site;
  writeFileSync(join(home, 'varve'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
  storeAt(join(home, 'store'), join(home, 'mnt'));
  const blocks = [...readFileSync(join(PROJECT, 'docs/setup/cold-s3.md'), 'utf8').matchAll(/^```sh\n([^]*?)^```/gm)];
  const script = `rmdir mnt\n${blocks.map(([, block]) => block).join('')}varve unmount mnt`;
  const env = { ...moto.env, BUCKET, ENDPOINT: moto.endpoint, PATH: `${home}:${process.env.PATH}` };
  expect(await succeed(run('bash', strictly(script), { cwd: home, env }))).toMatch(
    /Pool deep alone rebuilds[^]*\npaper.txt\n[^]*restores up to 1 object.*up to 2d[^]*\ndraft\nfinal\n/,
  );
});
