import { expect, test, vi } from 'vitest';
import { KIB, Store } from '../sim/store.js';

test('a segment of many slices is recorded in steps, and survives release, repack and rebuild', async () => {
  const store = await Store.make({ segmentBytes: 1024 * KIB });
  const files = await store.fill('d', 2500, 20);
  const commit = vi.spyOn(store.hsm.journal, 'commit');
  await store.migrate();
  const steps = commit.mock.calls.flatMap(([ops]) => ops.flatMap((op) => (op[0] === 'segment' ? [op[6]] : [])));
  expect(steps.map((ids) => (ids as number[]).length)).toEqual([1024, 1024, 452]);
  const segments = () => store.fs.tables.catalog.tuples('SELECT content, live FROM segments WHERE NOT metadata');
  expect(segments()).toEqual([[50_000, 50_000]]);

  expect(await store.repack(store.hsm.map.labels())).toMatchObject([{ result: 'emptied' }]);
  await store.rebuild(store.library.copy(), async ({ lost }) => expect(lost).toEqual([]));
  expect(segments()).toEqual([[50_000, 50_000]]);
  expect(await store.unreadable(new Map([...files].filter((_, at) => at % 100 === 0)))).toEqual([]);
  expect(await store.problems()).toEqual([]);
});
