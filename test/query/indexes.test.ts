import fc from 'fast-check';
import { expect, test } from 'vitest';
import { prune } from '../../fs/pruning/prune.js';
import { createIndex, dropIndex, reportIndexes } from '../../fs/query/indexing.js';
import { KEY_TABLES } from '../../fs/query/keys/kinds.js';
import { boxCases, randomScenes } from '../support/scenes.js';
import { makeQueryable } from '../support/query.js';

test('box and nearest queries equal a full scan, with keys made before and after the index, now and then', async () => {
  const { fs, write, tag, remove, found } = await makeQueryable();
  const scenes = randomScenes(1200, 7);
  const add = async (some: typeof scenes) => {
    for (const { path, box, cloud } of some) {
      await write(path, '');
      tag(path, 'user.bbox', box.join());
      tag(path, 'user.cloud', String(cloud));
    }
  };
  await add(scenes.slice(0, 600));
  await createIndex(fs, 'user.bbox', 'box');
  await add(scenes.slice(600));
  const thenUs = fs.timeline.now();
  const moved = randomScenes(200, 8);
  await add(moved);
  scenes.slice(1000).forEach(({ path }) => remove(path));
  const present = [...moved, ...scenes.slice(200, 1000)];

  await fc.assert(
    fc.asyncProperty(boxCases, async ({ where, point, limit, expected }) => {
      const request = { limit, nearest: point && { point } };
      expect(await found(where, request)).toEqual(expected(present));
      expect(await found(where, { ...request, atUs: thenUs })).toEqual(expected(scenes));
    }),
    { numRuns: 100 },
  );
  const request = { nearest: { point: [3, 4] as const }, limit: 5 };
  expect(await found('true', { ...request, scan: true })).toEqual(await found('true', request));
  expect(await found('true', { ...request, limit: 5000 })).toHaveLength(present.length);
});

test('boxes cross the 180th meridian, and are compared more finely than the index holds them', async () => {
  const { fs, write, tag, found } = await makeQueryable();
  const boxes = { fiji: '177,-19,-178,-16', london: '[-0.5, 51.3, 0.3, 51.7]', dot: '10.00000001 10' };
  await expect(found('true', { nearest: { point: [0, 0] } })).rejects.toThrow('varve index create');
  await createIndex(fs, 'user.bbox', 'box');
  for (const [path, box] of Object.entries(boxes)) await write(path, '').then(() => tag(path, 'user.bbox', box));
  expect(await found('user.bbox contains (-179, -17)')).toEqual(['fiji']);
  expect(await found('user.bbox within (170, -30, -170, 0)')).toEqual(['fiji']);
  expect(await found('user.bbox intersects (-170, -30, 170, 0)')).toEqual([]);
  expect(await found('user.bbox intersects (0, 0, 10, 10)')).toEqual([]);
  expect(await found('user.bbox intersects (0, 0, 10.00000001, 10)')).toEqual(['dot']);
  await expect(found('user.bbox < 3')).rejects.toThrow('"<" is not for user.bbox, a box');
});

test('a value that does not parse is kept as given, left out and reported until it is mended', async () => {
  const { fs, write, tag, found } = await makeQueryable({ timeZone: 'Asia/Tokyo' });
  await createIndex(fs, 'user.taken', 'time');
  const values = { good: '2024-05-01 09:00', vague: 'yesterday', wrong: 'May Day', terminated: '2024-05-02T00:00Z\0' };
  for (const [path, value] of Object.entries(values)) await write(path, '').then(() => tag(path, 'user.taken', value));
  expect(await found('user.taken = 2024-05-01T00:00Z')).toEqual(['good']);
  expect(await found('user.taken > 1999-01-01')).toEqual(['good', 'terminated']);
  expect(await found("user.taken ~ 'May Day'")).toEqual(['wrong']);
  tag('vague', 'user.taken', '2024-01-01');
  expect(await reportIndexes(fs)).toMatchObject([
    { unparsedFiles: 1, unparsed: [{ path: 'wrong', value: 'May Day', cause: expect.stringContaining('not a time') }] },
  ]);
  await expect(createIndex(fs, 'user.taken', 'box')).rejects.toThrow('is indexed as a time');
  await expect(createIndex(fs, 'user.x', 'numbr')).rejects.toThrow('Did you mean "number"?');
  await expect(createIndex(fs, 'taken', 'time')).rejects.toThrow('not a stored extended attribute');
});

test('an index that was cut short gives right answers and can be finished; pruning and dropping leave no keys', async () => {
  const { fs, write, tag, remove, found } = await makeQueryable();
  const keys = () =>
    [...KEY_TABLES, 'unparsed'].map((table) => fs.tables.catalog.value(`SELECT count(*) FROM ${table}`));
  for (let n = 0; n < 600; n++) {
    await write(`f${n}`, '');
    tag(`f${n}`, 'user.n', n === 7 ? 'seven' : String(n));
    tag(`f${n}`, 'user.at', `${n},0`);
  }
  await expect(createIndex(fs, 'user.n', 'number', AbortSignal.abort())).rejects.toThrow('aborted');
  expect(await reportIndexes(fs)).toMatchObject([{ complete: false }]);
  expect(await found('user.n >= 598')).toEqual(['f598', 'f599']);
  await createIndex(fs, 'user.n', 'number');
  await createIndex(fs, 'user.at', 'box');
  expect(keys()).toEqual([599, 600, 600, 1]);

  tag('f1', 'user.n', '1000');
  tag('f2', 'user.at', null);
  ['f3', 'f7'].forEach(remove);
  await prune(fs, fs.timeline.now());
  expect(keys()).toEqual([598, 597, 597, 0]);
  expect(await found('user.n >= 599')).toEqual(['f1', 'f599']);
  await dropIndex(fs, 'user.n');
  await dropIndex(fs, 'user.at');
  expect(keys()).toEqual([0, 0, 0, 0]);
});
