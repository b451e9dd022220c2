// S3 as it is in the field: locks, versions, slow lines, proxies, and clocks, regions and credentials that are off.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as s3 from '@aws-sdk/client-s3';
import { afterEach, describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import { systemClock, type Clock } from '../../base/clock.js';
import { blockKey } from '../../devices/objects/keys.js';
import { S3Library, type S3Options } from '../../devices/s3/library.js';
import { FaultProxy } from '../support/fault-proxy.js';
import { appendText, blankLabels, textsOn } from '../support/library-contract.js';
import { instant, scratch, until } from '../support/mount.js';
import { connect, CREDENTIALS, type S3Server } from '../support/s3-servers.js';
import { realServers, siteOn } from '../support/s3-site.js';
import { behindPrivateCa, slowUplink, tunnellingProxy } from '../support/slow-and-secure.js';

const servers = realServers();
const [[, main]] = servers;
const word = (count: number) => ({ store: 's', count, token: `token ${count}`, epoch: 1, through: 0, labels: [] });

afterEach(() => void vi.unstubAllEnvs().useRealTimers());

async function bucketOn(server: S3Server, kind: 'plain' | 'versioned' | 'lockable' = 'plain') {
  const { client } = server;
  const Bucket = await server.makeBucket(kind === 'lockable' ? { ObjectLockEnabledForBucket: true } : undefined);
  if (kind === 'versioned') {
    await client.send(new s3.PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }));
  }
  const proxy = await FaultProxy.start(server.endpoint);
  onTestFinished(() => proxy.stop());
  return {
    Bucket,
    proxy,
    async open(options: Partial<S3Options> = {}, clock = systemClock) {
      const defaults = { url: `s3://${Bucket}`, endpoint: proxy.endpoint, pool: 'main' };
      const library = await S3Library.open({ ...defaults, patience: { attempts: 3, backOffMs: 2 }, ...options }, clock);
      onTestFinished(() => library.close());
      const [label, other] = blankLabels(library);
      const roundTrip = async (text = 'text') => {
        await appendText(library, label, text);
        return (await textsOn(library, label)).at(-1) === text;
      };
      return { library, label, other, roundTrip };
    },
    /** The key of each version and marker. */
    async versions(Prefix = '') {
      const { Versions = [], DeleteMarkers = [] } = await client.send(
        new s3.ListObjectVersionsCommand({ Bucket, Prefix }),
      );
      return [...Versions, ...DeleteMarkers].map(({ Key }) => Key!).sort();
    },
  };
}

