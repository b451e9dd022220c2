// The commands that an admin or a nightly job runs on a mount, each with what must hold when it reports success.
import assert from 'node:assert/strict';
import { asError, Failure } from '../../../../base/errors.js';
import { prune } from '../../../../fs/pruning/prune.js';
import { isOnline } from '../../../../hsm/archive/cartridges.js';
import { sourceOf } from '../../../../hsm/pools/stand-ins.js';
import { countsOn, retained } from '../oracles/holders.js';
import { descends, instantAt, nameOf, type Instant } from '../oracles/lineage.js';
import type { Mount } from '../site/store.js';
import type { World } from '../world.js';
import type { AdminEvent, Events } from './event.js';

/** Resolves with whether it did anything. */
type Command = (world: World, mount: Mount) => Promise<boolean>;

function somePaths({ random }: World, { store }: Mount): string[] {
  const paths = [...store.head.files.keys()].filter(() => random.chance(0.5));
  return paths.length > 0 && random.chance(0.6) ? paths : [''];
}

function someLabels({ random, blocks }: World, { fs }: Mount): string[] {
  const labels = new Set([...blocks.values()].map(({ label }) => label));
  return random.chance(0.3) ? [] : [...labels].filter((label) => fs.hsm.cartridges.find(label) && random.chance(0.5));
}

function move(action: 'archive' | 'migrate' | 'release' | 'recall'): Command {
  return async (world, mount) => {
    const { result } = await mount.client.call('move', { action, paths: somePaths(world, mount) });
    return result!.bytes > 0;
  };
}

async function repack(world: World, mount: Mount, labels: string[], discardUnknown: boolean): Promise<boolean> {
  // In a bucket, an emptied cartridge ceases to exist when another repack erases it.
  const isGone = (label: string) => !mount.fs.hsm.cartridges.find(label);
  const { result } = await mount.client.call('repack', { labels, discardUnknown }).catch((error: unknown) => {
    if (!labels.some(isGone) || !asError(error).message.startsWith('There is no cartridge')) throw error;
    return { result: [] };
  });
  for (const { error, label } of result!) {
    const expected = /archive is full|another store|cannot account for/.test(error ?? '');
    if (error && !expected) world.excuse(mount, new Failure(`The repack of ${label} failed: ${error}`));
  }
  return result!.some((outcome) => outcome.result !== 'failed');
}

