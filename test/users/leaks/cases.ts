// One case for each command: a user calls the daemon, and the kernel says what they should have got.
import { lstatSync, type Stats } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect } from 'vitest';
import { Failure } from '../../../base/errors.js';
import { isWithin } from '../../../base/text/names.js';
import { formatTime } from '../../../base/text/times.js';
import type { Client, EventOf, MethodName, ParamsOf } from '../../../daemon/methods/index.js';
import type { Random } from '../../sim/random.js';
import { instant } from '../../support/mount.js';
import { getAttribute } from '../../support/xattr.js';
import { during } from '../identity.js';
import { Kernel, type When } from './kernel.js';
import type { World } from './world.js';

type Row<Name extends MethodName> = EventOf<Name> extends (infer Item)[] ? Item : never;
export type Logged = Row<'log'>;

const CLOSED = 'There is no such file or directory, or it is closed to you.';

export interface Scene {
  readonly mnt: string;
  readonly client: Client;
  readonly random: Random;
  readonly world: World;
  readonly kernel: Kernel;
  /** The admin's log of the world, and the instant at which it begins. */
  readonly log: readonly Logged[];
  readonly since: string;
  /** The snapshot of the world's second instant. */
  readonly snapshot: string;
  /** If not, a restore or an undelete that would work is only planned. */
  readonly mayChange: boolean;
  changed(): void;
  /** Counts a kind of outcome, so that the test can tell that each came about. */
  saw(outcome: string): void;
}

async function ask<Name extends MethodName>({ client, kernel }: Scene, name: Name, params: ParamsOf<Name>) {
  const rows: Row<Name>[] = [];
  const onEvent = (event: unknown) => Array.isArray(event) && rows.push(...event);
  try {
    return { rows, result: await during(kernel.who, () => client.call(name, params, { onEvent })), error: undefined };
  } catch (error) {
    if (!(error instanceof Failure) || /daemon/.test(error.message)) throw error;
    return { rows, result: undefined, error: error.message };
  }
}

function somePath({ random, world }: Scene) {
  const path = random.chance(0.25) ? world.top : random.pick([...world.paths]);
  return random.chance(0.3) && path !== world.top ? dirname(path) : path;
}

/** An instant, and the special path that leads to it. */
function someInstant({ random, world, snapshot }: Scene): [When, string] {
  const time = random.pick(world.instants);
  return random.pick<[When, string]>([
    [undefined, ''],
    [undefined, ''],
    [time, `.at/${time}/`],
    [world.instants[1], `.snapshots/${snapshot}/`],
  ]);
}

const before = ({ timeUs }: Logged) => formatTime(timeUs - 1);
const sorted = <T>(items: Iterable<T>) => [...items].map((item) => JSON.stringify(item)).sort();

async function selection(scene: Scene, name: 'state' | 'planMove') {
  const [path, [when, prefix]] = [somePath(scene), someInstant(scene)];
  const { kernel } = scene;
  const seen = [...kernel.walk(when, path)];
  const files = seen.filter(([some, stat]) => stat.isFile() && kernel.reads(when, some));
  const refused = seen.flatMap(([some]) =>
    kernel.copies(when, some) ? [] : { path: prefix + some, error: 'Permission denied.' },
  );
  const { rows, result } = await ask(scene, name, { action: 'recall', paths: [prefix + path] });
  expect(sorted(result!.failures)).toEqual(
    sorted(seen.length > 0 ? refused : [{ path: prefix + path, error: CLOSED }]),
  );
  if (name === 'state') {
    const expected = files.map(([some, { size }]) => [prefix + some, size]);
    expect(sorted(rows.map((row: Row<'state'>) => [row.path, row.size_bytes]))).toEqual(sorted(expected));
  } else {
    const bytes = [...new Set(files.map(([, { size }]) => size))].reduce((sum, size) => sum + size, 0);
    expect(result).toMatchObject({ files: files.length, bytes });
  }
  scene.saw(`${name} ${files.length > 0 ? 'finds' : seen.length > 0 ? 'refuses' : 'is shut out'}`);
}

