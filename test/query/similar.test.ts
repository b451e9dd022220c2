import fc from 'fast-check';
import { expect, test } from 'vitest';
import { prune } from '../../fs/pruning/prune.js';
import { createIndex, dropIndex, reportIndexes } from '../../fs/query/indexing.js';
import { distanceBetween } from '../../fs/query/keys/vector.js';
import { makeQueryable } from '../support/query.js';

const like = (vector: number[] | string, limit = 9) => ({ similar: { to: { numbers: String(vector) } }, limit });

/** Numbers that tie, that differ by less than a sketch can tell, and that are of very different sizes. */
const number = fc.oneof(
  fc.integer({ min: -2, max: 2 }),
  fc.nat(1000).map((step) => 1 + step * 1e-9),
  fc.double({ min: -1e100, max: 1e100, noNaN: true }),
  fc.double({ min: -1, max: 1, noNaN: true }),
);

test('gaps whose squares underflow are still told apart', () => {
  expect(distanceBetween([3e-200, 1], [0, 1])).toBe(3e-200);
  expect(distanceBetween([1, 2], [1, 2])).toBe(0);
});

test('the nearest vectors are those of brute force, with conditions and limits, now and at each past instant', async () => {
  const { fs, write, tag, remove, found } = await makeQueryable();
  let round = 0;
  const lives = fc.integer({ min: 1, max: 6 }).chain((length) => {
    const vector = fc.array(number, { minLength: length, maxLength: length });
    const change = fc.tuple(fc.nat(24), fc.oneof({ weight: 8, arbitrary: vector }, fc.constantFrom('untag', 'delete')));
    const changes = fc.array(change, { minLength: 20, maxLength: 50 });
    return fc.tuple(changes, fc.array(fc.tuple(vector, fc.integer({ min: 1, max: 8 }), fc.nat()), { minLength: 8 }));
  });
  const property = fc.asyncProperty(lives, async ([changes, queries]) => {
    const attribute = `user.v${++round}`;
    const vectors = new Map<string, number[]>();
    const states: { atUs: number | undefined; vectors: typeof vectors }[] = [];
    for (const [at, [file, what]] of changes.entries()) {
      if (at === 10) await createIndex(fs, attribute, 'vector');
      const path = `${round}/${file % 2 ? 'odd' : 'even'}${file}`;
      await write(path, '');
      if (what === 'delete') remove(path);
      else if (what !== 'untag' || vectors.has(path)) tag(path, attribute, what === 'untag' ? null : what.join());
      if (typeof what === 'string') vectors.delete(path);
      else vectors.set(path, what);
      states.push({ atUs: fs.timeline.now(), vectors: new Map(vectors) });
    }
    for (const [example, limit, choice] of queries) {
      const state = choice % 3 ? states[choice % states.length] : { atUs: undefined, vectors };
      const distance = (vector) => {
        const gaps = vector.map((value, at) => value - example[at]);
        const scale = gaps.every((gap) => Math.abs(gap) < 1e-140) ? 2 ** 600 : 1;
        return Math.sqrt(gaps.reduce((sum, gap) => sum + (gap * scale) ** 2, 0)) / scale;
      };
      const expected = [...state.vectors]
        .filter(([path]) => choice % 2 || path.includes('odd'))
        .sort(([a, first], [b, second]) => distance(first) - distance(second) || (a < b ? -1 : 1))
        .map(([path]) => path);
      const request = { similar: { to: { numbers: example.join() }, attribute }, limit, atUs: state.atUs };
      expect(await found(choice % 2 ? 'true' : "name ~ 'odd*'", request)).toEqual(expected.slice(0, limit));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
});

test('a vector of another length than most have today is named, and bad examples are refused', async () => {
  const { fs, write, tag, remove, found } = await makeQueryable();
  const put = (path: string, value: string) => write(path, '').then(() => tag(path, 'user.v', value));
  const named = async () => (await reportIndexes(fs))[0].unparsed.map(({ path, cause }) => `${path}: ${cause}`);
  await expect(found('true', like([1]))).rejects.toThrow('varve index create MNT user.vector vector');
  await createIndex(fs, 'user.v', 'vector');
  const values = { short: '1,2', a: '0,0,0', b: '[1, 1, 1]\0', text: '1,x,3', long: Array(2049).fill(1).join() };
  for (const [path, value] of Object.entries(values)) await put(path, value);
  expect(await named()).toEqual([
    'short: Its length is 2, but that of most vectors is 3.',
    expect.stringMatching(/^text: .* is not a number/),
    'long: A vector has at most 2048 numbers.',
  ]);
  for (const scan of [false, true]) {
    expect(await found('true', { ...like([1, 1, 2]), scan })).toEqual(['b', 'a']);
    await expect(found('true', { ...like([1]), scan })).rejects.toThrow('The vector has 1 numbers, but');
  }
  await expect(found('true', like('1e101,0,0'))).rejects.toThrow('beyond 1e+100');
  await expect(found('true', { similar: { to: { path: 'text' } } })).rejects.toThrow('of text is not a vector');
  await expect(found('true', { similar: { to: { path: 'gone' } } })).rejects.toThrow('gone does not exist');
  await expect(found('user.v = 1')).rejects.toThrow('is not for user.v, a vector');

  const thenUs = fs.timeline.now();
  await put('a', '5,5');
  await put('new', '1,1,1');
  ['b', 'text', 'long'].forEach(remove);
  expect(await named()).toEqual(['new: Its length is 3, but that of most vectors is 2.']);
  expect(await found('true', { similar: { to: { path: 'a' } }, atUs: thenUs })).toEqual(['a', 'b']);
  expect(await found('true', { similar: { to: { path: 'new' } }, atUs: thenUs })).toEqual(['b', 'a']);
  expect(await found('true', { similar: { to: { path: 'b', atUs: thenUs } } })).toEqual(['new']);

  const keys = () => fs.tables.catalog.value('SELECT count(*) FROM sorted_keys');
  await prune(fs, fs.timeline.now());
  expect(keys()).toBe(3);
  await dropIndex(fs, 'user.v');
  expect(keys()).toBe(0);
});