export const COMMANDS = {
  archive: move('archive'),
  migrate: move('migrate'),
  release: move('release'),
  recall: move('recall'),

  async sync(world, { client, store, fs }) {
    const { head } = store;
    const { result } = await client.call('sync', {});
    const { archivedThroughUs } = fs.hsm.shipped;
    assert(descends(instantAt(store.head, archivedThroughUs), head), `A sync left ${nameOf(head)} unarchived.`);
    if (descends(head, store.promised)) store.promised = head;
    return result !== undefined;
  },

  async prune(world, { client, store, fs, readOnly }) {
    const { timeline } = fs;
    const instant = world.random.pick([store.head, world.random.pick(retained(store.head, timeline.horizonUs, 'It'))]);
    if (!readOnly) for (let at = instant.parent; at; at = at.parent) at.expired = true;
    instant.wasHorizon ||= !readOnly;
    // Large trees are pruned in steps, with ops of their own.
    if (world.random.chance(0.3)) return (await prune(fs, instant.timeUs, undefined, 2 + world.random.below(4))) > 0;
    const before = instant === store.head ? 'now' : timeline.name(instant.timeUs);
    return (await client.call('prune', { before })).result!.inodes > 0;
  },

  async 'prune by retention'(_world, { client, fs }) {
    const { horizonUs } = fs.timeline;
    await client.call('prune', {});
    return fs.timeline.horizonUs > horizonUs;
  },

  async 'snapshot create'(world, { client, store }) {
    const name = `snap${world.snapshots.size}`;
    const instant: Instant = store.head;
    world.snapshots.set(name, instant);
    await client.call('snapshotCreate', { name });
    store.snapshots.set(name, instant);
    return true;
  },

  async 'snapshot delete'(world, { client, store, readOnly }) {
    const name = world.random.pick([...store.snapshots.keys()]) as string | undefined;
    if (!name) return false;
    if (!readOnly) for (const { snapshots } of [store, store.head]) snapshots.delete(name);
    await client.call('snapshotDelete', { name });
    return true;
  },

  async repack(world, mount) {
    return repack(world, mount, someLabels(world, mount), false);
  },

  'repack all'(world, mount) {
    const own = mount.fs.hsm.map.labels().filter((label) => sourceOf(label) === undefined);
    return repack(world, mount, own, false);
  },

  async 'repack --discard-unknown'(world, mount) {
    const labels = mount.fs.hsm.gate.doubted().filter((label) => mount.fs.hsm.cartridges.find(label));
    for (const block of world.blocks.values()) if (labels.includes(block.label)) world.writes.discarded.add(block);
    for (const { label } of world.away) if (labels.includes(label)) world.writes.discardedAway.add(label);
    return labels.length > 0 && repack(world, mount, labels, true);
  },

  async verify(world, { client, fs, readOnly }) {
    const { harm, exported } = world;
    // A cartridge that is missing, or in a pool that was taken out, counts for no copy as it is.
    const isAtHand = (label: string) => fs.hsm.cartridges.all().some((some) => some.label === label && isOnline(some));
    const hidden = [...harm.hidden].filter(({ label }) => !exported.has(label));
    const { result } = await client.call('verify', { labels: [] });
    const believed = hidden.filter(({ label, segment }) =>
      fs.hsm.map.copies(segment).some((copy) => copy.label === label && countsOn(copy, hidden) && isAtHand(label)),
    );
    if (!readOnly && !fs.hsm.journal.readOnly && result!.problems.length === 0) {
      assert.deepEqual(
        believed.map(({ label, position }) => `${label} ${position}`),
        [],
        'verify missed damage.',
      );
    }
    if (result!.badCopies > 0) world.count('damage found by verify');
    return result!.copiesRead > 0;
  },
} satisfies Record<string, Command>;

export type CommandName = keyof typeof COMMANDS;

export const COMMAND_WEIGHTS: Record<CommandName, number> = {
  archive: 2,
  migrate: 5,
  release: 3,
  recall: 1,
  sync: 6,
  prune: 4,
  'prune by retention': 1,
  'snapshot create': 1,
  'snapshot delete': 1,
  repack: 6,
  'repack all': 1,
  'repack --discard-unknown': 1,
  verify: 2,
};

/** Starts a command. The result never rejects: what it finds wrong is raised by the next check. */
export function start(world: World, mount: Mount, name: CommandName): Promise<void> {
  world.note(`${name} starts on store ${mount.store.id}`);
  const command: Promise<void> = COMMANDS[name](world, mount)
    .then((effective) => void (effective && world.happened(name)))
    .catch((error: unknown) => {
      world.excuse(mount, error);
      if (mount.power.off) return;
      world.note(`${name} refused: ${(error as Error).message.slice(0, 160)}`);
      if (mount.readOnly) world.count('command refused by a read-only mount');
    })
    .catch((error: unknown) => void (world.failure ??= asError(error)))
    .finally(() => mount.commands.delete(command));
  mount.commands.add(command);
  return command;
}

/** Some are left running, so that they meet other commands and mishaps. A command counts itself when it ends. */
function eventOf(name: CommandName): AdminEvent {
  return {
    weight: COMMAND_WEIGHTS[name],
    async happen(world, mount) {
      const command = start(world, mount, name);
      if (world.random.chance(0.8)) await world.run(command);
      return false;
    },
  };
}

export const COMMAND_EVENTS: Events = Object.fromEntries(
  Object.keys(COMMANDS).map((name) => [name, eventOf(name as CommandName)]),
);