async function find(scene: Scene) {
  const { kernel, random } = scene;
  const [path, [when, special]] = [somePath(scene), someInstant(scene)];
  const [prefix, at] = random.chance(0.5) ? [special, undefined] : ['', when];
  const tag = (some: string) => kernel.attribute(when, some, 'user.tag');
  const [where, holds] = random.pick<[string, (some: string, stat: Stats) => boolean]>([
    ['true', () => true],
    ['size > 30 and type = file', (_, stat) => stat.isFile() && stat.size > 30],
    ['links > 1 and type = file', (_, stat) => stat.isFile() && stat.nlink > 1],
    ["name ~ '*1*'", (some) => basename(some).includes('1')],
    ['user.tag = 1', (some) => tag(some) === '1'],
    ['not user.tag > 1', (some) => tag(some) !== '2'],
    ['has trusted.tag', (some) => kernel.attribute(when, some, 'trusted.tag') !== undefined],
    ['state = released', (some, stat) => stat.isFile() && kernel.reads(when, some)],
  ]);
  const seen = kernel.walk(when, path);
  const matches = [...seen].filter(([some, stat]) => (some !== path || !stat.isDirectory()) && holds(some, stat));
  const params = { path: prefix + path, where, at };
  const how = random.weighted({ plain: 3, ordered: 2, nearest: 2, totals: 2 });
  const limit = 1 + random.below(5);
  const rankedBy = (rank: (some: string, stat: Stats) => number) =>
    matches
      .map(([some, stat]) => ({ some, rank: rank(some, stat) }))
      .filter(({ rank }) => !Number.isNaN(rank))
      .sort((a, b) => a.rank - b.rank || (a.some < b.some ? -1 : 1))
      .slice(0, limit)
      .map(({ some }) => prefix + some);
  if (seen.size === 0) {
    expect(await ask(scene, 'find', params)).toMatchObject({ rows: [], error: CLOSED });
  } else if (how === 'plain') {
    const { rows, error } = await ask(scene, 'find', { ...params, details: true });
    const expected = matches.map(([some, stat]) => [
      prefix + some,
      stat.uid,
      stat.isFile() && kernel.reads(when, some),
    ]);
    expect([error, sorted(rows.map((row) => [row.path, row.uid, row.state !== null]))]).toEqual([
      undefined,
      sorted(expected),
    ]);
  } else if (how === 'totals') {
    const { result } = await ask(scene, 'findTotals', { ...params, by: 'owner' });
    const files = new Map(matches.flatMap(([, stat]) => (stat.isFile() ? [[stat.size, stat.uid]] : [])));
    const expected = [...new Set(files.values())].map((uid) => {
      const sizes = [...files].flatMap(([size, owner]) => (owner === uid ? size : []));
      return [String(uid), sizes.length, sizes.reduce((sum, size) => sum + size)];
    });
    expect(sorted(result!.map(({ key, files, sizeBytes }) => [key, files, sizeBytes]))).toEqual(sorted(expected));
  } else {
    const more = how === 'ordered' ? { order: 'size' as const } : { nearest: { point: [0, 0] as [number, number] } };
    const { rows, error } = await ask(scene, 'find', { ...params, ...more, limit });
    const expected = rankedBy((some, { size }) =>
      how === 'ordered' ? -size : parseInt(kernel.attribute(when, some, 'user.box') ?? ''),
    );
    expect([error, rows.map((row) => row.path)]).toEqual([undefined, expected]);
    if (how === 'nearest') {
      const similar = await ask(scene, 'find', { ...params, similar: { to: { numbers: '0,0' } }, limit });
      expect([similar.error, similar.rows.map((row) => row.path)]).toEqual([undefined, expected]);
      const example = [...seen.keys()].at(-1)!;
      const byFile = await ask(scene, 'find', { ...params, similar: { to: { path: prefix + example } }, limit });
      const mayRead = kernel.attribute(when, example, 'user.vector') !== undefined;
      if (at === undefined) expect(byFile.error === undefined).toBe(mayRead);
    }
  }
  if (matches.length > 0) scene.saw(`find ${how}`);
}

