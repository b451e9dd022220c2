// What a file system should do, with no regard for cost. Nodes never change, so a past tree is just an old value.
import { constants } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { Errno } from '../../base/errors.js';
import type { RenameMode } from '../../fs/posix/namespace.js';
import { joinPath, splitPath } from '../../base/text/names.js';

export interface ModelNode {
  readonly mode: number;
  readonly uid: number;
  /** A file's contents, or a symbolic link's target. */
  readonly bytes: Buffer;
  readonly xattrs: Readonly<Record<string, string>>;
  readonly entries: Readonly<Record<string, number>>;
}

export interface Place {
  readonly dir: number;
  readonly name: string;
}

export const ROOT_ID = 0;
let lastId = ROOT_ID;

export function blankNode(mode: number, uid = 0): ModelNode {
  return { mode, uid, bytes: Buffer.alloc(0), xattrs: {}, entries: {} };
}

export const isDir = ({ mode }: { mode: number }) => (mode & constants.S_IFMT) === constants.S_IFDIR;
export const isFile = ({ mode }: { mode: number }) => (mode & constants.S_IFMT) === constants.S_IFREG;

/** Whatever sets a file's time makes a new buffer, so the same buffer means the same time and the same slices. */
const isSame = (a: ModelNode, b: ModelNode) =>
  a.bytes === b.bytes && a.mode === b.mode && a.uid === b.uid && isDeepStrictEqual(a.xattrs, b.xattrs);

export function withKey<T>(record: Readonly<Record<string, T>>, key: string, value: T | undefined): Record<string, T> {
  const changed = { ...record };
  if (value === undefined) delete changed[key];
  else changed[key] = value;
  return changed;
}

/** Methods change the tree and throw what the system call would. Take a `copy` first. */
export class Model {
  constructor(readonly nodes: Map<number, ModelNode>) {}

  /** Of the nodes that have no name, it keeps those that are open. */
  copy(open: readonly number[] = []): Model {
    return new Model(new Map([...this.paths().values(), ...open].map((id) => [id, this.get(id)])));
  }

  get(id: number): ModelNode {
    return this.nodes.get(id)!;
  }

  /** Every path, parents first. */
  paths(start = ROOT_ID): Map<string, number> {
    const paths = new Map([['', start]]);
    for (const [path, id] of paths) {
      for (const [name, child] of Object.entries(this.get(id).entries)) paths.set(joinPath(path, name), child);
    }
    return paths;
  }

  pathOf(id: number): string | undefined {
    return [...this.paths()].find(([, other]) => other === id)?.[0];
  }

  update(id: number, change: Partial<ModelNode> = {}): void {
    this.nodes.set(id, { ...this.get(id), ...change });
  }

  /** A change that also sets the time of modification. */
  touch(id: number, change: Partial<ModelNode> = {}): void {
    this.update(id, { ...change, bytes: this.get(id).bytes.subarray() });
  }

  at({ dir, name }: Place): number | undefined {
    return this.get(dir).entries[name];
  }

  make(place: Place, node: ModelNode): number {
    if (this.at(place) !== undefined) throw new Errno('EEXIST');
    this.nodes.set(++lastId, node);
    this.#name(place, lastId);
    return lastId;
  }

  link(id: number, place: Place): void {
    if (this.at(place) !== undefined) throw new Errno('EEXIST');
    if (isDir(this.get(id))) throw new Errno('EPERM');
    this.#name(place, id);
  }

  remove(place: Place, asDirectory: boolean): void {
    const id = this.at(place);
    if (id === undefined) throw new Errno('ENOENT');
    if (isDir(this.get(id)) !== asDirectory) throw new Errno(asDirectory ? 'ENOTDIR' : 'EISDIR');
    if (Object.keys(this.get(id).entries).length > 0) throw new Errno('ENOTEMPTY');
    this.#name(place, undefined);
  }

