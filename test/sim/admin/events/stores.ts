// What befalls the store's own directory: copies of it, and damage to its catalog.
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import type { Mount, Store } from '../site/store.js';
import type { World } from '../world.js';
import { start } from './commands.js';
import type { Events } from './event.js';
import { bringUp } from './recovery.js';
import { stop } from './stops.js';

const MOST_BACKUPS = 3;

function copyOf(world: World, store: Store): Store {
  world.writes.copied();
  return store.copy();
}

const hasBytes = (path: string) => existsSync(path) && statSync(path).size > 0;

/** Most of a small catalog is empty space, so half of the flips aim at a file's name and the numbers beside it. */
function flipBits({ random }: World, store: Store): void {
  const path = random.pick([store.catalogPath, `${store.catalogPath}-wal`].filter(hasBytes));
  const bytes = readFileSync(path);
  for (let flips = random.pick([1, 1, 2, 12]); flips > 0; flips--) {
    const name = random.pick([...store.head.files.keys(), 'nothing']);
    const aim = random.chance(0.5) ? bytes.indexOf(name, random.pick([0, random.below(bytes.length)])) : -1;
    const at = aim < 0 ? random.below(bytes.length) : Math.min(bytes.length - 1, aim + random.below(name.length + 4));
    bytes[at]! ^= 1 << random.below(8);
  }
  writeFileSync(path, bytes, { flag: 'r+' });
  store.tampered = true;
}

async function mountBeside(world: World, store: Store): Promise<Mount> {
  return bringUp(world, copyOf(world, store), world.random.chance(0.1));
}

export const STORE_EVENTS: Events = {
  'store backed up': {
    weight: ({ backups }) => (backups.length === 0 ? 8 : 2),
    happen(world, { store }) {
      if (world.backups.push(copyOf(world, store)) > MOST_BACKUPS) world.backups.shift()!.discard();
      return true;
    },
  },
  'old store put back': {
    weight: ({ backups }) => (backups.length > 0 ? 3 : 0),
    async happen(world, mount) {
      (await stop(world, mount)).discard();
      const { store } = await mountBeside(world, world.random.pick(world.backups));
      if (world.isOvertaken(store)) world.count('old store that the archive has left behind');
      return `as store ${store.id}`;
    },
  },
  'clone started': {
    weight: ({ mounts }) => (mounts.length === 1 ? 2 : 0),
    async happen(world, { store }) {
      return `as store ${(await mountBeside(world, world.random.pick([store, store, ...world.backups]))).store.id}`;
    },
  },
  'clone deleted': {
    mends: true,
    weight: ({ mounts }) => (mounts.length > 1 ? 6 : 0),
    async happen(world, mount) {
      (await stop(world, mount)).discard();
      return true;
    },
  },
  'WAL lost': {
    weight: 2,
    async happen(world, mount) {
      const { store } = mount;
      world.kill(mount);
      const wal = `${store.catalogPath}-wal`;
      const lost = hasBytes(wal);
      store.tampered ||= lost;
      rmSync(wal, { force: true });
      await bringUp(world, store);
      return lost;
    },
  },
  'old catalog put back': {
    weight: 1,
    async happen(world, mount) {
      const old = world.backups.findLast((backup) => backup.original === mount.store);
      if (!old) return false;
      const store = await stop(world, mount);
      rmSync(`${store.catalogPath}-wal`, { force: true });
      for (const suffix of ['', '-wal']) {
        if (existsSync(old.catalogPath + suffix)) copyFileSync(old.catalogPath + suffix, store.catalogPath + suffix);
      }
      store.tampered = true;
      await bringUp(world, store);
      return true;
    },
  },
  'catalog bits flipped': {
    weight: 2,
    async happen(world, mount) {
      flipBits(world, await stop(world, mount));
      await bringUp(world, mount.store);
      return true;
    },
  },
  'catalog bits flipped while mounted': {
    weight: 1,
    async happen(world, mount) {
      flipBits(world, mount.store);
      await world.run(start(world, mount, world.random.pick(['repack', 'repack', 'sync'])));
      await world.checkArchive();
      await bringUp(world, await stop(world, mount));
      return true;
    },
  },
};
