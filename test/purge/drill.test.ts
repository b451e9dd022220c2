// A drill does not hold against the archive what the store has forgotten since it last wrote there.
import { expect, test } from 'vitest';
import { Catalog } from '../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../devices/disk/memory-directory.js';
import { drill } from '../../fs/drill/drill.js';
import { purge } from '../../fs/purge/purge.js';
import { retentionOf } from '../../fs/retention/retention.js';
import { SCHEMA } from '../../fs/tables/schema.js';
import { Store } from '../sim/store.js';

test('a drill passes after retention by path, and after a purge, that the archive has not heard of', async () => {
  const store = await Store.make();
  const problems = async (name: string) => {
    const catalog = Catalog.create(`${store.home}/${name}.db`, SCHEMA, { durable: false });
    const running = drill(store.fs, { catalog, directory: new MemoryDirectory() }, { sampleBytes: Infinity });
    return (await store.run(running).finally(() => catalog.close())).problems;
  };
  retentionOf(store.fs).configure({ retention: Infinity, paths: [{ path: 'scratch', retention: 0 }] });
  for (const path of ['f', 'scratch/f', 'scratch/g']) await store.write(path, 'old');
  await store.run(store.hsm.archive.sync());
  for (const path of ['f', 'scratch/f']) await store.write(path, 'new');
  await store.remove('scratch/g');
  await store.run(retentionOf(store.fs).thin());
  expect(await problems('thinned')).toEqual([]);
  await store.run(purge(store.fs, { path: 'f' }));
  expect(await problems('purged')).toEqual([]);
});
