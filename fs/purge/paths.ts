// The paths that a name stood at over time, as the directories above it were renamed.
import { LRUCache } from 'lru-cache';
import { joinPath, type Bytes } from '../../base/text/names.js';
import { ROOT_INO } from '../inode.js';
import type { Tables } from '../tables/tables.js';
import { ALWAYS, namingsOf, overlap, spanOf, type Naming, type Span } from './past.js';

/** It remembers directories' names, so it is good only for times up to its making. */
export class Paths {
  readonly #directories: LRUCache<number, Naming[]>;

  constructor(private readonly tables: Tables) {
    this.#directories = new LRUCache({
      maxSize: 4096,
      sizeCalculation: () => 1,
      memoMethod: (dir) => namingsOf(tables, dir),
    });
  }

  /** Each path that the name was at some time in a span. Undefined stands for one whose start has been forgotten. */
  of(naming: Naming, during: Span = ALWAYS): (Bytes | undefined)[] {
    const found = new Set<Bytes | undefined>();
    const span = overlap(spanOf(naming), during);
    const pending = span ? [{ dir: naming.dir, below: naming.name, span }] : [];
    for (const { dir, below, span } of pending) {
      if (dir === ROOT_INO) {
        found.add(below);
        continue;
      }
      const before = pending.length;
      for (const above of this.#directories.memo(dir)) {
        const shared = overlap(spanOf(above), span);
        if (shared) pending.push({ dir: above.dir, below: joinPath(above.name, below), span: shared });
      }
      if (pending.length === before) found.add(undefined);
    }
    return [...found];
  }

  /** Where an inode is, or where it was when it was deleted. */
  lastOf(ino: number): Bytes[] {
    const namings = namingsOf(this.tables, ino);
    const lastUs = namings.at(-1)?.diedUs ?? 0;
    const paths = namings
      .flatMap((naming) => this.of(naming, [lastUs - 1, lastUs]))
      .filter((path) => path !== undefined);
    return paths.length > 0 ? paths : [`(inode ${ino})`];
  }
}