async function log(scene: Scene) {
  const { kernel, since } = scene;
  const path = somePath(scene);
  const { rows, error } = await ask(scene, 'log', { path, since });
  const expected = scene.log.flatMap((row) => {
    const { kind, time, from } = row;
    const concerns = (some = '') =>
      some !== '' && (isWithin(some, path) || (kind === 'renamed' && isWithin(path, some)));
    if (!concerns(row.path) && !concerns(from)) return [];
    const isSeen = kernel.discovers(kind === 'deleted' ? before(row) : time, row.path, path);
    const wasSeen = from !== undefined && kernel.discovers(before(row), from, path);
    if (kind !== 'renamed' || isSeen === wasSeen) return isSeen ? [[time, kind, row.path, from]] : [];
    const end = isSeen ? row.path : from!;
    scene.saw('log shows half a rename');
    return isWithin(end, path) ? [[time, isSeen ? 'created' : 'deleted', end, undefined]] : [];
  });
  // A change to a file with several names is told under one of them, which need not be the admin's.
  const changes = rows.filter(({ kind }) => kind === 'changed');
  for (const row of changes) expect(isWithin(row.path, path) && kernel.discovers(row.time, row.path, path)).toBe(true);
  const changedAt = expected.flatMap(([time, kind]) => (kind === 'changed' ? time : []));
  expect(changes.map(({ time }) => time)).toEqual(expect.arrayContaining(changedAt));
  const others = rows.flatMap((row) => (row.kind === 'changed' ? [] : [[row.time, row.kind, row.path, row.from]]));
  expect([error, others]).toEqual([undefined, expected.filter(([, kind]) => kind !== 'changed')]);
}

async function diff(scene: Scene) {
  const { kernel, random, world } = scene;
  const path = somePath(scene);
  const [from, to] = [random.pick(world.instants), random.pick([...world.instants, undefined])];
  const [old, now] = [kernel.walk(from, path), kernel.walk(to, path)];
  const { rows, error } = await ask(scene, 'diff', { path, from, to });
  expect(error).toBe(old.size + now.size > 0 ? undefined : CLOSED);
  const moves = rows.filter(({ kind }) => kind === 'renamed');
  const isMoved = (some: string) => moves.some((move) => isWithin(some, move.path) || isWithin(some, move.from!));
  const looks = (stat: Stats) => [stat.mode, stat.uid, stat.gid, stat.isDirectory() || [stat.size, stat.mtimeMs]];
  for (const row of rows) {
    expect((row.kind === 'deleted' ? old : now).has(row.path) && (!row.from || old.has(row.from))).toBe(true);
    scene.saw(`diff ${row.kind}`);
    // Of a file that the user cannot read, only what `stat` shows can make a difference. An ACL shows in its stead.
    const [was, is] = [old.get(row.path), now.get(row.path)];
    if (row.kind !== 'changed' || !was || isMoved(row.path) || !is?.isFile() || kernel.reads(to, row.path)) continue;
    const acls = [from, to].map((when) => kernel.attribute(when, row.path, 'system.posix_acl_access'));
    expect([looks(was), acls[0]]).not.toEqual([looks(is), acls[1]]);
  }
  for (const some of new Set([...old.keys(), ...now.keys()])) {
    const isListed = some === path || [from, to].every((when) => kernel.lists(when, dirname(some)));
    const [was, is] = [old.get(some), now.get(some)];
    if (isMoved(some) || !isListed || (was && is && was.size === is.size && was.mode === is.mode)) continue;
    expect(rows.map((row) => row.path)).toContain(some);
  }
}

async function du(scene: Scene) {
  const { kernel, since, world } = scene;
  const path = somePath(scene);
  const { result: rows = [], error } = await ask(scene, 'du', { path });
  const files = [...kernel.walk(undefined, path)].filter(
    ([some, stat]) => stat.isFile() && kernel.reads(undefined, some),
  );
  const sum = (numbers: Iterable<number>) => [...numbers].reduce((total, number) => total + number, 0);
  expect(sum(rows.map((row) => row.presentBytes))).toBe(sum(new Set(files.map(([, { size }]) => size))));
  const wasSeen = (name: string) =>
    scene.log.some(
      (row) =>
        row.kind === 'deleted' &&
        basename(row.path) === basename(name) &&
        kernel.discovers(before(row), row.path, path),
    );
  for (const { name } of rows) expect(kernel.discovers(undefined, name, path) || wasSeen(name), name).toBe(true);
  if (!kernel.stat(undefined, path) && !wasSeen(path)) {
    expect(error).toBe((await ask(scene, 'du', { path: `${path}-twin` })).error!.replace('-twin', ''));
  }
  const historyBytes = sum(rows.map((row) => row.historyBytes));
  if (historyBytes === 0) return;
  const logs = [await ask(scene, 'log', { path, since }), await ask(scene, 'log', { path: world.top, since })];
  const written = logs.flatMap((some) => some.rows).filter((row) => row.kind === 'changed' && row.type === 'file');
  const sizes = written.flatMap((row) =>
    kernel.reads(row.time, row.path) ? kernel.stat(row.time, row.path)!.size : [],
  );
  expect(historyBytes).toBeLessThanOrEqual(sum(new Set(sizes)));
  scene.saw('du counts history');
}