// In a bucket with versions, Ceph 16 ignores If-None-Match, so those tests turn the warning off.
describe.each(servers)('%s', (_, server) => {
  const { client } = server;

  it('frees the versions of what is erased or replaced, and of no live block', async () => {
    const { open, versions, Bucket } = await bucketOn(server, 'versioned');
    const { library, label, other } = await open({ soleWriter: true });
    await library.claim(1, 'me', 's');
    for (const count of [1, 2, 3]) {
      await library.say(word(count), () => true);
      for (const each of [label, other]) await appendText(library, each, 'x');
    }
    for (const each of [label, other])
      await client.send(new s3.DeleteObjectCommand({ Bucket, Key: blockKey(each, 1) }));
    await library.erase(0, label);
    expect(await versions('blocks/')).toEqual([0, 1, 1, 2].map((position) => blockKey(other, position)));
    expect([await versions('ends/'), await versions('claims/word')].map(({ length }) => length)).toEqual([1, 1]);
    expect(library.problems()).toEqual([]);
  });

  it('says why space stays if versions may not be deleted, and sweeps up old marks once they may', async () => {
    const { open, versions, proxy } = await bucketOn(server, 'versioned');
    const { library, label, roundTrip } = await open();
    proxy.fail(403, { count: Infinity, matching: /^DELETE .*versionId/ });
    await roundTrip();
    await roundTrip();
    await library.erase(0, label);
    expect(library.problems()).toEqual([expect.stringMatching(/2 erased objects.*s3:DeleteObjectVersion/)]);
    expect(await versions('ends/')).toHaveLength(4);
    proxy.bringBack();
    await library.say(word(1), () => true);
    await until(async () => (await versions('ends/')).length === 0);
  });

  it('sees a legal hold on any block of a cartridge, and its end', async () => {
    const { open, versions, Bucket } = await bucketOn(server, 'lockable');
    const { library, label, roundTrip } = await open();
    await roundTrip();
    await roundTrip();
    const hold = (Status: 'ON' | 'OFF') =>
      client.send(new s3.PutObjectLegalHoldCommand({ Bucket, Key: blockKey(label, 0), LegalHold: { Status } }));
    await hold('ON');
    expect(await library.retention(label)).toMatchObject({ kind: 'locked', leftMs: Infinity });
    await hold('OFF');
    expect(await library.retention(label)).toBeUndefined();
    await library.erase(0, label);
    expect(await versions()).toEqual([]);
  });

  it('holds a store under Object Lock, where a repack is no failure and `status` says what stays', async () => {
    const { Bucket } = await bucketOn(server, 'lockable');
    const Rule = { DefaultRetention: { Mode: 'COMPLIANCE', Days: 30 } } as const;
    const ObjectLockConfiguration = { ObjectLockEnabled: 'Enabled', Rule } as const;
    await client.send(new s3.PutObjectLockConfigurationCommand({ Bucket, ObjectLockConfiguration }));
    const site = await siteOn(server, Bucket);
    const writer = await site.start('writer', 'init', site.direct, {
      archive: { follower_grace: '0s' },
      pools: { main: { library: site.url, endpoint: server.endpoint, sole_writer: true } },
    });
    await writer.sh('echo kept > kept; head -c 2M /dev/urandom > scrap');
    await writer.client.call('sync', {});
    expect((await writer.status()).attention).toEqual([]);
    const blocks = [...(await site.objects('blocks/')).keys()];
    await writer.sh('rm scrap');
    await writer.client.call('prune', { before: await instant() });
    expect(await writer.ok('repack', writer.mnt)).toContain(
      'is not erased yet. Object Lock keeps some objects for another 30d.',
    );
    expect((await writer.status()).attention).toEqual([expect.stringMatching(/^Pool main cannot free 2.*Object Lock/)]);
    expect([...(await site.objects('blocks/')).keys()]).toEqual(expect.arrayContaining(blocks));
    expect((await writer.client.call('drill', { sampleBytes: 100 })).result).toMatchObject({ ok: true, files: 1 });
  });

  it('finishes an upload on a line so slow that socket buffers hide its progress', async () => {
    const line = await slowUplink(server.endpoint, 2 ** 20);
    const { open } = await bucketOn(server);
    const { library, label } = await open({ endpoint: line.endpoint, patience: { stallMs: 400, backOffMs: 2 } });
    await appendText(library, label, 'x'.repeat(3 * 2 ** 20));
    expect(line.bytes, 'it was sent once').toBeLessThan(3.1 * 2 ** 20);
  });

  it.each([-3, 3])("signs by the server's clock if this one is off by %i hours", async (hours) => {
    const { roundTrip } = await (await bucketOn(server)).open();
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + hours * 3_600_000, shouldAdvanceTime: true });
    expect(await roundTrip()).toBe(true);
  });

  it('works with the wrong region', async () => {
    expect(await (await (await bucketOn(server)).open({ region: 'eu-north-1' })).roundTrip()).toBe(true);
  });

  it('is seen to honour If-None-Match', async () => {
    const { library } = await (await bucketOn(server)).open();
    await library.claim(1, 'me', 's');
    await library.say(word(1), () => true);
    expect(library.problems()).toEqual([]);
  });

  it('is reached through a proxy and a private CA', async () => {
    const [{ endpoint, ca }, { host, tunnels }] = [await behindPrivateCa(server.endpoint), await tunnellingProxy()];
    const { open } = await bucketOn(server);
    const roundTrip = async (options = {}) => (await open({ endpoint, ...options })).roundTrip('x'.repeat(3e6));
    await expect(roundTrip()).rejects.toThrow(/unknown authority.*AWS_CA_BUNDLE/);
    await expect(roundTrip({ caFile: `${ca}.not` })).rejects.toThrow('ca.pem.not: it does not exist');
    expect(await roundTrip({ caFile: ca })).toBe(true);
    vi.stubEnv('AWS_CA_BUNDLE', ca).stubEnv('HTTPS_PROXY', `me:wrong@${host}`);
    await expect(roundTrip()).rejects.toThrow('wants a user and a password');
    vi.stubEnv('HTTPS_PROXY', `http://me:hush@${host}`).stubEnv('NO_PROXY', 'example.org,127.0.0.1');
    expect([await roundTrip(), tunnels]).toEqual([true, []]);
    vi.stubEnv('NO_PROXY', 'example.org');
    expect([await roundTrip(), tunnels[0]]).toEqual([true, new URL(endpoint).host]);
  });
});

