import { isDeepStrictEqual } from 'node:util';
import { isDir, Model, withKey, type ModelNode } from './model.js';

export interface ModelMerge {
  /** Undefined if the commit must be refused. */
  readonly merged: Model | undefined;
  /** False if the two sides have nothing in common but directories in which they changed different names. */
  readonly mayConflict: boolean;
}

const settingsOf = ({ mode, uid, xattrs }: ModelNode) => ({ mode, uid, xattrs });

/** Whether each of these directories has exactly one name, and can be reached from the root. */
function isTree(nodes: ReadonlyMap<number, ModelNode>, directories: readonly number[]): boolean {
  const reached = [0];
  for (const id of reached) {
    for (const child of Object.values(nodes.get(id)!.entries)) {
      if (!nodes.has(child) || reached.includes(child)) return false;
      if (isDir(nodes.get(child)!)) reached.push(child);
    }
  }
  return directories.every((id) => reached.includes(id));
}

/** A three-way merge of a transaction (`ours`) into the present (`theirs`). */
export function mergeModels(base: Model, ours: Model, theirs: Model): ModelMerge {
  const refused = { merged: undefined, mayConflict: true };
  const nodes = new Map(theirs.nodes);
  const [ourIds, theirIds] = [new Set(ours.paths().values()), new Set(theirs.paths().values())];
  let mayConflict = false;
  for (const id of new Set([...base.paths().values(), ...ourIds])) {
    const old = base.nodes.get(id);
    const [our, their] = [ourIds.has(id) ? ours.get(id) : undefined, theirIds.has(id) ? theirs.get(id) : undefined];
    if (our === old) continue;
    if (their === old) {
      if (our) nodes.set(id, our);
      continue;
    }
    if (!old || !their || !isDir(old)) return refused;
    const weSet = !our || !isDeepStrictEqual(settingsOf(our), settingsOf(old));
    const theySet = !isDeepStrictEqual(settingsOf(their), settingsOf(old));
    if (weSet && theySet) return refused;
    mayConflict ||= theySet && our?.xattrs !== old.xattrs;
    let { entries } = their;
    for (const name of Object.keys({ ...old.entries, ...our?.entries })) {
      if (our?.entries[name] === old.entries[name]) continue;
      if (their.entries[name] !== old.entries[name]) return refused;
      entries = withKey(entries, name, our?.entries[name]);
    }
    if (!our && Object.keys(entries).length > 0) return refused;
    nodes.set(id, { ...(our && weSet ? our : their), entries });
  }
  const kept = (id: number) => !base.nodes.has(id) || (ourIds.has(id) && theirIds.has(id));
  const directories = [...ourIds, ...theirIds].filter((id) => kept(id) && isDir(nodes.get(id)!));
  return isTree(nodes, directories) ? { merged: new Model(nodes), mayConflict } : refused;
}
