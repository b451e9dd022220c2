// Counts the handles of each open file.
import { LRUCache } from 'lru-cache';
import { must } from '../base/assert.js';
import type { Tree } from './tree.js';

interface Use {
  handles: number;
  writers: number;
  appenders: number;
  /** A commit or a restore changed its size, and the kernel may still append at the old end. */
  endMoved: boolean;
  /** Who changed the file since its last version, if anyone did. */
  changedBy: number | undefined;
}

function keyOf(tree: Tree, ino: number): string | number {
  return tree.kind === 'present' ? ino : `${tree.key} ${ino}`;
}

/** Which files are open, and which of those have changes that no version holds yet. */
export class OpenFiles {
  readonly #uses = new Map<string | number, Use>();
  /** Files whose pages the kernel should drop at the next open, because their data has left the cache. */
  readonly released = new LRUCache<number, true>({ maxSize: 65_536, sizeCalculation: () => 1 });

  isOpen(tree: Tree, ino: number): boolean {
    return this.#uses.has(keyOf(tree, ino));
  }

  use(tree: Tree, ino: number): Use | undefined {
    return this.#uses.get(keyOf(tree, ino));
  }

  open(tree: Tree, ino: number, writable: boolean): Use {
    const key = keyOf(tree, ino);
    const use = this.#uses.get(key) ?? { handles: 0, writers: 0, appenders: 0, endMoved: false, changedBy: undefined };
    use.handles++;
    use.writers += Number(writable);
    this.#uses.set(key, use);
    return use;
  }

  close(tree: Tree, ino: number, writable: boolean): void {
    const key = keyOf(tree, ino);
    const use = must(this.#uses.get(key), 'a file that is closed was open');
    use.writers -= Number(writable);
    if (--use.handles === 0) this.#uses.delete(key);
  }
}
