// What the stores under test/fixtures/ hold, and how that is looked at.
import { join } from 'node:path';
import { CATALOG_VERSION } from '../../devices/catalog/catalog.js';
import { ARCHIVE_VERSION } from '../../hsm/archive/format/block.js';
import { LOG_VERSION } from '../../hsm/log/frame.js';
import { instant, PROJECT, type storeAt } from './mount.js';
import { describeTree, VARIETY } from './trees.js';

type Mount = ReturnType<typeof storeAt>;

export const FIXTURES = join(PROJECT, 'test/fixtures');
export const CURRENT = `catalog${CATALOG_VERSION}-log${LOG_VERSION}-archive${ARCHIVE_VERSION}`;

export async function observe(v: Mount, views: string[]) {
  const trees = await Promise.all(views.map(async (view) => [view, await describeTree(v.path(view))]));
  const versions = await v.sh(
    'cat .versions/a/one/*; ls .queries/tagged; varve find . --where "user.bbox intersects (0, 0, 2, 2)"',
  );
  return { trees: Object.fromEntries(trees), versions };
}

/** Archives one of everything. Returns the views to observe. */
export async function fill(v: Mount) {
  await v.sh(`${VARIETY.replace('300000', '3000')}; seq 100000 > long; echo x > $'n\\xfe'; setfattr -n user.bbox -v 1,1,3,3 long
    varve index create . user.bbox box; varve query save . tagged --where "user.bbox intersects (0, 0, 9, 9)"
    varve snapshot create . first; varve migrate .; echo two >> a/one; echo gone > gone; rm gone; varve prune . --before now`);
  const past = await instant();
  await v.sh('varve txn . -- sh -ec "echo three >> a/one; mv long moved"; varve pin a/b/random; varve sync .');
  return ['', `.at/${past}`, '.snapshots/first'];
}
