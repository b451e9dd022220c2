// Faults that the simulator has found, each cut down to a short story. The simulator's checks judge them.
import './site/determinism.js';
import { rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { messageOf } from '../../../base/errors.js';
import type { Turn } from '../../../hsm/archive/writing/turn.js';
import { unarchivedOf } from '../../../hsm/archive/writing/unarchived.js';
import { planSuccession, succeed } from '../../../hsm/gate/succession.js';
import { loseWord, moveCartridges, replaceCartridge } from './events/libraries.js';
import { bringUp, catchUp, rebuilt, takeArchiveOver, within } from './events/recovery.js';
import { restartAll } from './events/stops.js';
import { append, rewrite } from './events/work.js';
import { blankIn, isPartOf, placeOf, type Block } from './oracles/census.js';
import { isHeld } from './oracles/holders.js';
import { descends } from './oracles/lineage.js';
import { rehearse } from './oracles/rehearsal.js';
import { PastTheLimits } from './oracles/write-watch.js';
import type { Contents } from './site/media.js';
import type { Choices, LayoutName } from './site/site.js';
import type { Mount } from './site/store.js';
import { Tally, World } from './world.js';

async function begin(layout: LayoutName, choices: Partial<Choices> = {}) {
  const world = new World(1, layout, new Tally());
  onTestFinished(() => world.dispose());
  const { site } = world;
  site.choices = { ...site.choices, copies: 1, mirror: false, cacheSegments: 64, retentionSeconds: 86_400, ...choices };
  site.mirrorListed = site.choices.mirror;
  await world.create();
  const settle = async (work: Promise<unknown>) => {
    await world.run(work);
    await world.check();
  };
  const sync = ({ client }: Mount) => settle(client.call('sync', {}));
  const clone = async ({ store, fs }: Mount) => {
    await settle(fs.hsm.journal.sync());
    world.writes.copied();
    return bringUp(world, store.copy());
  };
  return { world, first: world.mounts[0]!, settle, sync, clone };
}

test('a lost file is reported, though a catch-up has brought back an older one', async () => {
  const { world, first, settle, clone } = await begin('robot');
  await append(world, first, 'older');
  const old = await clone(first);
  await append(world, first, 'newer');
  await settle(first.fs.hsm.archive.describe());
  await catchUp(world, old);
  const { protection } = await world.run(world.mounts.at(-1)!.client.call('status', {}));
  expect(protection.lost_files).toBe(1);
});

test('a catch-up carries what the old cache has and the bucket has lost', async () => {
  const { world, first, settle, sync, clone } = await begin('S3');
  await append(world, first, 'thesis');
  await sync(first);
  const old = await clone(first);
  await settle(first.client.call('move', { action: 'release', paths: [''] }));
  const { medium, label } = [...world.blocks.values()].find(({ metadata }) => !metadata)!;
  await world.tamper(() => replaceCartridge(medium, label, new Map()), 'in the inventory');
  await sync(first);
  await catchUp(world, old);
  await world.check();
  expect([...world.mounts.at(-1)!.holders.values()].map(isHeld)).toEqual([true]);
});

test('a take-over that stops before its checkpoint claims no protection', async () => {
  const { world, first, sync, clone } = await begin('robot');
  await append(world, first, 'thesis');
  await sync(first);
  const old = await clone(first);
  await append(world, first, 'letter');
  await sync(first);
  await world.unmount(old);
  const run = world.start(old.store);
  await world.run(within(run, async ({ hsm }) => succeed(hsm, await planSuccession(hsm))));
  run.end();
  const { client } = await bringUp(world, old.store, true);
  expect((await world.run(client.call('status', {}))).protection.survives_disk_loss).toBe(false);
});

test('of two rebuilds that chose one epoch, the one that has not claimed it is behind at once', async () => {
  const { world, first, sync } = await begin('S3');
  await append(world, first, 'thesis');
  await sync(first);
  const late = await rebuilt(world, true);
  await rebuilt(world, false);
  expect((await bringUp(world, late!)).fs.hsm.gate.behind).toContain('Another writer has taken over');
});

test('a catch-up keeps what a store archived before two take-overs by another', async () => {
  const { world, first, sync, clone } = await begin('robot');
  const takeOver = async (mount: Mount) => {
    await takeArchiveOver(world, mount, false);
    await world.check();
    return world.mounts.at(-1)!;
  };
  await sync(first);
  const second = await clone(first);
  await append(world, first, 'ledger');
  await sync(first);
  const rival = await takeOver(second);
  await append(world, rival, 'letter');
  await sync(rival);
  const owner = await takeOver(first);
  await sync(await takeOver(rival));
  await catchUp(world, owner);
  expect([...world.mounts.at(-1)!.store.head.files.keys()].join()).toMatch(/kept-.*\/ledger/);
});

test('a rebuild finds a replaced checkpoint when the one that replaced it is gone', async () => {
  const { world, first, settle, sync } = await begin('robot');
  const { hsm } = first.fs;
  await append(world, first, 'thesis');
  await sync(first);
  const [{ medium, label }] = [...world.blocks.values()] as [Block];
  hsm.writer.draining.add(label);
  await settle(hsm.turns.take((turn) => hsm.shipper.ship(turn, { checkpoint: true })));
  hsm.writer.draining.clear();
  const other = [...world.blocks.values()].find((block) => block.label !== label)!;
  await world.tamper(() => replaceCartridge(medium, other.label, new Map()), 'in the inventory');
  await append(world, first, 'letter');
  // The data gets there, and the checkpoint that follows it does not.
  first.spoilsCheckpoints = true;
  await settle(first.client.call('sync', {}).catch((error: unknown) => world.excuse(first, error)));
  expect([...world.blocks.values()].filter((block) => block.label === label && !block.metadata)).toHaveLength(2);
  expect(world.archive.rebuilt.whole?.files.has('thesis')).toBe(true);
});

test('what a repair takes from the cache of a killed daemon outlives a power cut', async () => {
  const { world, first, sync } = await begin('robot');
  const { store, fs } = first;
  await sync(first);
  await append(world, first, 'thesis');
  fs.hsm.journal.flush();
  world.kill(first);
  rmSync(`${store.catalogPath}-wal`);
  writeFileSync(store.catalogPath, '');
  store.tampered = true;
  await bringUp(world, store);
  store.cache.survival = 'none';
  world.cutPower();
  const mount = await bringUp(world, store);
  await world.check();
  expect([...mount.holders.values()].map(isHeld)).toEqual([true]);
});

test('a prune of the version that replaced an archived one passes the duty on to the next', async () => {
  const { world, first, settle, sync } = await begin('robot');
  await append(world, first, 'thesis');
  await sync(first);
  for (let round = 0; round < 2; round++) {
    await rewrite(world, first, 'thesis');
    for (let at = first.store.head.parent; at; at = at.parent) at.expired = true;
    await settle(first.client.call('prune', { before: 'now' }));
    expect(first.fs.hsm.ledger.heirs(0, 9)).toHaveLength(1);
  }
});

test.each(['comes back', 'is given up'])(
  'an emptied cartridge is kept until the one that took its data %s',
  async (end) => {
    const { world, first, settle, sync } = await begin('robot');
    const { hsm } = first.fs;
    await append(world, first, 'thesis');
    await sync(first);
    const [{ medium, label }] = [...world.blocks.values()] as [Block];
    await settle(first.client.call('repack', { labels: [label] }));
    await settle(first.client.call('move', { action: 'release', paths: [''] }));
    const successor = [...world.blocks.values()].find((block) => block.label !== label && !block.metadata)!.label;
    const contents = new Map([...medium.contents()].filter(([name]) => isPartOf(name, successor)));
    await world.tamper(() => replaceCartridge(medium, successor, new Map()), 'in the inventory');
    const erase = (cause: 'needed' | 'due') =>
      world.run(hsm.turns.take((turn) => hsm.gate.eraser.erase(turn, hsm.cartridges.find(label)!, cause)));
    expect([await erase('due'), await erase('needed')]).toEqual([false, false]);

    if (end === 'is given up') hsm.gate.eraser.discardUnknown(label);
    else await world.tamper(() => replaceCartridge(medium, successor, contents), 'in the inventory');
    expect(await erase('needed')).toBe(true);
  },
);

test('a take-over that has written only data hides no metadata from a rebuild', async () => {
  const { world, first, settle, sync, clone } = await begin('robot');
  await append(world, first, 'thesis');
  await sync(first);
  const [{ label }] = [...world.blocks.values()] as [Block];
  first.fs.hsm.writer.draining.add(label);
  await settle(first.fs.hsm.turns.take((turn) => first.fs.hsm.shipper.ship(turn, { checkpoint: true })));
  await append(world, first, 'memo');
  const old = await clone(first);
  await append(world, first, 'letter');
  await sync(first);
  await world.unmount(old);
  old.store.mayDrop = world.archive.rebuilt.latest;
  const run = world.start(old.store);
  const beginTakeOver = within(run, async ({ hsm }) => {
    await succeed(hsm, await planSuccession(hsm));
    hsm.writer.draining.add(label);
    const order = hsm.slices.unarchivedBy(Infinity, 0, 9).map((id) => [id, false] as const);
    const staging = { target: hsm.options.target, purpose: 'data' } as const;
    await hsm.turns.take((turn) => hsm.archiver.stage(turn, () => unarchivedOf(hsm, order), staging));
  });
  await world.run(beginTakeOver);
  run.end();
  const { latest } = await rehearse(world, world.libraries(), 'The archive');
  expect([...latest!.files.keys()]).toContain('letter');
});

/** A cartridge holds a thesis, and perhaps a letter of which `old` knows nothing. It is then taken away. */
async function takeAwayAfterBackup(withLetter: boolean) {
  // A robot's list would show that it is missing, which is enough for doubt.
  const { world, first, settle, sync } = await begin('S3', { graceSeconds: 0 });
  const { hsm } = first.fs;
  await append(world, first, 'thesis');
  await sync(first);
  const [{ medium, label }] = [...world.blocks.values()] as [Block];
  const checkpointElsewhere = async () => {
    hsm.writer.draining.add(label);
    await settle(hsm.turns.take((turn) => hsm.shipper.ship(turn, { checkpoint: true })));
    hsm.writer.draining.clear();
  };
  await checkpointElsewhere();
  await settle(hsm.journal.sync());
  world.writes.copied();
  const old = first.store.copy();
  if (withLetter) {
    for (const block of world.blocks.values()) if (block.label !== label) hsm.writer.draining.add(block.label);
    await append(world, first, 'letter');
    await sync(first);
  } else await checkpointElsewhere();
  await world.unmount(first);
  const contents = new Map([...medium.contents()].filter(([name]) => isPartOf(name, label)));
  const replace = (part: Contents) => world.tamper(() => replaceCartridge(medium, label, part), 'in the inventory');
  await replace(new Map());
  return { world, settle, sync, old, label, bringBack: () => replace(contents) };
}

test.each(
  ['take-over', 'rebuild'].flatMap((succession) =>
    ['the same store', 'a second rebuild'].flatMap((finder) =>
      [true, false].map((withLetter) => ({ succession, finder, withLetter })),
    ),
  ),
)(
  'a cartridge that missed a succession is in doubt if it holds what was given up: %o',
  async ({ succession, finder, withLetter }) => {
    const { world, settle, sync, old, label, bringBack } = await takeAwayAfterBackup(withLetter);
    if (succession === 'take-over') await takeArchiveOver(world, await bringUp(world, old), false);
    else await bringUp(world, (await rebuilt(world, false))!);
    const successor = world.mounts[0]!;
    await append(world, successor, 'memo');
    await sync(successor);
    await world.unmount(successor);
    await bringBack();

    const store = finder === 'the same store' ? successor.store : (await rebuilt(world, false))!;
    const { fs, client } = await bringUp(world, store);
    await settle(fs.hsm.gate.confirm());
    expect(fs.hsm.gate.doubted().includes(label)).toBe(withLetter);
    await settle(client.call('repack', { labels: [label] }).catch(messageOf));
    expect([...world.blocks.values()].some((block) => block.label === label)).toBe(withLetter);
  },
);

test.each(['take-over', 'rebuild'])(
  "another line's block with the id, place and size of a store's own counts as no copy after a %s",
  async (succession) => {
    const { world, first, settle, sync } = await begin('robot', { compression: false });
    const { lineage, writes, site } = world;
    const { main } = site;
    lineage.newChunk = (random) => lineage.learn(random.bytes(500));
    const backUp = () => {
      writes.copied();
      const [contents, states] = [main.contents(), writes.states.get(main)!];
      return () => world.tamper(() => (main.replace(contents), writes.rewind(main, states)), 'in the inventory');
    };
    await append(world, first, 'thesis');
    await sync(first);
    await settle(first.fs.hsm.journal.sync());
    const [putBackEarlier, old] = [backUp(), first.store.copy()];
    await append(world, first, 'letter');
    await sync(first);
    await world.unmount(first);
    const theirs = [...world.blocks.values()].findLast(({ metadata }) => !metadata)!;
    const [putBackLater, cartridge] = [backUp(), new Map([[theirs.name, main.contents().get(theirs.name)!]])];
    await putBackEarlier();

    const second = await bringUp(world, old);
    await append(world, second, 'memo');
    await sync(second);
    const { position, length, segment } = theirs;
    expect(world.blocks.get(placeOf(theirs))).toMatchObject({ position, length, segment });
    await append(world, second, 'note');
    await sync(second);
    await world.unmount(second);
    if (succession === 'take-over') {
      await putBackLater();
      await takeArchiveOver(world, await bringUp(world, old), false);
    } else {
      const next = (await rebuilt(world, false))!;
      await world.tamper(() => replaceCartridge(main, theirs.label, cartridge), 'in the inventory');
      await bringUp(world, next);
    }
    const { fs, client } = world.mounts[0]!;
    await settle(fs.hsm.gate.confirm());
    expect(fs.hsm.map.copiesOn(theirs.label).filter((copy) => copy.position === position && copy.good)).toEqual([]);
    await settle(client.call('move', { action: 'release', paths: [''] }).catch(messageOf));
  },
);

/** The mirror went off site, a letter was archived twice at home, and then `copies` was lowered to 1. */
async function lowerCopiesWithoutMirror(layout: LayoutName, back: boolean) {
  const { world, first, settle, sync } = await begin(layout, { copies: 2, mirror: true });
  const { site, writes } = world;
  await append(world, first, 'thesis');
  await world.run(first.client.call('poolExport', { pool: 'mirror' }));
  site.mirrorAway = true;
  await append(world, first, 'letter');
  await sync(first);
  if (back) {
    writes.handling = true;
    await world.run(first.client.call('poolImport', { pool: 'mirror' }));
    writes.handling = site.mirrorAway = false;
  }
  await restartAll(world, () => (site.choices = { ...site.choices, copies: 1 }));
  const mount = world.mounts[0]!;
  const atHome = () => [...world.blocks.values()].filter(({ medium }) => medium === site.main);
  const cartridgesOfChain = () => {
    const { map } = mount.fs.hsm;
    const labels = new Set(atHome().map(({ label }) => label));
    return map.metadataSegments().map((id) => map.copies(id).filter(({ label }) => labels.has(label)).length);
  };
  return { world, mount, settle, sync, atHome, cartridgesOfChain };
}

test.each([
  ['catching up', true],
  ['off site', false],
])('lowering copies costs no protection while the mirror is %s', async (_, back) => {
  const { world, mount, settle, sync, atHome, cartridgesOfChain } = await lowerCopiesWithoutMirror('two shares', back);
  const { head } = mount.store;
  await settle(mount.client.call('repack', { labels: [...new Set(atHome().map(({ label }) => label))] }));
  expect(mount.fs.hsm.sets.all()).toHaveLength(1);
  const labels = new Set([...world.blocks.values()].map(({ label }) => label));
  expect(labels.size).toBeGreaterThan(2);
  for (const label of labels) {
    const without = (contents: Contents) => new Map([...contents].filter(([name]) => !isPartOf(name, label)));
    const libraries = new Map([...world.libraries()].map(([medium, contents]) => [medium, without(contents)]));
    const { whole, lost } = await rehearse(world, libraries, `The archive without ${label}`);
    expect([descends(whole, head), lost]).toEqual([true, []]);
  }

  await sync(mount);
  expect(new Set(cartridgesOfChain())).toEqual(new Set([back ? 1 : 2]));
});

test('a spare copy of the metadata is given up when only one cartridge is left', async () => {
  const { world, mount, sync, atHome, cartridgesOfChain } = await lowerCopiesWithoutMirror('robot', false);
  expect(await moveCartridges(world, mount, [atHome()[0]!.label, ...blankIn(world.site.main)], true)).toBe(true);
  for (const name of ['memo', 'note']) {
    await append(world, mount, name);
    await sync(mount);
  }
  expect(cartridgesOfChain().slice(-2)).toEqual([1, 1]);
  expect(world.archive.rebuilt.whole).toBe(mount.store.head);
});

test.each([
  { wordLost: true, exported: true },
  { wordLost: true, exported: false },
  { wordLost: false, exported: true },
])('an old store is past the limits only if no trace is left: %o', async ({ wordLost, exported }) => {
  const { world, first, settle, sync } = await begin('robot');
  const { main } = world.site;
  await append(world, first, 'thesis');
  await sync(first);
  const [{ label }] = [...world.blocks.values()] as [Block];
  await settle(first.fs.hsm.journal.sync());
  world.writes.copied();
  const old = first.store.copy();
  first.fs.hsm.writer.draining.add(label);
  await append(world, first, 'letter');
  await sync(first);
  const later = [...world.blocks.values()].find((block) => block.label !== label)!.label;
  if (exported) await moveCartridges(world, first, [later], true);
  await world.unmount(first);
  if (wordLost) await world.tamper(() => loseWord(world, main), 'in the inventory');

  const mount = await bringUp(world, old);
  const write = (turn: Turn) => mount.fs.hsm.shipper.ship(turn, { checkpoint: true });
  const outcome = await world.run(mount.fs.hsm.turns.take(write)).then(() => 'written', messageOf);
  const traceless = wordLost && exported;
  expect(outcome).toMatch(traceless ? /^written$/ : /holds changes that this store lacks/);
  expect(world.failure?.constructor).toBe(traceless ? PastTheLimits : undefined);
});
