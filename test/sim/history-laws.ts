// What `diff`, `log` and `.versions` must say, given the model's trees.
import assert from 'node:assert/strict';
import type { FileSystem } from '../support/inside.js';
import { changeLog } from '../../fs/history/change-log.js';
import { diff } from '../../fs/history/diff.js';
import { planUndelete } from '../../fs/history/undelete.js';
import { isWithin, joinPath, splitPath } from '../../base/text/names.js';
import type { Vfs } from '../../fs/vfs.js';
import type { History, Instant } from './history.js';
import { isDir, isFile, type Model } from './model.js';
import { bytesOf, listingOf, nodeAt, summaryOf } from './observe.js';

/** Applying the differences to the first tree must give the second, and each must be true. */
export async function checkDiff(fs: FileSystem, from: Instant, to: Instant, scope: string): Promise<void> {
  const found = await diff(fs.tables, scope, [from.timeUs, to.timeUs], async () => {});
  const [before, after] = [from.model.paths(), to.model.paths()];
  const insist = (holds: unknown, fault: string) => {
    if (holds) return;
    const lines = found.map((one) => `${one.kind} /${one.path} ${one.from ?? ''}`);
    const trees = [before, after].map((paths) => [...paths].map(([path, id]) => `/${path}=${id}`).join(' '));
    assert.fail([`The diff of /${scope} ${fault}.`, ...trees, ...lines].join('\n'));
  };
  const says = (kind: string, path: string) => found.some((one) => one.kind === kind && one.path === path);
  const stayed = [...after].flatMap(([path, id]) =>
    before.get(path) === id && !says('created', path) ? [{ path, from: path }] : [],
  );
  const moves = [...found.filter(({ kind }) => kind === 'renamed'), ...stayed];
  const carried = (path: string, side: 'from' | 'path', other: 'from' | 'path'): string | undefined => {
    const [move] = moves.filter((one) => isWithin(path, one[side]!)).sort((a, b) => b[side]!.length - a[side]!.length);
    return move && joinPath(move[other]!, splitPath(path.slice(move[side]!.length)).join('/'));
  };

  for (const [path, id] of after) {
    if (!isWithin(path, scope) || says('created', path)) continue;
    const origin = before.get(carried(path, 'path', 'from') ?? path);
    insist(origin !== undefined, `does not say where /${path} came from`);
    const same = summaryOf(from.model.get(origin!)) === summaryOf(to.model.get(id));
    insist(same || says('changed', path), `misses the change of /${path}`);
  }
  for (const path of before.keys()) {
    if (!isWithin(path, scope) || says('deleted', path)) continue;
    const now = carried(path, 'from', 'path') ?? path;
    insist(after.has(now) && !says('created', now), `does not say where /${path} went`);
  }
  for (const { kind, path, from: source } of found) {
    const concerns = (some: string) => isWithin(some, scope) || (kind === 'renamed' && isWithin(scope, some));
    insist(concerns(path) || concerns(source ?? path), `strays to /${path}`);
    insist((kind === 'deleted' ? before : after).has(path), `makes up /${path}`);
    if (kind === 'renamed') insist(source !== path && before.get(source!) === after.get(path), `makes up a rename`);
    if (kind === 'changed' && scope === '') {
      const origin = before.get(carried(path, 'path', 'from')!)!;
      insist(from.model.get(origin) !== to.model.get(after.get(path)!), `makes up a change of /${path}`);
    }
  }
}

/** The paths of the names that `model` has and `other` has not, or has for something else. */
function namesOnlyIn(model: Model, other: Model): string[] {
  const directories = new Set(other.paths().values());
  return [...model.paths()].flatMap(([path, dir]) =>
    Object.entries(model.get(dir).entries)
      .filter(([name, id]) => !directories.has(dir) || other.at({ dir, name }) !== id)
      .map(([name]) => joinPath(path, name)),
  );
}

