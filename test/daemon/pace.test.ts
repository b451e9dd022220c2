// What an idle follower asks of a bucket, counted on a virtual clock.
import { expect, onTestFinished, test } from 'vitest';
import { checkSettings } from '../../daemon/config.js';
import type { Service } from '../../daemon/methods/method.js';
import { mostLagMs } from '../../daemon/pace.js';
import { Upkeep } from '../../daemon/upkeep.js';
import { Catalog } from '../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { rebuild } from '../../fs/recovery/rebuild.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { bucketOn, DAY_MS, HOUR_MS, virtualClock } from '../support/cold-store.js';
import { makeFileSystem, usersOf } from '../support/file-system.js';
import { inside } from '../support/inside.js';
import { scratch } from '../support/mount.js';

async function following(follow: object = {}) {
  const clock = virtualClock();
  const bucket = bucketOn(clock, 'main');
  // The virtual clock would not wait for the threads of zstd.
  const writer = await makeFileSystem({
    clock,
    compress: false,
    devices: [await bucket.open()],
    segmentBytes: 2 ** 14,
  });
  const publish = (name: string) => clock.run(writer.write(name, name).then(() => writer.fs.hsm.archive.sync()));
  await publish('first');
  const catalog = Catalog.create(`${scratch()}/catalog.db`, SCHEMA, { durable: false });
  const own = { catalog, directory: new MemoryDirectory('cache'), devices: [await bucket.open()], replica: true };
  const { fs } = await clock.run(rebuild({ ...writer.fs.options, ...own }));
  const config = checkSettings({ format: 1, pools: { main: { library: 's3://simulated/main' } }, follow }, 'settings');
  const service = { fs, config, notices: new Map() } as Service;
  const upkeep = new Upkeep(service);
  await clock.run(upkeep.start());
  onTestFinished(async () => {
    await clock.run(upkeep.stop().then(() => fs.close()));
    catalog.close();
  });
  const requestsIn = async (ms: number) => {
    const before = bucket.total();
    await clock.advance(ms);
    return bucket.total() - before;
  };
  const isCurrent = () => fs.hsm.archive.throughUs === writer.fs.hsm.archive.throughUs;
  return { clock, bucket, service, upkeep, publish, requestsIn, isCurrent, ...usersOf(inside(fs)) };
}

test('an idle follower makes under 50,000 requests in 31 days, and is never late', async () => {
  const { requestsIn, upkeep, service } = await following();
  const hours: number[] = [];
  while (hours.length < 24) {
    hours.push(await requestsIn(HOUR_MS));
    expect(2000 * upkeep.lagSeconds()!).toBeLessThan(mostLagMs(service));
  }
  // All that it does recurs within an hour, so the dearest one bounds every later one.
  const requests = hours[0] + (31 * 24 - 1) * Math.max(...hours.slice(1));
  expect(requests).toBeGreaterThan(40_000);
  expect(requests).toBeLessThan(50_000);
});

test('it is as thrifty with a writer of version 1, which says no word, and still sees its changes', async () => {
  const { bucket, requestsIn, publish, clock, isCurrent } = await following();
  const unsay = () =>
    bucket.medium.replace(new Map([...bucket.medium.contents()].filter(([key]) => !key.includes('word.'))));
  unsay();
  expect(31 * 4 * (await requestsIn(DAY_MS / 4))).toBeLessThan(50_000);
  await publish('second');
  unsay();
  await clock.advance(66_000);
  expect(isCurrent()).toBe(true);
});

test('a change, or a use of the mount, makes it quick again', async () => {
  const { clock, publish, isCurrent, node } = await following();
  await clock.advance(HOUR_MS / 2);
  await publish('second');
  for (let seconds = 0; !isCurrent(); seconds++) await clock.advance(1000).then(() => expect(seconds).toBeLessThan(62));
  await publish('third');
  await clock.advance(6000);
  expect(isCurrent()).toBe(true);

  await clock.advance(HOUR_MS / 4);
  await publish('fourth');
  node('first');
  await clock.advance(6000);
  expect(isCurrent()).toBe(true);
});

test('a poll that is set is kept to', async () => {
  const { requestsIn, service } = await following({ poll: '2s' });
  expect(await requestsIn(HOUR_MS / 2)).toBeGreaterThan(880);
  expect(mostLagMs(service)).toBe(60_000);
});
