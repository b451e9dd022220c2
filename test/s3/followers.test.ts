import { randomBytes } from 'node:crypto';
import { existsSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { instant, until } from '../support/mount.js';
import { configure, type Machine, mainServer, siteOn, treeOf } from '../support/s3-site.js';

const server = mainServer();

const sync = (writer: Machine) => writer.client.call('sync', { wait: true });

async function caughtUp(follower: Machine, writer: Machine) {
  const { archived_through: goal } = await writer.status();
  await until(async () => (await follower.status()).archived_through! >= goal!);
}

describe('followers', () => {
  it('show only trees that the writer had, keep up, and travel in time', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', [...site.direct, '--segment-size', '256KiB']);
    await writer.sh('mkdir round-0; echo 0 > counter; head -c 300K /dev/urandom > round-0/data; varve sync .');
    const followers = await Promise.all([site.follower('one'), site.follower('two')]);

    let writing = true;
    const watching = followers.map(async (follower) => {
      const seen = new Map<string, string>();
      while (writing) {
        const { archived_through: at, lag_seconds: lag, attention } = await follower.status();
        expect(attention).toEqual([]);
        expect(lag).toBeLessThan(20);
        seen.set(at!, await treeOf(follower, `.at/${at}`));
      }
      return seen;
    });
    const writes = async () => {
      for (let round = 1; round <= 6; round++) {
        await writer.sh(`mv round-${round - 1} round-${round}; head -c 100K /dev/urandom >> round-${round}/data
          echo ${round} > counter; echo ${round} > round-${round}/note-${round}; rm -f round-${round}/note-${round - 2}`);
        // Archiving one file sends the records of the others ahead of their data.
        await writer.client.call('move', { action: 'archive', paths: ['counter'], wait: true });
        await sync(writer);
        const tree = await treeOf(writer);
        for (const follower of followers) {
          await caughtUp(follower, writer);
          await until(async () => (await treeOf(follower).catch(() => '')) === tree);
        }
      }
    };
    const [, ...sightings] = await Promise.all([writes().finally(() => (writing = false)), ...watching]);
    for (const seen of sightings) {
      expect(seen.size).toBeGreaterThan(3);
      for (const [at, tree] of seen) expect(tree, at).toBe(await treeOf(writer, `.at/${at}`));
    }

    const [one] = followers;
    await writer.sh('echo unarchived > waiting; echo 7 > counter; varve archive counter');
    await caughtUp(one, writer);
    expect(await one.sh('cat counter; test ! -s waiting')).toBe('6\n');
    expect(() => writeFileSync(one.path('new'), '')).toThrow('EROFS');
    await one.kill();
    await sync(writer);
    await one.mount();
    await until(async () => (await readFile(one.path('waiting'), 'utf8').catch(() => '')) === 'unarchived\n');
    await one.check();
  });

  it('see writes and deletions unasked when the writer has a migrator, and need its key', async () => {
    const site = await siteOn(server);
    const key = ['--key-file', join(site.home, 'key')];
    writeFileSync(key[1]!, randomBytes(32));
    const writer = await site.start('writer', 'init', [...site.direct, ...key], { archive: { max_unarchived: '1s' } });
    await sync(writer);
    await expect(site.follower('keyless')).rejects.toThrow('--key-file');
    const flags = ['--follow', site.url, '--s3-endpoint', server.endpoint, ...key];
    const follower = await site.start('follower', 'init', flags, { follow: { poll: '200ms' } });
    writer.script('cd /; varve migrator "$MNT"');
    await writer.sh('echo text > file');
    await until(async () => (await readFile(follower.path('file'), 'utf8').catch(() => '')) === 'text\n');
    await writer.sh('rm file');
    await until(() => !existsSync(follower.path('file')));
  });

  it('report their lag during an outage, and go on reading through a repack within the grace period', async () => {
    const site = await siteOn(server);
    const writer = await site.start('writer', 'init', [...site.direct, '--segment-size', '1MiB']);
    await writer.sh('for name in a b scrap; do head -c 2M /dev/urandom > $name; done; varve sync .');
    const follower = await site.follower('follower', site.proxy.endpoint, { poll: '200ms', max_lag: '1s' });
    await until(async () => (await follower.status()).attention.length === 0);
    // Objects can still be read, but nothing new is seen.
    site.proxy.fail(403, { count: Infinity, matching: /list-type/ });
    await until(async () => (await follower.status()).attention.join().includes('The archive was last read'));
    expect((await follower.status()).lag_seconds).toBeGreaterThan(1);

    const old = [...(await site.objects('blocks/')).keys()];
    const left = async () => [...(await site.objects('blocks/')).keys()].filter((key) => old.includes(key));
    const labels = [...new Set(old.map((key) => key.split('/').at(-2)!))];
    expect(labels).not.toEqual([]);
    await writer.sh('rm scrap');
    await writer.ok('prune', writer.mnt, '--before', await instant());
    const outcomes: { result: string }[] = await writer.json('repack', writer.mnt, ...labels);
    expect(outcomes.map(({ result }) => result)).toEqual(labels.map(() => 'emptied'));
    expect(await left()).toEqual(old);
    expect(await follower.sh('md5sum a')).toBe(await writer.sh('md5sum a'));

    configure(writer, { archive: { follower_grace: '1s' } });
    await writer.remount();
    await until(async () => (await writer.ok('repack', writer.mnt)) && (await left()).length === 0);
    site.proxy.bringBack();
    await caughtUp(follower, writer);
    await until(async () => (await follower.status()).attention.length === 0 && !existsSync(follower.path('scrap')));
    expect(await treeOf(follower)).toBe(await treeOf(writer));
  });
});

describe('a takeover', () => {
  it('leaves the old writer read-only, and followers go on with the new one', async () => {
    const site = await siteOn(server);
    const old = await site.start('old', 'init', site.proxied);
    await old.sh('echo shared > shared; varve sync .');
    const follower = await site.follower('follower');
    expect(await follower.sh('cat shared')).toBe('shared\n');
    site.proxy.cutOff();
    await old.sh('echo stranded > stranded');

    const heir = await site.start('heir', 'rebuild', site.direct);
    await heir.sh('echo inherited >> shared; echo new > new; varve sync .');
    const objects = await site.objects();
    site.proxy.bringBack();
    const { code, stderr } = await old.attempt('sync', old.mnt);
    expect([code, stderr]).toEqual([1, expect.stringContaining('Another writer has taken over')]);
    expect(() => writeFileSync(old.path('more'), '')).toThrow('EROFS');

    await old.remount();
    await until(async () => (await old.status()).read_only);
    expect((await old.status()).attention[0]).toContain('Another writer has taken over');
    expect((await old.attempt('repack', old.mnt)).code).toBe(1);
    expect(await old.sh('cat shared stranded')).toBe('shared\nstranded\n');
    expect(await site.objects()).toEqual(objects);

    await caughtUp(follower, heir);
    const tree = await treeOf(heir);
    await until(async () => (await treeOf(follower)) === tree);
    expect(await follower.sh('ls; cat shared')).toBe('new\nshared\nshared\ninherited\n');
    await heir.check();
  });
});
