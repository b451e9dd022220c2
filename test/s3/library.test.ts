import { DeleteObjectCommand, ListObjectsV2Command, PutObjectCommand } from '@aws-sdk/client-s3';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { blockKey } from '../../devices/objects/keys.js';
import { S3Library, type S3Options } from '../../devices/s3/library.js';
import { FaultProxy } from '../support/fault-proxy.js';
import { appendText, blankLabels, textsOn } from '../support/library-contract.js';
import { CONTRACT_CARTRIDGE_BYTES, describeLibraryContract } from '../support/library-contract.js';
import { realServers } from '../support/s3-site.js';

const servers = realServers();
const [[, server]] = servers;

for (const [name, server] of servers)
  describeLibraryContract(name, async () => {
    const url = `s3://${await server.makeBucket()}/an odd+prefix/é`;
    const options = { url, endpoint: server.endpoint, pool: 'main', cartridgeBytes: CONTRACT_CARTRIDGE_BYTES };
    return () => S3Library.open(options, systemClock);
  });

describe('S3 behind a faulty network', () => {
  const PUT_BLOCK = /^PUT .*\/blocks\//;
  const GET_BLOCK = /^GET .*\/blocks\//;
  let proxy: FaultProxy;
  let Bucket: string;
  let library: S3Library;
  let label: string;

  async function open(options: Partial<S3Options> = {}): Promise<S3Library> {
    const patience = { attempts: 4, backOffMs: 2 };
    const defaults = { url: `s3://${Bucket}`, endpoint: proxy.endpoint, pool: 'main', patience };
    const opened = await S3Library.open({ ...defaults, ...options }, systemClock);
    onTestFinished(() => opened.close());
    return opened;
  }

  async function keys(): Promise<string[]> {
    const { Contents = [] } = await server.client.send(new ListObjectsV2Command({ Bucket }));
    return Contents.map(({ Key }) => Key!);
  }

  beforeEach(async () => {
    proxy = await FaultProxy.start(server.endpoint);
    Bucket = await server.makeBucket();
    library = await open();
    [label] = blankLabels(library);
  });
  afterEach(async () => {
    vi.unstubAllEnvs();
    await proxy.stop();
  });

  it.each([500, 503, 'lose-response', 'corrupt-upload'] as const)('writes a block once despite %s', async (fault) => {
    proxy.fail(fault, { count: 2, matching: PUT_BLOCK });
    const texts = ['x'.repeat(3_000_000), 'two'];
    for (const text of texts) await appendText(library, label, text);
    expect(await textsOn(library, label)).toEqual(texts);
    expect(proxy.pending).toBe(0);
  });

  it.each([500, 503, 'truncate', 'lose-response'] as const)('reads and lists despite %s', async (fault) => {
    await appendText(library, label, 'some text');
    proxy.fail(fault, { count: 2, matching: GET_BLOCK });
    proxy.fail(fault, { count: 2, matching: /list-type/ });
    expect(await textsOn(library, label)).toEqual(['some text']);
    expect(proxy.pending).toBe(0);
  });

  it('gives up on a stalled request and tries again', async () => {
    const impatient = await open({ patience: { backOffMs: 2, stallMs: 200 } });
    [label] = blankLabels(impatient);
    proxy.fail('stall', { matching: PUT_BLOCK });
    proxy.fail('stall-body', { matching: GET_BLOCK });
    await appendText(impatient, label, 'some text');
    expect(await textsOn(impatient, label)).toEqual(['some text']);
    expect(proxy.pending).toBe(0);
  });

  it('bounds its attempts, and never overwrites a block that it gave up on', async () => {
    proxy.fail('lose-response', { count: 100, matching: PUT_BLOCK });
    await expect(appendText(library, label, 'unheard')).rejects.toMatchObject({ fault: 'unreachable' });
    expect(proxy.pending).toBe(96);
    proxy.bringBack();
    await appendText(library, label, 'next');
    expect(await textsOn(library, label)).toEqual(['unheard', 'next']);
  });

  it('opens during an outage, and makes its claim before its first write', async () => {
    expect(proxy.requests).toEqual([]);
    proxy.cutOff();
    await expect(library.refresh()).rejects.toMatchObject({ fault: 'unreachable' });
    await expect(library.claim(3, 'me')).rejects.toMatchObject({ fault: 'unreachable' });
    proxy.bringBack();
    await appendText(library, label, 'one');
    expect(await library.epoch()).toBe(3);
  });

  it.each(['append', 'erase'])('finds out about a takeover in the middle of an %s', async (operation) => {
    const slow = await open({ patience: { attempts: 20, backOffMs: 20 } });
    const successor = await open({ endpoint: server.endpoint });
    await slow.claim(1, 'old');
    [label] = blankLabels(slow);
    await appendText(slow, label, 'one');
    proxy.fail(503, { count: 100, matching: /^(PUT|DELETE) / });
    const work = operation === 'append' ? appendText(slow, label, 'stale') : slow.erase(0, label);
    const outcome = expect(work).rejects.toMatchObject({ fault: 'fenced' });
    await vi.waitUntil(() => proxy.pending < 100, { timeout: 30_000 });
    await successor.claim(2, 'new');
    proxy.bringBack();
    await outcome;
    await appendText(successor, label, 'two');
    expect(await textsOn(successor, label)).toEqual(operation === 'append' ? ['one', 'stale', 'two'] : ['one', 'two']);
  });

  it('gives an epoch to only one of its claimants', async () => {
    const rivals = await Promise.all([open(), open(), open()]);
    const claims = await Promise.allSettled(rivals.map((rival, index) => rival.claim(1, `writer ${index}`)));
    expect(claims.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
  });

  it('refreshes in two requests, keeps blanks ready, and leaves nothing after an erase', async () => {
    const labels = blankLabels(library);
    for (const each of [...labels, ...labels]) await appendText(library, each, 'one');
    expect(blankLabels(library)).toHaveLength(4);
    expect(await keys()).toHaveLength(3 * labels.length);
    const follower = await open();
    proxy.requests.length = 0;
    await follower.refresh();
    expect(proxy.requests).toHaveLength(2);
    expect(follower.cartridges()).toHaveLength(8);
    for (const each of labels) await library.erase(0, each);
    await follower.refresh();
    expect(follower.cartridges()).toHaveLength(4);
    expect(await keys()).toEqual([]);
  });

  it('pages through more than 1,000 blocks, and needs no end mark to find them', async () => {
    await appendText(library, label, 'x');
    await server.client.send(new DeleteObjectCommand({ Bucket, Key: (await keys()).at(-1) }));
    for (let base = 1; base < 1020; base += 20) {
      const put = (_: unknown, index: number) =>
        server.client.send(new PutObjectCommand({ Bucket, Key: blockKey(label, base + index), Body: 'x' }));
      await Promise.all(Array.from({ length: 20 }, put));
    }
    const other = await open();
    await other.refresh();
    expect(other.cartridges()).toContainEqual(expect.objectContaining({ label, usedBytes: 1021 }));
    expect(await other.positions(0, label)).toHaveLength(1021);
  });

  it.each([
    ['AWS_ACCESS_KEY_ID', 'unknown-key', 'rejected the credentials'],
    ['AWS_SECRET_ACCESS_KEY', 'mistyped-secret', 'rejected the credentials'],
    ['AWS_ACCESS_KEY_ID', undefined, 'No credentials'],
  ])('explains %s=%s without retrying or quoting it', async (variable, value, explanation) => {
    vi.stubEnv(variable, value);
    const error: unknown = await (await open()).refresh().catch((error: unknown) => error);
    expect(error).toMatchObject({ fault: 'refused', message: expect.stringContaining(explanation) });
    expect(String(error)).not.toMatch(/-key|-secret/);
    expect(proxy.requests.length).toBeLessThan(2);
  });

  it('explains a missing bucket, a wrong URL and a wrong endpoint', async () => {
    const missing = await open({ url: 's3://no-such-bucket/x' });
    const refusal = { fault: 'refused', message: expect.stringContaining('no-such-bucket does not exist') };
    await expect(missing.refresh()).rejects.toMatchObject(refusal);
    await expect(missing.read(0, label, 0)).rejects.toMatchObject(refusal);
    await expect(open({ url: 's3://' })).rejects.toThrow('s3://bucket/prefix');
    await expect(open({ endpoint: '127.0.0.1:1' })).rejects.toThrow('http://');
  });
});
