// Whether history slows reads, and what an index saves.
import { randomBytes } from 'node:crypto';
import { closeSync, constants, mkdirSync, openSync, readdirSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { randomScenes } from '../support/scenes.js';
import { setAttribute } from '../support/xattr.js';
import { cleanUp, mountVarve } from './contenders.js';
import { seconds, seeded } from './machine.js';
import type { Bench } from './main.js';

const REPEATS = 1000;

async function microseconds(action: () => unknown) {
  return (1e6 / REPEATS) * (await seconds(() => Array.from({ length: REPEATS }, action)));
}

/** Each read bypasses the page cache. */
async function versions({ results, rounds }: Bench) {
  const { mnt } = mountVarve();
  for (let version = 0; version < 10_000; version++) writeFileSync(join(mnt, 'many'), randomBytes(4096));
  writeFileSync(join(mnt, 'one'), randomBytes(4096));
  const [many, one] = ['many', 'one'].map((name) =>
    readdirSync(join(mnt, '.versions', name)).map((time) => join(mnt, '.versions', name, time)),
  );
  if (many.length !== 10_000) throw new Error(`There are ${many.length} versions.`);
  const buffer = Buffer.alloc(4096);
  const read = (path: string) => {
    const fd = openSync(path, constants.O_RDONLY | constants.O_DIRECT);
    readSync(fd, buffer, 0, buffer.length, 0);
    closeSync(fd);
  };
  for (let round = 0; round < 3 * rounds; round++) {
    for (const [who, path] of Object.entries({
      'the only one': one[0],
      'oldest of 10,000': many[0],
      'newest of 10,000': many.at(-1)!,
    })) {
      results.add('read a version', 'µs', who, await microseconds(() => read(path)));
    }
  }
  for (const who of ['oldest of 10,000', 'newest of 10,000'])
    results.require('read a version', who, 0.5, 'the only one');
}

async function deletions({ results, rounds }: Bench) {
  const { mnt } = mountVarve();
  const directories = { 'none deleted': join(mnt, 'fresh'), '100,000 deleted': join(mnt, 'worn') };
  for (const directory of Object.values(directories)) {
    mkdirSync(directory);
    for (let index = 0; index < 100; index++) writeFileSync(join(directory, `f${index * 1000}-kept`), '');
  }
  for (let index = 0; index < 100_000; index++) {
    writeFileSync(join(mnt, 'worn', `f${index}`), '');
    unlinkSync(join(mnt, 'worn', `f${index}`));
  }
  for (let round = 0; round < 3 * rounds; round++) {
    for (const [who, path] of Object.entries(directories))
      results.add('list 100 entries', 'µs', who, await microseconds(() => readdirSync(path)));
  }
  results.require('list 100 entries', '100,000 deleted', 0.9, 'none deleted');
}

async function boxes({ results, rounds }: Bench) {
  const { mnt, client } = mountVarve();
  await client.call('indexCreate', { attribute: 'user.bbox', type: 'box' });
  for (const [index, { path, box }] of randomScenes(100_000, 1).entries()) {
    if (index % 500 === 0) mkdirSync(dirname(join(mnt, path)), { recursive: true });
    writeFileSync(join(mnt, path), '');
    setAttribute(join(mnt, path), 'user.bbox', box.join());
  }
  for (let round = 0; round < 3 * rounds; round++) {
    for (const [who, scan] of Object.entries({ index: false, scan: true })) {
      const took = await seconds(() =>
        client.call('find', { path: '', where: 'user.bbox intersects (10, 40, 12, 42)', scan }),
      );
      results.add('a selective box among 100,000', 'ms', who, 1000 * took);
    }
  }
  results.require('a selective box among 100,000', 'index', 20, 'scan');
}

async function vectors({ results, rounds }: Bench) {
  const { mnt, client } = mountVarve();
  const random = seeded(1);
  const near = (centre: number[], reach: number) => centre.map((number) => number + reach * (random() - 0.5));
  const centres = Array.from({ length: 100 }, () => near(Array(256).fill(0), 2));
  const vector = () =>
    near(centres[Math.floor(random() * centres.length)], 0.5)
      .map((number) => number.toFixed(4))
      .join();
  await client.call('indexCreate', { attribute: 'user.vector', type: 'vector' });
  for (let index = 0; index < 100_000; index++) {
    writeFileSync(join(mnt, `f${index}`), '');
    setAttribute(join(mnt, `f${index}`), 'user.vector', vector());
  }
  const row = 'the 20 nearest among 100,000 vectors';
  for (let round = 0; round < rounds; round++) {
    const query = { path: '', where: 'true', similar: { to: { numbers: vector() } }, limit: 20 };
    for (const [who, scan] of Object.entries({ index: false, scan: true })) {
      results.add(row, 'ms', who, 1000 * (await seconds(() => client.call('find', { ...query, scan }))));
    }
  }
  results.require(row, 'index', 10, 'scan');
}

export async function history(bench: Bench) {
  for (const part of [versions, deletions, boxes, vectors]) {
    await part(bench);
    await cleanUp();
  }
}