it('honours NODE_EXTRA_CA_CERTS, also beside another bundle', async () => {
  const [{ endpoint, ca }, other] = [await behindPrivateCa(main.endpoint), await behindPrivateCa(main.endpoint)];
  const site = await siteOn(main);
  for (const [name, more] of Object.entries<Record<string, string>>({
    alone: {},
    beside: { AWS_CA_BUNDLE: other.ca },
  })) {
    const machine = site.machine(name, { NODE_EXTRA_CA_CERTS: ca, ...more });
    const made = await machine.attempt('init', machine.store, '--library', site.url + name, '--s3-endpoint', endpoint);
    expect(made).toMatchObject({ code: 0 });
  }
});

it.each(['uploadLimit', 'downloadLimit'])('keeps to %s, which all transfers share', async (limit) => {
  // Its time passes only in the pauses that are asked of it, and those are skipped. Time-outs are longer, and real.
  let nowUs = 1e6;
  const after: Clock['after'] = (ms, action) => {
    const dueUs = nowUs + ms * 1000;
    return ms >= 20_000
      ? systemClock.after(ms, action)
      : systemClock.after(0, () => ((nowUs = Math.max(nowUs, dueUs)), action()));
  };
  const clock = { ...systemClock, monotonicUs: () => nowUs, after };
  const { library, label, other } = await (await bucketOn(main)).open({ [limit]: 100_000 }, clock);
  await Promise.all([label, other].map((each) => appendText(library, each, 'x'.repeat(500_000))));
  await Promise.all([label, other].map((each) => textsOn(library, each)));
  expect(nowUs / 1e6 - 1).toBeGreaterThan(8);
  expect(nowUs / 1e6 - 1).toBeLessThan(10.5);
});

it('goes on writing where nothing may be deleted', async () => {
  const { open, proxy } = await bucketOn(main);
  const { library, label, roundTrip } = await open();
  proxy.fail(403, { count: Infinity, matching: /^DELETE / });
  for (const count of [1, 2, 3]) expect(await library.say(word(count), () => true).then(() => roundTrip())).toBe(true);
  await expect(library.erase(0, label)).rejects.toMatchObject({ fault: 'retained' });
  const next = (await open()).library;
  await next.refresh();
  expect([await next.lastWord(), await textsOn(next, label)]).toEqual([word(3), ['text', 'text', 'text']]);
});

it('takes new credentials from their file when the old ones have expired', async () => {
  const file = join(scratch(), 'credentials');
  const save = (id: string) =>
    writeFileSync(
      file,
      `[default]\naws_access_key_id = ${id}\naws_secret_access_key = ${CREDENTIALS.secretAccessKey}\n`,
    );
  vi.stubEnv('AWS_ACCESS_KEY_ID', undefined).stubEnv('AWS_SHARED_CREDENTIALS_FILE', file);
  save('expired-key');
  const { open, proxy } = await bucketOn(main);
  const { roundTrip } = await open();
  proxy.fail({ status: 400, code: 'ExpiredToken' }, { count: 2 });
  await expect(roundTrip()).rejects.toThrow('have expired (ExpiredToken)');
  save(CREDENTIALS.accessKeyId);
  expect([await roundTrip(), proxy.pending]).toEqual([true, 0]);
});

it.each([
  [503, 'SlowDown', 5, 'is throttling requests'],
  [429, 'TooManyRequests', 5, 'is throttling requests'],
  [403, 'RequestTimeTooSkewed', 2, "this machine's clock differs"],
  [301, 'PermanentRedirect', 0, 'is in another region'],
])('rides out %i %s %i times, and then names it', async (status, code, count, message) => {
  const { open, proxy } = await bucketOn(main);
  const { library } = await open();
  proxy.fail({ status, code }, { count });
  await library.refresh();
  proxy.fail({ status, code }, { count: count + 1 });
  await expect(library.refresh()).rejects.toThrow(message);
});

it.each(['ignores', 'rejects'])('overwrites nothing on a server that %s If-None-Match, and says so', async (how) => {
  const { open, proxy } = await bucketOn(connect(inject('moto')));
  proxy.dropsHeader = 'if-none-match';
  if (how === 'rejects') proxy.fail({ status: 501, code: 'NotImplemented' }, { matching: /^PUT / });
  const { library, label, roundTrip } = await open();
  await library.claim(1, 'me', 's');
  await library.say(word(1), () => true);
  expect(library.problems()).toEqual([expect.stringContaining(`${how} If-None-Match`)]);
  await roundTrip('one');
  const rival = (await open({ soleWriter: true })).library;
  await rival.claim(1, 'me', 's');
  await rival.refresh();
  await roundTrip('two');
  await rival.say(word(2), () => true);
  await appendText(rival, label, 'three');
  expect([await textsOn(rival, label), rival.problems()]).toEqual([['one', 'two', 'three'], []]);
});
