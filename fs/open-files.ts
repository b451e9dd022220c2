// Counts the handles of each open file.
import { LRUCache } from 'lru-cache';
import { must } from '../base/assert.js';
import type { Inode } from './inode.js';
import { RefusalCounts } from './posix/refusals.js';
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

  readonly refusals = new RefusalCounts();

  /** The times of the last commits and restores. The kernel may still know the files whose names they took. */
  readonly published = new LRUCache<number, true>({ maxSize: 4096, sizeCalculation: () => 1 });

  /** Whether a commit or a restore took a file's last name, and nobody has it open. Writes to it would be lost. */
  isWithdrawn(tree: Tree, { ino, nlink, bornUs }: Inode): boolean {
    return nlink === 0 && this.published.has(bornUs) && !this.isOpen(tree, ino);
  }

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
