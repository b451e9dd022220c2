// What befalls cartridges, buckets and whole libraries.
import { blankIn, isPartOf, type Block } from '../oracles/census.js';
import { RobotMedium, type Contents, type Medium } from '../site/media.js';
import type { Mount } from '../site/store.js';
import { writeAsStranger } from '../site/stranger.js';
import type { World } from '../world.js';
import { start } from './commands.js';
import type { Events } from './event.js';
import { restartAll } from './stops.js';

const MOST_BACKUPS = 3;

function someBlock({ random, blocks }: World): Block | undefined {
  const all = [...blocks.values()];
  return random.pick(random.chance(0.5) ? all.filter(({ metadata }) => !metadata) : all);
}

const partOf = (contents: Contents, label: string) => new Map([...contents].filter(([name]) => isPartOf(name, label)));

/** Gives a cartridge these files or objects, in place of those that it has. */
export function replaceCartridge(medium: Medium, label: string, part: Contents): void {
  medium.replace(new Map([...[...medium.contents()].filter(([name]) => !isPartOf(name, label)), ...part]));
}

const isWord = (name: string) => /(^|\/)word\./.test(name);

export function loseWord({ writes }: World, medium: Medium): void {
  medium.replace(new Map([...medium.contents()].filter(([name]) => !isWord(name))));
  writes.loseWord(medium);
}

/** The change may be made under running daemons, or while none runs. */
async function mishap(world: World, change: () => unknown, seen: Parameters<World['tamper']>[1]): Promise<boolean> {
  let effective = false;
  const tamper = async () => (effective = await world.tamper(change, seen));
  await (world.random.chance(0.5) ? tamper() : restartAll(world, tamper));
  return effective;
}

/** Runs a command of `varve library` that any store may run. */
async function handle(world: World, mount: Mount, command: () => Promise<unknown>): Promise<boolean> {
  world.writes.handling = true;
  try {
    await world.run(command());
    return true;
  } catch (error) {
    world.excuse(mount, error);
    return false;
  } finally {
    world.writes.handling = false;
  }
}

export function addCartridges(world: World, mount: Mount, { pool }: Medium, count: number): Promise<boolean> {
  return handle(world, mount, () => mount.client.call('libraryAdd', { count, pool }));
}

export function moveCartridges(world: World, mount: Mount, labels: string[], exported: boolean): Promise<boolean> {
  return handle(world, mount, () => mount.client.call('libraryMove', { labels, exported }));
}

export const robotsOf = ({ site }: World) => site.media.filter((medium) => medium instanceof RobotMedium);

export async function bringBack(world: World): Promise<string | false> {
  const { medium, label, contents } = world.away.shift()!;
  return (await mishap(world, () => replaceCartridge(medium, label, contents), 'in the inventory')) && label;
}

export const LIBRARY_EVENTS: Events = {
  'cartridge taken away': {
    weight: 2,
    async happen(world) {
      const block = someBlock(world);
      if (!block) return false;
      const { medium, label } = block;
      const take = () => {
        world.away.push({ medium, label, contents: partOf(medium.contents(), label) });
        replaceCartridge(medium, label, new Map());
      };
      return (await mishap(world, take, 'in the inventory')) && label;
    },
  },
  'cartridge brought back': {
    mends: true,
    weight: ({ away }) => 3 * away.length,
    happen: bringBack,
  },
  'cartridge damaged': {
    weight: 2,
    async happen(world) {
      const block = someBlock(world);
      if (!block) return false;
      const { medium, name, start, length, label, position } = block;
      const damage = () => {
        const bytes = Buffer.from(medium.contents().get(name) ?? []);
        if (bytes.length < start + length) return;
        bytes[start + world.random.below(length)]! ^= 1 << world.random.below(8);
        medium.replace(new Map(medium.contents()).set(name, bytes));
      };
      return (await mishap(world, damage, 'only by reading')) && `${label} at ${position}`;
    },
  },
  'cartridge cut short': {
    weight: 1,
    async happen(world) {
      const block = someBlock(world);
      if (!(block?.medium instanceof RobotMedium)) return false;
      const { medium, name, start, length, label } = block;
      const end = start + world.random.below(length);
      const cut = () =>
        medium.replace(new Map(medium.contents()).set(name, medium.contents().get(name)!.subarray(0, end)));
      return (await mishap(world, cut, 'in the inventory')) && `${label} at ${end}`;
    },
  },
  'drive spoils a checkpoint': {
    weight: 1,
    async happen(world, mount) {
      const before = mount.spoiltBlocks;
      mount.spoilsCheckpoints = true;
      await world.run(start(world, mount, 'repack all'));
      mount.spoilsCheckpoints = false;
      return mount.spoiltBlocks > before;
    },
  },
  'cartridge exported': {
    weight: 2,
    async happen(world, mount) {
      const block = someBlock(world);
      if (!(block?.medium instanceof RobotMedium) || world.exported.has(block.label)) return false;
      return (await moveCartridges(world, mount, [block.label], true)) && block.label;
    },
  },
  'cartridges imported': {
    mends: true,
    weight: ({ exported }) => 5 * exported.size,
    happen: (world, mount) => moveCartridges(world, mount, [...world.exported], false),
  },
  'cartridges added': {
    mends: true,
    weight: (world) => (robotsOf(world).some((medium) => blankIn(medium).length === 0) ? 5 : 1),
    async happen(world, mount) {
      const medium = world.random.pick(robotsOf(world)) as Medium | undefined;
      return medium !== undefined && addCartridges(world, mount, medium, 1 + world.random.below(2));
    },
  },
  "another store's cartridge put in": {
    weight: 1,
    async happen(world) {
      const medium = world.random.pick(robotsOf(world)) as Medium | undefined;
      let label: string | undefined;
      const putIn = async () => {
        label = medium && world.random.pick(blankIn(medium));
        if (medium && label) await writeAsStranger(world.site, medium, label);
      };
      return (await mishap(world, putIn, 'in the inventory')) && (label ?? false);
    },
  },
  'last word lost': {
    weight: 1,
    async happen(world) {
      const medium = world.random.pick(world.site.media);
      if (![...medium.contents().keys()].some(isWord)) return false;
      await mishap(world, () => loseWord(world, medium), 'in the inventory');
      return medium.pool;
    },
  },
  'library backed up': {
    weight: ({ libraryBackups }) => (libraryBackups.length === 0 ? 4 : 1),
    happen({ random, site, writes, libraryBackups }) {
      const medium = random.pick(site.media);
      writes.copied();
      libraryBackups.push({ medium, contents: medium.contents(), states: writes.states.get(medium) ?? [] });
      if (libraryBackups.length > MOST_BACKUPS) libraryBackups.shift();
      return medium.pool;
    },
  },
  'old library put back': {
    weight: ({ libraryBackups }) => (libraryBackups.length > 0 ? 2 : 0),
    async happen(world) {
      const { medium, contents, states } = world.random.pick(world.libraryBackups);
      const putBack = () => {
        medium.replace(contents);
        world.writes.rewind(medium, states);
      };
      return (await mishap(world, putBack, 'in the inventory')) && medium.pool;
    },
  },
  'old cartridge put back': {
    weight: ({ libraryBackups }) => (libraryBackups.length > 0 ? 1 : 0),
    async happen(world) {
      const block = someBlock(world);
      const backup = world.libraryBackups.find(({ medium }) => medium === block?.medium);
      if (!block || !backup) return false;
      const { medium, label } = block;
      const putBack = () => replaceCartridge(medium, label, partOf(backup.contents, label));
      return (await mishap(world, putBack, 'in the inventory')) && label;
    },
  },
};
