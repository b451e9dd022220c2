// The folders whose entries are whole trees.
import { UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { ROOT_INO } from '../inode.js';
import { treeNode, type Folder, type Found } from '../node.js';
import { toText, type Bytes } from '../../base/text/names.js';
import { distanceMs } from '../../base/text/times.js';
import type { Caller, Tree } from '../tree.js';
import { isSamba, withoutColons } from './samba.js';
import { secondsKept, shadowCopyNames } from './shadow-copies.js';

function rootOf(tree: Tree, validSeconds = 0): Found {
  return { node: treeNode(tree, ROOT_INO), validSeconds };
}

/** Every instant is there, so none is listed. Only Samba needs a list, from which it makes "Previous Versions". */
export function atFolder(fs: FileSystem): Folder {
  const { timeline } = fs;
  const find = (name: Bytes, kept?: ReadonlyMap<string, number>): Found | undefined => {
    const text = toText(name);
    try {
      // A relative time stands still for a moment, so that a program's stat and open find the same directory.
      return rootOf(timeline.tree(timeline.resolve(text)), Math.min(1, (distanceMs(text) ?? 0) / 10_000));
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      const timeUs = /\.\d\d\.\d\dZ$/.test(name) ? (kept ?? secondsKept(fs)).get(name) : undefined;
      return timeUs === undefined ? undefined : rootOf(timeline.tree(timeUs));
    }
  };
  return {
    kind: 'folder',
    key: '.at',
    list(caller) {
      if (!isSamba(caller)) return [];
      const kept = secondsKept(fs);
      return shadowCopyNames(fs).flatMap((name) => {
        const found = find(name, kept);
        return found ? { name, node: found.node } : [];
      });
    },
    lookup: (name) => find(name),
  };
}

export function snapshotsFolder({ timeline }: FileSystem): Folder {
  /** A snapshot keeps its colons if another has the name that it would get. */
  const byWindowsName = (): Map<Bytes, number> => {
    const all = timeline.snapshots();
    const own = new Set(all.map(({ name }) => name));
    const named = new Map<Bytes, number>();
    for (const { name, timeUs } of all) {
      const plain = withoutColons(name);
      named.set(own.has(plain) || named.has(plain) ? name : plain, timeUs);
    }
    return named;
  };
  return {
    kind: 'folder',
    key: '.snapshots',
    list(caller) {
      const all = isSamba(caller)
        ? byWindowsName()
        : timeline.snapshots().map(({ name, timeUs }) => [name, timeUs] as const);
      return [...all].map(([name, timeUs]) => ({ name, node: rootOf(timeline.tree(timeUs)).node }));
    },
    lookup(name, caller) {
      const timeUs = timeline.snapshot(name) ?? (isSamba(caller) ? byWindowsName().get(name) : undefined);
      return timeUs === undefined ? undefined : rootOf(timeline.tree(timeUs));
    },
  };
}

export function transactionsFolder({ transactions }: FileSystem): Folder {
  const list = (caller: Caller): { name: string; node: Found['node'] }[] =>
    transactions
      .list()
      .filter(({ owner }) => owner === caller.uid)
      .map(({ id, tree }) => ({ name: id, node: rootOf(tree).node }));
  return {
    kind: 'folder',
    key: '.txn',
    list,
    lookup(name, caller) {
      const transaction = transactions.find(name);
      return transaction?.owner === caller.uid ? rootOf(transaction.tree) : undefined;
    },
  };
}