  rename(from: Place, to: Place, mode: RenameMode): void {
    const [moved, other] = [this.at(from), this.at(to)];
    if (moved === undefined || (mode === 'exchange' && other === undefined)) throw new Errno('ENOENT');
    if (other !== undefined && mode === 'no-replace') throw new Errno('EEXIST');
    if (other === moved) return;
    const holds = (id: number, dir: number) => [...this.paths(id).values()].includes(dir);
    if (holds(moved, to.dir) || (mode === 'exchange' && holds(other!, from.dir))) throw new Errno('EINVAL');
    if (other !== undefined && mode === 'replace') this.remove(to, isDir(this.get(moved)));
    this.#name(from, mode === 'exchange' ? other : undefined);
    this.#name(to, moved);
  }

  resize(id: number, size: number): void {
    this.update(id, { bytes: Buffer.concat([this.get(id).bytes, Buffer.alloc(0)], size) });
  }

  write(id: number, offset: number, data: Buffer): void {
    if (data.length === 0) return;
    this.resize(id, Math.max(this.get(id).bytes.length, offset + data.length));
    data.copy(this.get(id).bytes, offset);
  }

  /** As `varve restore --force`. */
  /** A missing parent comes back as it was in the last of the `later` trees that had it. */
  restore(past: Model, path: string, destination: string, later: readonly Model[]): void {
    const pastPaths = past.paths();
    const source = pastPaths.get(path)!;
    const [before, successors] = [new Model(new Map(this.nodes)), new Map<number, number>()];
    const settle = (place: Place, id: number): number => {
      const [was, existing] = [past.get(id), this.at(place)];
      const now = existing === undefined ? undefined : before.get(existing);
      if (existing !== undefined && now && isDir(was) && isDir(now)) return existing;
      const keeps = now && isSame(was, now) && ![...successors.values()].includes(existing!);
      if (!successors.has(id) && !keeps) this.nodes.set(++lastId, { ...was, entries: {} });
      const successor = successors.get(id) ?? (keeps ? existing! : lastId);
      successors.set(id, successor);
      if (successor !== existing) this.#replace(place, successor);
      return successor;
    };
    const fill = (start: number): void => {
      const pending = [[start, source] as const];
      for (let next = pending.pop(); next; next = pending.pop()) {
        const [dir, { entries, ...settings }] = [next[0], past.get(next[1])];
        for (const name of Object.keys(this.get(dir).entries))
          if (!(name in entries)) this.#replace({ dir, name }, undefined);
        for (const name of Object.keys(entries).sort()) {
          const id = settle({ dir, name }, entries[name]!);
          if (isDir(this.get(id))) pending.push([id, entries[name]!]);
        }
        this.update(dir, settings);
      }
    };
    const names = splitPath(destination);
    if (names.length === 0 && !isDir(past.get(source))) throw new Errno('ENOTDIR');
    if (names.length === 0) return fill(ROOT_ID);
    let dir = ROOT_ID;
    for (const [index, name] of names.slice(0, -1).entries()) {
      const id = pastPaths.get(names.slice(0, index + 1).join('/'));
      const last = later.findLast((tree) => [...tree.paths().values()].includes(id!)) ?? past;
      const was = id !== undefined && isDir(past.get(id)) ? last.get(id) : blankNode(constants.S_IFDIR | 0o755);
      dir = this.at({ dir, name }) ?? this.make({ dir, name }, { ...was, entries: {} });
      if (!isDir(this.get(dir))) throw new Errno('ENOTDIR');
    }
    const top = settle({ dir, name: names.at(-1)! }, source);
    if (isDir(this.get(top))) fill(top);
  }

  #replace(place: Place, id: number | undefined): void {
    const old = this.at(place);
    for (const below of old === undefined ? [] : this.paths(old).values()) this.update(below);
    this.#name(place, id);
  }

  // Gaining or losing a name counts as a change of the node, as it does for its ctime.
  #name(place: Place, id: number | undefined): void {
    for (const touched of [this.at(place), id]) if (touched !== undefined) this.update(touched);
    this.update(place.dir, { entries: withKey(this.get(place.dir).entries, place.name, id) });
  }
}