/** The log of one operation holds exactly the names that came and went. */
export function checkLog(fs: FileSystem, from: Instant, to: Instant, scope: string): void {
  const logOf = (path: string) => [...changeLog(fs.tables, path, from.timeUs, to.timeUs)].flat();
  const log = logOf('');
  const went = log.flatMap((change) => (change.kind === 'deleted' ? [change.path] : (change.from ?? [])));
  const came = log.flatMap(({ kind, path }) => (kind === 'created' || kind === 'renamed' ? [path] : []));
  assert.deepEqual(went.sort(), namesOnlyIn(from.model, to.model).sort());
  assert.deepEqual(came.sort(), namesOnlyIn(to.model, from.model).sort());
  const scoped = logOf(scope).map(({ kind, path }) => `${kind} ${path}`);
  for (const { kind, path, from: source } of log) {
    const concerned = kind !== 'changed' && (isWithin(path, scope) || isWithin(source ?? path, scope));
    assert(!concerned || scoped.includes(`${kind} ${path}`), `The log of /${scope} misses /${path}.`);
  }
}

/** Returns the contents of each version of a path, which must be what the path held at the version's time. */
export async function readVersions(vfs: Vfs, history: History, path: string): Promise<Buffer[]> {
  const folder = nodeAt(vfs, vfs.root, `.versions/${path}`);
  const versions: Buffer[] = [];
  for (const { name, node } of await listingOf(vfs, folder)) {
    if (node.kind !== 'inode' || !isFile(vfs.stat(node))) continue;
    // A name is a wall time, and the clock may have gone back.
    const namedUs = vfs.fs.timeline.read(name, vfs.fs.timeline.now());
    const { model } = history.retained().find(({ timeUs }) => timeUs >= namedUs)!;
    const bytes = await bytesOf(vfs, nodeAt(vfs, folder, name));
    assert(model.get(model.paths().get(path)!)?.bytes.equals(bytes), `Version ${name} of /${path} is wrong.`);
    versions.push(bytes);
  }
  return versions;
}

/** What each name was last removed from, by directory. A name that is used again or renamed away leaves the list. */
export class Removals {
  readonly #last = new Map<string, { dir: number; name: string; id: number; timeUs: number }>();

  /** `removed` says that the step was an unlink or a rmdir. */
  note(from: Instant, to: Instant, removed: boolean): void {
    for (const dir of from.model.paths().values()) {
      const [old, now] = [from.model.get(dir).entries, to.model.nodes.get(dir)?.entries ?? {}];
      for (const name of new Set([...Object.keys(old), ...Object.keys(now)])) {
        if (old[name] === now[name]) continue;
        if (removed) this.#last.set(`${dir}/${name}`, { dir, name, id: old[name]!, timeUs: to.timeUs });
        else this.#last.delete(`${dir}/${name}`);
      }
    }
  }

  /** Undeleting the root offers each name that a living directory lost, as it was, and nothing but such names. */
  async check(fs: FileSystem, history: History): Promise<number> {
    const { revivals, scratch } = await planUndelete(fs, { path: '' }, async () => {});
    const { model } = history.last;
    const losses = [...this.#last.values()];
    for (const { path, name, diedUs, inode } of revivals) {
      assert(!model.paths().has(path), `Undelete would replace /${path}.`);
      const at = history.instants.findIndex(({ timeUs }) => timeUs >= diedUs);
      const loss = losses.find((some) => some.name === name && some.timeUs === history.instants[at]!.timeUs);
      assert(loss, `/${path} was not deleted.`);
      const was = history.instants[at - 1]!.model.get(loss.id);
      assert.equal(isDir(inode), isDir(was));
      if (isDir(was)) assert.deepEqual([inode.mode, inode.uid], [was.mode, was.uid]);
    }
    const offered = new Set(revivals.map(({ path }) => path));
    const missed = losses.flatMap(({ dir, name }) => {
      const above = model.pathOf(dir);
      return above === undefined || offered.has(joinPath(above, name)) ? [] : joinPath(above, name);
    });
    assert(missed.length <= scratch, `Undelete misses ${missed.join(', ')}.`);
    return revivals.length;
  }
}
