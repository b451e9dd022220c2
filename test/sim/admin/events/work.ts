// What programs do on the mount between the admin's events.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { sleep } from '../../../../base/clock.js';
import { codeOf } from '../../../../base/errors.js';
import { bytesOf, CALLER, nodeAt } from '../../observe.js';
import { isHeld, retained, type Holder } from '../oracles/holders.js';
import { dataOf, shownBy, textOf, type Files, type Instant, type Part } from '../oracles/lineage.js';
import type { Block } from '../oracles/census.js';
import { ShareMedium } from '../site/share.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';

const NAMES = ['ledger', 'thesis', 'photos', 'budget', 'letter', 'sample'];
const { O_WRONLY } = constants;

/** Makes one change, which is one record, and enters its result in the model. */
export async function change(
  world: World,
  mount: Mount,
  edit: (files: Map<string, readonly Part[]>) => unknown,
  act: () => unknown,
) {
  const { store, fs } = mount;
  const files = new Map(store.head.files);
  edit(files);
  const enter = (expected: Files) => {
    const shown = shownBy(fs);
    assert.equal(textOf(shown.files), textOf(expected), 'A change did not do what it should.');
    store.head = world.lineage.add(shown, store.head, store.snapshots, world.site.clock.elapsedUs);
    store.pending = undefined;
  };
  store.pending = files;
  const waiting = act();
  if (waiting instanceof Promise) await world.run(waiting, mount);
  assert(!mount.readOnly, 'A read-only mount took a change.');
  enter(files);
}

export async function append(world: World, mount: Mount, name: string): Promise<void> {
  const { vfs, store } = mount;
  const { lineage, random } = world;
  if (!store.head.files.has(name)) {
    await change(
      world,
      mount,
      (files) => files.set(name, []),
      () => vfs.create(vfs.root, name, 0o644, O_WRONLY, CALLER).close(),
    );
  }
  const [before, chunk] = [store.head.files.get(name)!, lineage.newChunk(random)];
  const write = () => {
    const handle = vfs.open(nodeAt(vfs, vfs.root, name), O_WRONLY, CALLER);
    try {
      const written = handle.write(lineage.bytesOf(before).length, lineage.bytesOf([chunk]), {
        uid: 0,
        dropSetId: false,
      });
      if (written instanceof Promise) return written.finally(() => handle.close());
    } catch (error) {
      handle.close();
      throw error;
    }
    return handle.close();
  };
  await change(world, mount, (files) => files.set(name, [...before, chunk]), write);
}

/** Reads a file through the interface of the drivers. It may fail only if a chunk of it is out of reach. */
export async function read(world: World, mount: Mount, instant: Instant, path: string): Promise<void> {
  const { vfs, fs, store } = mount;
  const chunks = instant.files.get(path)!;
  const atUs = Math.max(instant.timeUs, fs.timeline.horizonUs);
  const root = instant === store.head ? vfs.root : nodeAt(vfs, vfs.root, `.at/${fs.timeline.name(atUs)}`);
  try {
    const bytes = await world.run(bytesOf(vfs, nodeAt(vfs, root, path)), mount);
    assert(bytes.equals(world.lineage.bytesOf(chunks)), `${path} has the wrong bytes.`);
    world.count('read');
  } catch (error) {
    if (codeOf(error) !== 'EIO') throw error;
    const isOutOfReach = (holder: Holder) => {
      if (holder.adopted) return false;
      if (!isHeld(holder) || (world.isOvertaken(store) && holder.blocks.length > 0)) return true;
      // The cache may have let go of it meanwhile.
      if (holder.blocks.length === 0) return holder.deceived;
      const isUnmounted = ({ medium }: Block) => medium instanceof ShareMedium && !medium.mounted;
      const isOut = ({ label }: Block) => world.exported.has(label) || mount.missesSwapped(label);
      return holder.blocks.every((block) => isOut(block) || isUnmounted(block));
    };
    const holders = dataOf(chunks)
      .flatMap((chunk) => mount.holders.get(chunk) ?? [])
      .flatMap((some) => some.twins ?? some);
    if (!holders.some(isOutOfReach) && !fs.hsm.journal.failed) throw error;
    world.count('read refused');
  }
}

export async function rewrite(world: World, mount: Mount, name: string): Promise<void> {
  const { vfs } = mount;
  const truncate = () => vfs.setAttributes(nodeAt(vfs, vfs.root, name), { size: 0 }, CALLER);
  await change(world, mount, (files) => files.set(name, []), truncate);
  await append(world, mount, name);
}

const WORK = {
  append: (world, mount) => append(world, mount, world.random.pick(NAMES)),
  rewrite,
  remove(world, mount, name) {
    const { vfs } = mount;
    const cut = name.lastIndexOf('/') + 1;
    const remove = () => vfs.remove(nodeAt(vfs, vfs.root, name.slice(0, cut)), name.slice(cut), false, CALLER);
    return change(world, mount, (files) => files.delete(name), remove);
  },
  async rename(world, mount, name) {
    const { vfs } = mount;
    const to = world.random.pick(NAMES);
    if (name === to || name.includes('/')) return;
    const rename = () => vfs.rename(vfs.root, name, vfs.root, to, 'replace', CALLER);
    await change(world, mount, (files) => files.set(to, files.get(name)!).delete(name), rename);
  },
  async fsync(world, mount) {
    const { store, vfs } = mount;
    await world.run(Promise.resolve(vfs.fsync(undefined, world.random.chance(0.5))), mount);
    store.promised = store.head;
  },
  async read(world, mount, name) {
    const { store, fs } = mount;
    const past = world.random.pick(retained(store.head, fs.timeline.horizonUs, 'The store'));
    await read(world, mount, past.files.has(name) ? past : store.head, name);
  },
} satisfies Record<string, (world: World, mount: Mount, name: string) => Promise<void>>;

export async function work(world: World, mount: Mount): Promise<void> {
  const { random, site } = world;
  await world.run(sleep(site.clock, (1 + random.below(200)) / 1000), mount);
  const name = random.pick([...mount.store.head.files.keys()]) as string | undefined;
  const kind = name ? random.weighted({ append: 5, rewrite: 4, remove: 2, rename: 1, fsync: 2, read: 4 }) : 'append';
  try {
    await WORK[kind](world, mount, name ?? '');
  } catch (error) {
    if (mount.power.off || kind === 'read') throw error;
    world.excuse(mount, error);
    if (codeOf(error) === 'ENOSPC' && world.diskWasFull(mount)) world.count('write refused by a full disk');
  }
}