/** Runs a change, and checks all that became different against what the kernel would have let the user do. */
async function changing(
  scene: Scene,
  below: string,
  change: () => Promise<void>,
  sourceOf: (path: string) => [string, string],
) {
  const { mnt, world, kernel } = scene;
  const { who } = kernel;
  const old = world.present();
  // Whatever is not asked about here must stay as it is.
  const near = [...old].filter(([path]) => isWithin(path, below) || isWithin(below, path));
  const removable = near.flatMap(([path]) => (isWithin(path, below) && kernel.removes(path) ? path : []));
  const writable = near.flatMap(([path, stat]) => (stat.isDirectory() && kernel.writesIn(path) ? path : []));
  const tagOf = (path: string) => String(getAttribute(join(mnt, path), 'trusted.tag'));
  const own = near.filter(([path, stat]) => isWithin(path, below) && stat.uid === who.uid);
  const ownTags = new Map(own.map(([path]) => [path, tagOf(path)]));
  await change();
  scene.changed();
  const now = world.present();
  const inodes = new Map([...old.values()].map((stat) => [stat.ino, stat]));
  for (const [path, { ino }] of old) if (now.get(path)?.ino !== ino) expect(removable).toContain(path);
  for (const [path, stat] of now) {
    const [was, parent] = [inodes.get(stat.ino), now.get(dirname(path))];
    const isNewName = old.get(path)?.ino !== stat.ino;
    if (isNewName && inodes.has(parent!.ino)) expect(writable).toContain(dirname(path));
    if (was && was.mode === stat.mode && was.uid === stat.uid && was.gid === stat.gid) continue;
    expect([was?.uid ?? who.uid, stat.uid], path).toEqual([who.uid, who.uid]);
    // A directory that was missing on the way comes back as it was last, and not as it was at the instant.
    if (!isWithin(path, below)) continue;
    const [when, from] = sourceOf(path);
    const source = lstatSync(join(mnt, '.at', when, from), { throwIfNoEntry: false });
    const isMember = [who.gid, ...who.groups].includes(stat.gid);
    if (stat.isFile() && !isMember) expect(stat.mode & 0o2000, path).toBe(0);
    // A new inode may take the place of the user's own file, under any of its names.
    const names = [...now].flatMap(([name, { ino }]) => (ino === stat.ino ? name : []));
    const replaced = names.filter((name) => ownTags.has(name));
    const passedOn = names.flatMap((name) =>
      [old.get(dirname(name)), now.get(dirname(name))].flatMap((dir) => (dir && dir.mode & 0o2000 ? dir.gid : [])),
    );
    const given = was ? [was.gid] : [...passedOn, ...replaced.map((name) => old.get(name)!.gid)];
    if (!isMember) expect(given, path).toContain(stat.gid);
    if (!was) expect(['undefined', ...replaced.map((name) => ownTags.get(name))], path).toContain(tagOf(path));
    if (source?.uid === who.uid) {
      expect(stat.mode | 0o2000, path).toBe(source.mode | 0o2000);
      if ([who.gid, ...who.groups].includes(source.gid)) expect(stat.gid, path).toBe(source.gid);
      scene.saw('an own file comes back');
    } else if (source) {
      if (!stat.isDirectory()) expect(stat.mode & 0o6000, path).toBe(0);
      scene.saw("another's file is copied");
    }
  }
}

