// Another store's tree is adopted, perhaps across a crash, and later its data is copied in.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../../../base/errors.js';
import { adopt } from '../../../../daemon/adopt/adopt.js';
import type { Reader } from '../../../../daemon/adopt/reader.js';
import { FILES } from '../../../../daemon/store/layout.js';
import { Catalog } from '../../../../devices/catalog/catalog.js';
import { MemoryDirectory } from '../../../../devices/disk/memory-directory.js';
import { readTree } from '../../../../fs/adopt/read.js';
import { Stopped } from '../../power.js';
import { Source, type Tree } from '../site/source.js';
import type { Mount } from '../site/store.js';
import { Tally, World } from '../world.js';
import type { Events } from './event.js';
import { isAlone } from './pools.js';
import { bringUp } from './recovery.js';
import { append, change, rewrite } from './work.js';

const TREES = ['first', 'second', 'third'];
const NAMES = ['map', 'diary'];
/** Its site has no key, and no run gets so far that it would draw the same bytes. */
const SOURCE_SEED = 1_000_000;

/** It draws on the random ids of the process, so it must not run during a seed. */
export async function makeSource(): Promise<Source> {
  const world = new World(SOURCE_SEED, 'robot', new Tally());
  const { site, lineage } = world;
  assert(!site.encrypted);
  site.choices = { ...site.choices, copies: 1, mirror: false, cacheSegments: 64, retentionSeconds: 86_400 };
  site.mirrorListed = false;
  try {
    await world.create();
    const mount = world.mounts[0]!;
    const trees = new Map<string, Tree>();
    for (const name of TREES) {
      for (const path of NAMES) await (mount.store.head.files.has(path) ? rewrite : append)(world, mount, path);
      await append(world, mount, NAMES[0]!);
      const files = [...mount.store.head.files];
      trees.set(name, new Map(files.map(([path, parts]) => [path, parts.map((part) => lineage.bytesOf([part]))])));
      await world.run(mount.client.call('snapshotCreate', { name }));
    }
    await world.run(mount.client.call('sync', {}));
    await world.survey();
    return new Source(site.main, site.main.contents(), world.blocks, trees);
  } finally {
    world.dispose();
  }
}

/** In this process, where the daemon has a child. */
function readerOf({ site }: World, { clock, fs }: Mount, source: Source): Reader {
  return async function* (order) {
    const path = site.newDirectory();
    const catalog = Catalog.open(join(path, FILES.catalog), { durable: false });
    const options = { catalog, directory: new MemoryDirectory(), clock, log: fs.options.log };
    try {
      yield* readTree({ ...options, key: undefined, timeZone: 'UTC' }, await source.open(clock), order);
    } finally {
      catalog.close();
      rmSync(path, { recursive: true });
    }
  };
}

/** Resolves with whether the command succeeded. If the daemon stops in it, that is started again. */
async function perhapsStopping(world: World, mount: Mount, mostSteps: number, command: () => Promise<unknown>) {
  const { random } = world;
  const { power } = mount;
  if (random.chance(0.3)) power.fault = { kind: 'stop', steps: random.below(mostSteps) };
  const done = await command().then(
    () => true,
    (error: unknown) => {
      world.note(`refused: ${messageOf(error).slice(0, 200)}`);
      if (!(error instanceof Stopped)) world.excuse(mount, error);
      return false;
    },
  );
  power.fault = undefined;
  if (!power.off) return done;
  if (random.chance(0.5)) world.kill(mount);
  else world.cutPower();
  await bringUp(world, mount.store);
  return false;
}

function nextTree({ site }: World): [string, Tree] | undefined {
  return [...(site.source?.trees ?? [])].find(([name]) => !site.adopted.has(name));
}

async function adoptTree(world: World, mount: Mount): Promise<string | false> {
  const { site, lineage } = world;
  const { service } = mount;
  const [source, [name, tree]] = [site.source!, nextTree(world)!];
  const files = [...tree].map(
    ([path, writes]) => [`${name}/${path}`, writes.map((some) => lineage.learn(some))] as const,
  );
  for (const [, chunks] of files) for (const chunk of chunks) world.archived.add(chunk);
  const wanted = { library: source.location, at: name, to: name, pool: name };
  const flags = { allowMissing: false, copy: false, dryRun: false };
  const running = { signal: new AbortController().signal, onProgress() {}, setTotal() {}, detach() {} };
  const run = () => adopt(service, { ...wanted, ...flags }, running, readerOf(world, mount, source));
  site.adopted.add(name);
  const command = () =>
    change(
      world,
      mount,
      (all) => files.forEach(([path, chunks]) => all.set(path, chunks)),
      () => service.settings.turns.take(run),
    );
  if (!(await perhapsStopping(world, mount, 8, command))) return false;
  mount.store.promised = mount.store.head;
  return name;
}

function neededSources({ site }: World, { fs, service }: Mount): string[] {
  return [...site.adopted].filter((pool) => pool in service.config.pools && fs.hsm.adoption.countsOn(pool));
}

/** The source may be wiped once this has succeeded, so the archive must stand without it. */
async function takeIn(world: World, mount: Mount): Promise<string | false> {
  const { random, site, lineage, archive } = world;
  const pool = random.pick(neededSources(world, mount));
  const command = () => world.run(mount.client.call('poolRemove', { pool }), mount);
  if (!(await perhapsStopping(world, mount, random.pick([10, 60]), command))) return false;
  await world.checkHoldings();
  for (const chunk of [...site.source!.trees.get(pool)!.values()].flat().map((bytes) => lineage.learn(bytes))) {
    for (const [what, holders] of [
      ['store', mount.holders],
      ['archive', archive.rebuilt.holders],
    ] as const) {
      const holder = holders.get(chunk);
      const isNeeded = holder?.adopted && holder.blocks.length === 0;
      assert(!isNeeded, `The ${what} needs the source of chunk ${chunk}, which was removed.`);
    }
  }
  return pool;
}

export const ADOPTION_EVENTS: Events = {
  'tree adopted': { weight: (world, mount) => (isAlone(world, mount) && nextTree(world) ? 2 : 0), happen: adoptTree },
  // A sync copies it in too, so there is little time for this.
  'adopted data copied in': {
    weight: (world, mount) => (isAlone(world, mount) && neededSources(world, mount).length > 0 ? 10 : 0),
    happen: takeIn,
  },
};
