// The folders whose entries are whole trees.
import { UsageError } from '../../base/errors.js';
import type { FileSystem } from '../file-system.js';
import { ROOT_INO } from '../inode.js';
import { treeNode, type Folder, type Found } from '../node.js';
import { toText } from '../../base/text/names.js';
import { distanceMs } from '../../base/text/times.js';
import type { Caller, Tree } from '../tree.js';

function rootOf(tree: Tree, validSeconds = 0): Found {
  return { node: treeNode(tree, ROOT_INO), validSeconds };
}

export function atFolder({ timeline }: FileSystem): Folder {
  return {
    kind: 'folder',
    key: '.at',
    list: () => [],
    lookup(name) {
      const text = toText(name);
      try {
        // A relative time stands still for a moment, so that a program's stat and open find the same directory.
        return rootOf(timeline.tree(timeline.resolve(text)), Math.min(1, (distanceMs(text) ?? 0) / 10_000));
      } catch (error) {
        if (error instanceof UsageError) return undefined;
        throw error;
      }
    },
  };
}

export function snapshotsFolder({ timeline }: FileSystem): Folder {
  return {
    kind: 'folder',
    key: '.snapshots',
    list: () => timeline.snapshots().map(({ name, timeUs }) => ({ name, node: rootOf(timeline.tree(timeUs)).node })),
    lookup(name) {
      const timeUs = timeline.snapshot(name);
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