async function restore(scene: Scene) {
  const { kernel, random, world } = scene;
  const at = random.pick(world.instants);
  // Most trees hold something that the user cannot read, and a refusal for that tests nothing further.
  const tries = Array.from({ length: scene.mayChange ? 6 : 2 }, () => random.pick([...world.paths]));
  const path = tries.find((some) => kernel.copies(at, some)) ?? somePath(scene);
  const directory = random.pick(world.directories);
  const isElsewhere = random.chance(0.4);
  const destination = isElsewhere ? join(directory, world.newName()) : path;
  const source = kernel.walk(at, path);
  const isReadable = source.size > 0 && [...source.keys()].every((some) => kernel.copies(at, some));
  const known = [...source.keys(), ...kernel.walk(undefined, destination).keys(), destination].join('/').split('/');
  const params = { path, at, destination, force: !isElsewhere, uid: 0 };
  const plan = await ask(scene, 'planRestore', params);
  const { error } = plan;
  expect(known).toEqual(expect.arrayContaining(JSON.stringify(plan).match(/n\d+x~?/g) ?? []));
  if (source.size === 0) expect(error).toBe(CLOSED);
  if (isElsewhere || !isReadable) expect(error === undefined, error).toBe(isReadable && kernel.writesIn(directory));
  scene.saw(`restore ${error ? (/may not (\w+)/.exec(error)?.[1] ?? 'fails') : 'works'}`);
  const run = async () => expect((await ask(scene, 'restore', params)).error).toBe(error);
  if (error) return run();
  if (!scene.mayChange) return;
  await changing(scene, destination, run, (some) => [at, path + some.slice(destination.length)]);
}

async function undelete(scene: Scene) {
  const { kernel, random } = scene;
  const deletions = scene.log.filter(({ kind }) => kind === 'deleted');
  const path = deletions.length > 0 && random.chance(0.5) ? random.pick(deletions).path : somePath(scene);
  const wasSeen = (row: Logged) => kernel.discovers(before(row), row.from ?? row.path, path);
  const left = scene.log.filter(
    (row) => (row.kind === 'deleted' || row.from) && basename(row.from ?? row.path) === basename(path),
  );
  const isHidden = !kernel.stat(undefined, path) && !left.some(wasSeen);
  const { rows, result, error } = await ask(scene, 'undelete', { path, dryRun: true, uid: 0 });
  if (isHidden) {
    const twin = await ask(scene, 'undelete', { path: `${path}-twin`, uid: 0 });
    expect(error).toBe(twin.error!.replace('-twin', ''));
  }
  const { denied = 0, earlier = 0, scratch = 0 } = result ?? {};
  let unexplained = rows.length + denied + earlier + scratch;
  const likeliestFirst = deletions.toSorted((a, b) => Number(isWithin(b.path, path)) - Number(isWithin(a.path, path)));
  for (const row of likeliestFirst) if (unexplained > 0 && wasSeen(row)) unexplained--;
  expect(unexplained).toBe(0);
  const origin = ({ path: back, deletedAt }: Row<'undelete'>) =>
    deletions.find((row) => row.time === deletedAt && basename(row.path) === basename(back))!;
  for (const row of rows.map(origin)) expect(wasSeen(row) && kernel.copies(before(row), row.path), row.path).toBe(true);
  scene.saw(
    `undelete ${rows.length > 0 ? 'works' : isHidden ? 'is shut out' : denied > 0 ? 'refuses' : 'finds nothing'}`,
  );
  if (rows.length === 0 || !scene.mayChange) return;
  const run = async () => expect(await ask(scene, 'undelete', { path, uid: 0 })).toEqual({ rows, result, error });
  await changing(scene, path, run, (some) => {
    // The names of one file come back as it was under the last of them.
    const { ino } = lstatSync(join(scene.mnt, some));
    const names = rows.filter((row) => lstatSync(join(scene.mnt, row.path)).ino === ino).map(origin);
    const last = names.sort((a, b) => b.timeUs - a.timeUs)[0];
    return [before(last), last.path];
  });
}

