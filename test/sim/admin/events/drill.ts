// `varve drill`, whose verdict is compared with the simulator's own rebuild.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { FILES } from '../../../../daemon/store/layout.js';
import { Catalog } from '../../../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../../../devices/disk/memory-directory.js';
import { drill } from '../../../../fs/drill/drill.js';
import { descends, instantAt, nameOf } from '../oracles/lineage.js';
import type { AdminEvent } from './event.js';

export const DRILL: AdminEvent = {
  weight: 1,
  async happen(world, { fs, store }) {
    const promised = instantAt(store.head, fs.hsm.shipped.archivedThroughUs);
    const path = world.site.newDirectory();
    const catalog = Catalog.open(join(path, FILES.catalog), { durable: false });
    const run = () => drill(fs, { catalog, directory: new MemoryDirectory() }, { sampleBytes: Infinity });
    const { problems } = await world.run(fs.hsm.protection.standstill.take(run)).finally(() => catalog.close());
    rmSync(path, { recursive: true });
    await world.checkArchive();
    const { whole } = world.archive.rebuilt;
    if (problems.length === 0) {
      const overtaken = world.isOvertaken(store);
      assert(overtaken || descends(whole, promised), `A drill passed, though a rebuild gives ${nameOf(whole)}.`);
    }
    const { ruined, forfeited } = world.harm;
    const troubled = !promised || ruined.size + forfeited.size + world.exported.size > 0 || store.mayDrop;
    assert(problems.length === 0 || troubled || world.isOvertaken(store), `A drill failed: ${problems.join(' ')}`);
    return problems[0] ?? 'passed';
  },
};