/** What `varve web` asks: a listing, each file's bytes and versions, and the changes. */
async function browse(scene: Scene) {
  const { kernel, random } = scene;
  const [path, [when]] = [somePath(scene), someInstant(scene)];
  const { result: listing } = await ask(scene, 'listing', { path, at: when, limit: 500 });
  const isDirectory = kernel.stat(when, path)?.isDirectory() ?? false;
  if (listing?.directory.deleted) expect(kernel.stat(when, path)).toBeUndefined();
  else {
    const there = listing?.entries.flatMap(({ name, deleted }) => (deleted ? [] : name));
    expect(there).toEqual(isDirectory && kernel.lists(when, path) ? kernel.names(when, path)!.toSorted() : undefined);
  }
  for (const { name, at, deleted, type, sizeBytes, readable, state } of listing?.entries ?? []) {
    // A directory above a deleted name may have had another path then.
    const [then, some] = [at ?? undefined, join(path, name)];
    if (deleted && !lstatSync(join(scene.mnt, '.at', at!, some), { throwIfNoEntry: false })) continue;
    expect(kernel.discovers(then, some, path), `${some} at ${then}`).toBe(true);
    if (type !== 'file') continue;
    const reads = kernel.reads(then, some);
    expect([sizeBytes, readable, state !== null]).toEqual([kernel.stat(then, some)!.size, reads, reads]);
    scene.saw(`listing shows ${deleted ? 'a deleted' : 'a'} file`);
  }

  const file = random.pick([...scene.world.paths]);
  const at = when ?? (await instant());
  const isRead = !(await ask(scene, 'contents', { path: file, at, recall: false, lengthBytes: 0 })).error;
  expect(isRead, `${file} at ${at}`).toBe((kernel.stat(at, file)?.isFile() ?? false) && kernel.reads(at, file));
  scene.saw(`contents are ${isRead ? 'given' : 'refused'}`);
  const { versions } = (await ask(scene, 'versions', { path: file })).result!;
  for (const version of versions) expect(kernel.stat(version.at!, file)?.size).toBe(version.sizeBytes);

  const reachable = (some: string): string[] => {
    const isOpen = kernel.stat(at, some)!.isDirectory() && kernel.lists(at, some);
    return [some, ...(isOpen ? kernel.names(at, some)!.flatMap((name) => reachable(join(some, name))) : [])];
  };
  const names = kernel.stat(at, path) ? reachable(path) : [];
  const { result: bulk } = await ask(scene, 'bulk', { path, at, mostNames: 5000 });
  expect(bulk?.names ?? 0, `${path} at ${at}`).toBe(names.length);
  const readable = names.filter((some) => kernel.stat(at, some)!.isFile() && kernel.reads(at, some));
  expect(bulk?.bytes ?? 0).toBeLessThanOrEqual(readable.reduce((sum, some) => sum + kernel.stat(at, some)!.size, 0));
  const stakes = await ask(scene, 'stakes', { path, at, destination: path, mostNames: 5000, limit: 500 });
  for (const { path: some, now } of stakes.result!.regrants) {
    expect(names).toContain(some);
    expect(kernel.stat(undefined, some)).toMatchObject({ uid: now.uid, gid: now.gid });
  }
  const { result: stood } = await ask(scene, 'lastStood', { path: file, at });
  if (isRead) expect(kernel.reads(stood, file), `${file} at ${stood}`).toBe(true);
  else if (kernel.stat(at, file)?.isFile() ?? true)
    expect(stood).toBe((await ask(scene, 'bearings', { at })).result!.at!.time);

  const { changes } = (await ask(scene, 'changes', { path, which: 'latest', limit: 500 })).result!;
  const { rows: logged } = await ask(scene, 'log', { path, since: scene.since });
  // The log also has the renames of directories above that did not hold the path at the time.
  const isOwn = (change: Logged) => [change.path, change.from ?? ''].some((some) => isWithin(some, path));
  const outline = (all: Logged[]) => all.filter(isOwn).map(({ kind, path, from }) => [kind, path, from]);
  expect(outline(changes.reverse())).toEqual(outline(logged));
}

export const CASES_BY_COMMAND = {
  browse,
  state: (scene: Scene) => selection(scene, 'state'),
  recall: (scene: Scene) => selection(scene, 'planMove'),
  find,
  log,
  diff,
  du,
  restore,
  undelete,
};
